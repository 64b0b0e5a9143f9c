"""Tables of runs whose headings, labels or flags invite a misreading. `tell` reads its tables by the same rules."""

from types import SimpleNamespace

import numpy as np
import pytest

import calibrant
from calibrant import InputError
from calibrant.io.imports.ledger import read_table_of
from calibrant.io.manual.asking import AskedRun
from calibrant.io.manual.told_tables import read_told_table

CAMPAIGN = """
[simulator]
{simulator}
[parameters]
k = {{ lower = 0, upper = 9 }}
y0 = {{ value = 7 }}
[observations]
file = "observations.csv"
coordinate = "t"
[outputs.y]
noise = 0.1
[method]
name = "emulator"
"""


def load(folder, simulator):
    (folder / "observations.csv").write_text("t,y\n1,2\n2,4\n")
    (folder / "campaign.toml").write_text(CAMPAIGN.format(simulator=simulator))
    return calibrant.load(folder)


def runs_in(folder, text):
    (folder / "runs.csv").write_text(text)
    return read_table_of(load(folder, 'table = "runs.csv"'))


def told_in(folder, text):
    """Return what a table tells of run 0."""
    (folder / "results.csv").write_text(text)
    asked = AskedRun(0, {"k": 1.0}, None, np.array([1.0, 2]), "design")
    known = SimpleNamespace(campaign=load(folder, "manual = true"), find=lambda label, place: asked)
    (told,) = read_told_table(known, folder / "results.csv")
    return told


@pytest.mark.parametrize(
    ("headings", "points"),
    [
        ("T0,y_0.5,y_1,y_2", {0.5: 8, 1: 9, 2: 10}),
        ("y0 (m),y_0.5,y_1,y_2", {0.5: 8, 1: 9, 2: 10}),
        ("y_1,y_2,t1,t2,t3", {1: 7, 2: 8}),
        ("0.5,1,2", {0.5: 7, 1: 8, 2: 9}),
        ("T0,0.5,1,2", {0.5: 8, 1: 9, 2: 10}),
        ("t=0.5,1,2", {0.5: 7, 1: 8, 2: 9}),
        ("y_1,y_1_5,y_2", {1: 7, 1.5: 8, 2: 9}),
        ("y_1,y_1p5,y_2", {1: 7, 1.5: 8, 2: 9}),
    ],
)
def test_a_curve_has_the_columns_of_one_form(tmp_path, headings, points):
    values = ",".join(str(7 + column) for column in range(headings.count(",") + 1))
    (run,) = runs_in(tmp_path, f"k,{headings}\n1,{values}\n")
    told = told_in(tmp_path, f"run,{headings}\n0,{values}\n")
    assert dict(zip(run.values["t"], run.values["y"], strict=True)) == points
    assert dict(zip(told.values["t"], told.values["y"], strict=True)) == points


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("k,y_1,y_2,y50\n1,2,4,9\n", "'y_1' and 'y50' are named in different ways"),
        ("k,y_0.5,y_1,y_1_95,y_2\n1,1,2,9,4\n", "'y_1_95' may or may not be the point at 1.95"),
        ("k,time,T,y\n1,1,0.5,2\n1,2,3,4\n", "could be the column 'T' or 'time'"),
        ("k,t,y\n1,0,0\n1,1,2\n1,1.6,3\n1,0.9,9\n1,1.4,9\n1,2,9\n", "line 5: t goes back to 0.9"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        runs_in(tmp_path, text)
    with pytest.raises(InputError, match=said):
        told_in(tmp_path, text.replace("k,", "run,"))


def test_points_that_were_added_later_are_no_restart(tmp_path):
    rows = [f"1,{t},{t**2}\n" for t in (0, 1, 2, 3, 0.5, 1.5, 2.5)]
    (run,) = runs_in(tmp_path, "k,t,y\n" + "".join(rows))
    assert run.values["y"].tolist() == (np.arange(0, 3.5, 0.5) ** 2).tolist()


@pytest.mark.parametrize(
    ("column", "good_cells", "bad_cells"),
    [
        ("failed", ["", "0", "N", "F", "FALSCH", "nein", "success"], ["1", "WAHR", "diverged"]),
        ("status", ["ok", "baseline", "0"], ["failed", "FAILED", "not converged"]),
    ],
)
def test_runs_that_are_flagged_have_failed(tmp_path, column, good_cells, bad_cells):
    cells = good_cells + bad_cells
    have_failed = [cell in bad_cells for cell in cells]
    wide = f"k,y_1,y_2,{column}\n" + "".join(f"{k / 2},2,4,{cell}\n" for k, cell in enumerate(cells))
    long = f"k,t,y,{column}\n" + "".join(f"{k / 2},1,2,\n{k / 2},2,4,{cell}\n" for k, cell in enumerate(cells))
    assert [bool(run.reason) for run in runs_in(tmp_path, wide)] == have_failed
    assert [bool(run.reason) for run in runs_in(tmp_path, long)] == have_failed
    assert [bool(told_in(tmp_path, f"run,y_1,y_2,{column}\n0,2,4,{cell}\n").reason) for cell in cells] == have_failed


def paired_runs(folder, beside_inputs, beside_outputs):
    """Read four runs from two files. Each has a further column, whose heading and cells are given parted by commas."""
    inputs = zip(beside_inputs.split(","), ["k", "0.51", "1.02", "1.53", "2.04"], strict=True)
    outputs = zip(beside_outputs.split(","), ["y_1,y_2", "0,1", "0,2", "0,3", "0,4"], strict=True)
    (folder / "in.csv").write_text("".join(f"{cell},{rest}\n" for cell, rest in inputs))
    (folder / "out.csv").write_text("".join(f"{cell},{rest}\n" for cell, rest in outputs))
    return read_table_of(load(folder, 'table = { inputs = "in.csv", outputs = "out.csv" }'))


@pytest.mark.parametrize(
    ("beside_inputs", "beside_outputs"),
    [
        ("case,3,1,2,4", "case,3,1,2,4"),
        ("run,1,2,3,4", "run,0,1,2,3"),
        ("run,1,2,3,4", "job,48213,48219,48214,48230"),
        ("note,a,a,b,b", "run,1,2,5,9"),
        ("note,a,a,b,b", "note,a,b,a,b"),
        ("note,a,a,b,b", "k,0.5,1,1.5,2"),
    ],
)
def test_two_files_that_agree_are_paired(tmp_path, beside_inputs, beside_outputs):
    runs = paired_runs(tmp_path, beside_inputs, beside_outputs)
    assert [(run.inputs["k"], run.values["y"][-1]) for run in runs] == [(0.51, 1), (1.02, 2), (1.53, 3), (2.04, 4)]


@pytest.mark.parametrize(
    ("beside_inputs", "beside_outputs"),
    [
        ("case,1,2,3,4", "case,1,3,2,4"),
        ("tag,a,b,c,d", "tag,a,c,b,d"),
        ("Run No,1,2,3,4", "sim_id,0,2,1,3"),
        ("run,1,2,3,4", "run,job_1,job_3,job_2,job_4"),
        ("run,1,2,3,4", "run,1,3,4,5"),
        ("note,a,a,b,b", "k,0.5,1.5,1,2"),
        ("note,a,a,b,b", "run,run8,run10,run11,run9"),
    ],
)
def test_two_files_that_disagree_are_refused(tmp_path, beside_inputs, beside_outputs):
    with pytest.raises(InputError, match=r"out\.csv, line 3: .* Sort"):
        paired_runs(tmp_path, beside_inputs, beside_outputs)
