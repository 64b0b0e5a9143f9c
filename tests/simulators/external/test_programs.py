"""Commands and Dakota drivers: real programs in real folders."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibrant
from calibrant import InputError
from calibrant.report.status import progress
from calibrant.simulators.external.templates.pest import fitted
from calibrant.simulators.process import close_processes
from calibrant.simulators.task import Request, simulate
from calibrant.store.layout import Layout
from helpers import (
    TIMES,
    alive,
    assert_matches,
    calls,
    codes,
    decay,
    decay_exact,
    edit,
    executable,
    fixed,
    needs,
    program,
    wait_for,
    write_csv,
)
from inline import run_inline


@pytest.fixture(autouse=True)
def _no_process_left():
    yield
    close_processes()


def run(folder, **inputs):
    campaign = calibrant.load(folder)
    (layout := Layout(campaign.store_path)).create()
    request = Request(f"key{len(calls(folder))}", {"a": 2.0, "b": 1.0, **inputs}, TIMES)
    return simulate(campaign.simulator, request, layout)


@pytest.mark.long
def test_failures_in_a_fifth_of_the_prior_leave_the_posterior_right_and_are_located(tmp_path, shell):
    body = 'if awk "BEGIN { exit !($a > 2.6) }"; then echo mesh is tangled >&2; exit 3; fi'
    folder = program(tmp_path, 'name = "emulator"\ninitial = 20\nbudget = 40', body)
    summary = run_inline(folder).summary()
    assert_matches(summary, decay_exact(folder)[0])
    assert codes(summary) == ["failed-runs"]
    assert "all where a > 2.6" in summary["warnings"][0]["message"]
    assert "lies away from them" in summary["warnings"][0]["message"]
    layout = Layout.of(folder)
    kept = [Path(failure["folder"]) for failure in progress(layout)["failures"]]
    assert sorted(kept) == sorted(layout.run_folders.iterdir())
    assert float((kept[0] / "input.dat").read_text().split()[0]) > 2.6
    shown = shell("status", folder).stdout
    assert all(text in shown for text in ("exit status 3", "solver 1.0", "mesh is tangled", str(kept[0])))


@pytest.mark.parametrize(
    ("template", "decimals"),
    [
        ("{{ a }} {{ b }}\n", 17),
        ('{{ "%.2f" | format(a) }} {{ "%10.4e" % b }}\n', 2),
        ('{{ "{:.3f}".format(a) }} {{ b | round(3) }}\n', 3),
        ("ptf #\n#A   # #b     #\n", 4),
    ],
)
def test_the_store_holds_the_values_really_run(tmp_path, template, decimals):
    folder = program(tmp_path, fixed(8), template=template, simulator='results = "out.txt"\nkeep = "all"')
    edit(folder, "lower = 1, upper = 3", "lower = 1.9951, upper = 2.1049")
    runs = run_inline(folder).runs
    read = [tuple(map(float, path.read_text().split())) for path in Layout.of(folder).run_folders.glob("*/input.dat")]
    assert sorted(read) == sorted(zip(runs["a"].values, runs["b"].values, strict=True))
    assert max(len(repr(a).split(".")[1]) for a, _ in read) in (decimals, 16)
    assert len(read) == 8
    assert all(1.9951 <= a <= 2.1049 for a, _ in read)


@pytest.mark.parametrize("form", ["%.1f", "%.2f", "%.0e", "%.2g"])
def test_a_value_below_a_formats_last_digit_is_stored_as_it_was_written(tmp_path, form):
    campaign = calibrant.load(program(tmp_path, template="{{ a }} {{ 'FORM' % b }}".replace("FORM", form)))
    for b in (0.73, -0.73, 0.062, 0.0071, 0.004, -0.004, 0.96, 7.3):
        assert campaign.as_run({"b": b}) == {"b": float(form % b)}


@given(st.floats(1e-30, 1e30), st.sampled_from([1, -1]), st.integers(9, 25))
def test_a_pest_space_gets_as_many_digits_as_fit(size, sign, width):
    text = fitted(sign * size, width)
    assert len(text) <= width
    assert "." in text
    assert float(text) == pytest.approx(sign * size, rel=0.51 * 10.0 ** (7 - width) if width < 24 else 0, abs=0)


@pytest.mark.parametrize(
    ("template", "change", "said"),
    [
        ("{{ a }}\n{{ bb }}", None, r"input.j2, line 2: 'bb' is no parameter.*Did you mean 'b'"),
        ("{{ a }} 0.7 {# b #}", None, "parameters.b: it never changes"),
        ("{{ a }} {{ (b / 100) | int }}", None, "parameters.b: it never changes"),
        ("{{ a }} {{ b", None, "input.j2.*Mend the template"),
        ("{{ a }}\n{{ b | fromat }}", None, "input.j2, line 2.*fromat"),
        ("ptf ~\n~a  ~ ~c  ~", None, "line 2: 'c' is no parameter"),
        ("ptf ~\n~a  ~ ~b", None, "line 2: a '~' has no partner"),
        (None, ("./solver", "./slover"), "no such file. Did you mean 'solver'"),
        (None, ('results = "out.txt"', ""), "say where the command leaves"),
        (None, ('"out.txt"', '"../out.txt"'), "not inside the run's own folder"),
        (None, ('"out.txt"', '"input.dat"'), "also given to each run"),
        (None, ('"out.txt"', '{ file = "o", colums = { y = 2 } }'), "Did you mean 'columns'"),
        (None, ('"out.txt"', '{ file = "o", columns = { z = 2 } }'), "'z' is no output"),
        (None, ('"out.txt"', '{ pattern = "(" }'), "no regular expression"),
    ],
)
def test_mistakes_are_found_before_any_run(tmp_path, template, change, said):
    folder = program(tmp_path, template=template or "{{ a }} {{ b }}")
    if change:
        edit(folder, *change)
    with pytest.raises(InputError, match=said):
        calibrant.load(folder)


@pytest.mark.parametrize(
    "command",
    [
        "PY echo.py {{ case }} {{ a }}",
        'PY echo.py "{{ case }}" {{ a }} > log',
        "true 'x' && PY echo.py '{{ case }}' {{ a }}",
        ["PY", "echo.py", "{{ case }}", "{{ a }}"],
    ],
)
def test_a_value_in_a_command_stays_one_argument(tmp_path, command):
    text = 'it\'s $(touch x) a "b"; `c` * \\'
    settings = f'command = {json.dumps(command).replace("PY", sys.executable)}\nfiles = ["echo.py"]\nkeep = true'
    folder = program(tmp_path, template="{{ b }}")
    edit(folder, 'command = "./solver"', settings)
    edit(folder, "[observations]", "[controls]\ncase = {}\n[observations]")
    write_csv(folder / "observations.csv", case=["one"] * 9, t=TIMES, y=TIMES)
    (folder / "echo.py").write_text("import sys, json\njson.dump(sys.argv[1:], open('seen', 'w'))")
    run(folder, case=text)
    assert json.loads(next(Layout.of(folder).run_folders.glob("*/seen")).read_text()) == [text, "2.0"]


@pytest.mark.long
def test_a_timeout_ends_even_processes_that_left_the_group(tmp_path):
    body = f"(setsid sh -c 'echo child $$ 0 >> {tmp_path}/calls.log; exec sleep 300' &); echo stuck; sleep 300"
    outcome = run(program(tmp_path, body=body, simulator='results = "out.txt"\ntimeout = 2'))
    assert outcome.reason == "hit the timeout of 2.0 s\nsolver 1.0: a = 2.0\nstuck"
    (pid,) = calls(tmp_path, "child")
    wait_for(lambda: not psutil.pid_exists(int(pid)) or not alive([psutil.Process(int(pid))]), 10)


def test_scratch_is_used_and_left_empty_and_a_failed_folder_comes_home(tmp_path, monkeypatch):
    monkeypatch.setenv("NODE_DISK", str(scratch := tmp_path / "disk"))
    body = f'pwd > {tmp_path}/where; echo spoilt > mesh; test "$a" = 2.0 || exit 1'
    folder = program(tmp_path, body=body, simulator='results = "out.txt"\nscratch = "$NODE_DISK"\nfiles = ["mesh"]')
    (folder / "mesh").write_text("fine")
    assert run(folder).reason == ""
    assert "exit status 1" in run(folder, a=1.0).reason
    assert scratch in Path((tmp_path / "where").read_text().strip()).parents
    assert [path.parent.name for path in Layout.of(folder).run_folders.glob("*/input.dat")] == ["key1"]
    assert (folder / "mesh").read_text() == "fine"
    close_processes()
    wait_for(lambda: not list(scratch.iterdir()), 20)


@pytest.mark.long
def test_results_that_were_read_wrongly_are_read_again_without_simulating(tmp_path):
    folder = program(tmp_path, simulator='results = { file = "out.txt", columns = { y = "velocity" } }')
    with pytest.raises(calibrant.CampaignError, match=r"out.txt: there is no 'y'.*TWICE"):
        run_inline(folder)
    edit(folder, "velocity", "TWICE")
    assert run_inline(folder).summary()["parameters"]["a"]["mean"] < 1.2
    edit(folder, "TWICE", "thrice")
    with pytest.raises(InputError, match="no longer reads the finished runs"):
        run_inline(folder)
    edit(folder, '"thrice"', "2")
    assert calibrant.open(folder).summary()["outdated"]
    assert_matches(run_inline(folder).summary(), decay_exact(folder)[0])
    assert len(calls(folder)) == 16
    assert not list(Layout.of(folder).run_folders.iterdir())

    shutil.rmtree(Layout.of(folder).result_archives)
    edit(folder, "y = 2", "y = 3")
    with pytest.raises(InputError, match="result files of 16 finished runs were not kept"):
        run_inline(folder)
    (folder / "input.j2").write_text("{{ a }}  {{ b }}")
    with pytest.raises(InputError, match=r"input\.j2 differs"):
        run_inline(folder)


DRIVER = """#!/bin/sh
test "$1 $2" = "$DAKOTA_PARAMETERS_FILE $DAKOTA_RESULTS_FILE" || exit 9
cp $1 $(dirname $0)/seen
awk '$2 == "a" { a = $1 } $2 == "b" { b = $1 } $2 == "functions" { n = $1 }
END { if (a < 1.2) print "FAIL"; for (i = 0; i < n; i++) printf "%.12e y_%d\\n", a * exp(-b * i / 2), i + 1 }' $1 > $2
"""


@pytest.mark.long
def test_a_dakota_driver_runs_unchanged(tmp_path):
    folder = decay(tmp_path, fixed(20))
    edit(folder, 'python = "model.py:simulate"', 'dakota = "./driver.sh"')
    executable(folder / "driver.sh", DRIVER)
    summary = run_inline(folder).summary()
    assert_matches(summary, decay_exact(folder)[0])
    assert "the driver answered 'FAIL'" in summary["warnings"][0]["message"]
    assert run(folder, b=0.1 + 0.2).values["y"][2] == pytest.approx(2 * np.exp(-0.3))
    *lines, evaluation, metadata = (line.split() for line in (folder / "seen").read_text().splitlines())
    assert lines == [
        ["2", "variables"],
        ["2", "a"],
        ["3.0000000000000004e-01", "b"],
        ["9", "functions"],
        *(["1", f"ASV_{i}:y_{i}"] for i in range(1, 10)),
        ["2", "derivative_variables"],
        ["1", "DVV_1:a"],
        ["2", "DVV_2:b"],
        ["0", "analysis_components"],
    ]
    assert (evaluation[0].isdigit(), evaluation[1], metadata) == (True, "eval_id", ["0", "metadata"])


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        ("1 2 3", "holds 3 values, but [outputs] asks for 9"),
        ("1 2 3 4\n**** 6 7 8 9", "results.out, line 2: '****' is not a number"),
        (" ".join(f"1 y_{i}" for i in range(9, 0, -1)), "List [outputs] in that order"),
        ("1 2 3 4 5 6 7 8 9.0D0\n[ 1 2 ]\n[[ 1 2\n3 4 ]]", ""),
    ],
)
def test_dakota_results(tmp_path, answer, said):
    edit(decay(tmp_path), 'python = "model.py:simulate"', 'dakota = "driver"')
    executable(tmp_path / "driver", f"#!/bin/sh\necho '{answer}' > $2")
    reason = run(tmp_path).reason
    assert said in reason if said else not reason


@pytest.mark.parametrize(
    ("example", "solver", "truth"),
    [
        pytest.param("circuit", "ngspice", {"L": 22, "C": 2.2, "R_coil": 14}, marks=pytest.mark.slow),
        ("cantilever-fe", "ccx", {"E": 70, "k": 60}),
    ],
)
def test_the_examples_recover_their_truth_here_and_on_slurm(slurm, slurm_folder, tmp_path, example, solver, truth):
    needs(shutil.which(solver, path=os.environ["PATH"]), solver)
    slurm("init", example, there := tmp_path / "there")
    here = run_inline(shutil.copytree(there, tmp_path / "here")).summary()
    slurm("run", there, "--cluster", slurm_folder / "slurm.toml", "--no-tracking")
    assert calibrant.open(there).summary()["parameters"] == here["parameters"]
    assert here["warnings"] == []
    for name, value in truth.items():
        assert here["parameters"][name]["q2.5"] < value < here["parameters"][name]["q97.5"]
        assert here["parameters"][name]["sd"] < 0.07 * value


def test_a_program_behind_a_launcher_is_placed_and_watched(tmp_path):
    edit(program(tmp_path), '"./solver"', '"nice -n 1 ./solver > ./log.sh"')
    (tmp_path / "log.sh").write_text("left by a run by hand")
    assert not run(tmp_path).reason
    assert set(calibrant.load(tmp_path).simulator.code) == {"solver", "input.j2"}


def test_the_tail_of_a_loop_may_round_to_zero_but_no_value_beside_it(tmp_path):
    loop = "{{ a }} {{ b }}{% for t in range(40) %} {{ '%.6f' | format(exp(-b * t)) }}{% endfor %}"
    calibrant.load(program(tmp_path / "tail", template=loop))
    with pytest.raises(InputError, match=r"the format \.6f writes \S+ as 0\.000000"):
        calibrant.load(program(tmp_path / "beside", template=loop + " {{ '%.6f' | format(1e-8 * a) }}"))
