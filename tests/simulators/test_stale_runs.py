"""A stored run is used only while it means the same."""

import os

import pandas as pd
import pytest

import calibrant
import calibrant_flows
from calibrant import InputError
from helpers import TIMES, decay, edit, executable, fixed, program
from inline import run_inline


def refused(folder, message):
    with pytest.raises(InputError, match=message):
        run_inline(folder)


def test_measurements_in_another_unit_do_not_meet_the_old_runs(tmp_path):
    folder = program(tmp_path, fixed(8))
    edit(folder / "observations.csv", "t,y", "t,y (cm)")
    before = run_inline(folder).summary()["parameters"]["a"]
    table = pd.read_csv(folder / "observations.csv")
    pd.DataFrame({"t": table["t"], "y (in)": table["y (cm)"] / 2.54}).to_csv(folder / "observations.csv", index=False)
    refused(folder, "now measured in 'in', but the runs in .* are in 'cm'")

    edit(folder, "noise = 0.05", 'noise = 0.05\nunit = "cm"')
    edit(folder, "[observations]", "[observations]\nconvert = true")
    assert run_inline(folder).summary()["parameters"]["a"]["mean"] == pytest.approx(
        before["mean"], abs=before["sd"] / 4
    )


@pytest.mark.parametrize("is_on_path", [False, True])
def test_an_installed_solver_counts_as_the_simulator(tmp_path, monkeypatch, is_on_path):
    folder = program(tmp_path / "study", fixed(8))
    (tmp_path / "my bin").mkdir()
    solver = (folder / "solver").rename(tmp_path / "my bin" / "solver")
    monkeypatch.setenv("PATH", str(solver.parent), prepend=":")
    edit(folder, '"./solver"', '"solver"' if is_on_path else f"\"'{solver}'\"")
    run_inline(folder)
    executable(solver, solver.read_text().replace("2 * a", "3 * a"))
    refused(folder, "solver differs")


def test_a_file_under_a_linked_folder_counts(tmp_path):
    folder = program(tmp_path / "study", fixed(8), "test -f case/mesh/points", 'results = "out.txt"\nfiles = ["case"]')
    for made in (folder / "case", tmp_path / "meshes"):
        made.mkdir()
    (tmp_path / "meshes" / "points").write_text("1")
    (folder / "case" / "mesh").symlink_to(tmp_path / "meshes")
    (folder / "case" / "loop").symlink_to(folder / "case")
    run_inline(folder)
    (tmp_path / "meshes" / "points").write_text("2")
    refused(folder, "case/mesh/points differs")


@pytest.mark.parametrize(
    ("file", "body"),
    [
        ("gain.txt", "a *= np.loadtxt('gain.txt')"),
        ("lib/gain.py", "import sys; sys.path.append('lib'); a *= __import__('gain').GAIN"),
    ],
)
def test_what_a_python_simulator_opens_counts(tmp_path, file, body):
    scratch = "open('scratch.txt', 'w').write(str(a)); open('scratch.txt').read()"
    folder = decay(tmp_path, fixed(8), f"{body}\n{scratch}")
    (folder / "lib").mkdir()
    (folder / file).write_text("GAIN = 1" if file.endswith(".py") else "1")
    os.utime(folder / file, (0, 0))
    run_inline(folder)
    run_inline(folder)
    edit(folder / file, "1", "2")
    refused(folder, f"{file}, which it reads, differs")
    run_inline(folder, keep_runs=True)
    assert run_inline(folder).summary()["runs"]["done"] == 8


def test_results_of_a_list_from_before_a_fresh_start_cannot_be_told(tmp_path):
    folder = decay(tmp_path, fixed(8))
    edit(folder, 'python = "model.py:simulate"', "manual = true")
    old = calibrant_flows.ask(folder, workers=1, quiet=True)
    new = calibrant_flows.ask(folder, workers=1, quiet=True, fresh=True)
    assert len(new) == 8 and new["run"].min() > old["run"].max()

    def results(run):
        return pd.DataFrame({"run": run, "t": TIMES, "y": 1.0})

    with pytest.raises(InputError, match="never asked for since the last fresh start"):
        calibrant_flows.tell(folder, results(old["run"][0]))
    calibrant_flows.tell(folder, results(new["run"][0]))
    assert calibrant.open(folder).summary()["runs"]["done"] == 1


@pytest.mark.parametrize(
    ("template", "complaint"),
    [
        ('{{ a }} {{ b }} {{ "%10.4f" % (a * 1e-9) }}', "writes 1.*e-09 as 0.0000"),
        ('{{ a }} {{ b }} {{ "{:5.2f}".format(100 * a) }}', "which is wider"),
        ('{{ a }} {{ b }} {{ "%.2f" | format(1 / 3) }}', "writes 0.333333 as 0.33"),
        ("{{ a }} {{ b }} {{ " + "(" * 3000 + "1" + ")" * 3000 + " }}", "nested too deeply"),
    ],
    ids=["zero", "overflow", "digits", "deep"],
)
def test_a_deck_that_would_not_hold_its_values_is_refused(tmp_path, template, complaint):
    with pytest.raises(InputError, match=complaint):
        calibrant.load(program(tmp_path, template=template))
