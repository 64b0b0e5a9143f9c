"""Runs that were made elsewhere."""

import numpy as np
import pytest
import xarray as xr

import calibrant
import calibrant_flows
from calibrant import InputError
from calibrant.io.imports.ledger import read_table_of
from calibrant.report.export import export
from flyers import emulated
from helpers import TIMES, assert_matches, calls, codes, decay, decay_exact, edit, fixed, needs_data, write_csv
from inline import run_inline
from public_data import flyer_copper

A, B = (np.random.default_rng(0).random((40, 2)) * [2, 1] + [1, 0.2]).T


def curves(a=A, b=B):
    return a[:, None] * np.exp(-b[:, None] * TIMES)


def long(folder, a=A, b=B):
    write_csv(
        folder / "runs.csv", a=np.repeat(a, 9), b=np.repeat(b, 9), t=np.tile(TIMES, len(a)), y=curves(a, b).ravel()
    )
    return '"runs.csv"'


def wide(folder, name="y_{:g}", **options):
    write_csv(folder / "runs.csv", a=A, b=B, **{name.format(t): y for t, y in zip(TIMES, curves().T, strict=True)})
    return '"runs.csv"'


def two_files(folder):
    write_csv(folder / "in.csv", b=B, a=A)
    np.savetxt(folder / "out.txt", np.vstack([TIMES, curves()]), header="the first row holds times")
    return '{ inputs = "in.csv", outputs = "out.txt" }'


def no_header(folder):
    write_csv(folder / "in.csv", a=A, b=B)
    np.savetxt(folder / "out.csv", curves(), delimiter=",")
    return f'{{ inputs = "in.csv", outputs = "out.csv", coordinates = {TIMES.tolist()} }}'


def netcdf(folder):
    data = xr.Dataset({"a": ("run", A), "b": ("run", B), "y": (("t", "run"), curves().T)}, {"t": TIMES})
    data.to_netcdf(folder / "runs.nc", engine="h5netcdf")
    return '"runs.nc"'


def table_only(folder, write=long):
    decay(folder, 'name = "emulator"')
    edit(folder, 'python = "model.py:simulate"', f"table = {write(folder)}")
    return folder


@pytest.mark.parametrize(
    "write",
    [
        long,
        wide,
        lambda f: wide(f, "{}"),
        lambda f: wide(f, "Y (t={})"),
        lambda f: wide(f, "y[{}]"),
        two_files,
        no_header,
        netcdf,
    ],
)
def test_every_form_gives_the_same_runs(tmp_path, write):
    runs = read_table_of(calibrant.load(table_only(tmp_path, write)))
    assert [run.inputs for run in runs] == [{"a": a, "b": b} for a, b in zip(A, B, strict=True)]
    np.testing.assert_equal([run.values for run in runs], [{"t": TIMES, "y": y} for y in curves()])


@pytest.mark.long
def test_a_table_alone_calibrates_and_predicts_and_follows_its_edits(tmp_path, shell):
    folder = table_only(tmp_path)
    lines = (folder / "runs.csv").read_text().splitlines()
    lines[3] = lines[3].rpartition(",")[0] + ",*****"
    (folder / "runs.csv").write_text("\n".join(lines))
    assert "40 runs, of which 1 failed" in shell("check", folder).stdout
    summary = run_inline(folder).summary()
    assert_matches(summary, decay_exact(folder)[0])
    assert (summary["runs"], summary["imported"], codes(summary)) == ({"done": 39, "failed": 1}, 40, ["failed-runs"])
    assert calibrant_flows.predict(folder, {"t": [0.0]})["mean"][0] == pytest.approx(
        summary["parameters"]["a"]["mean"], abs=0.01
    )

    long(folder, A[A < 1.7], B[A < 1.7])
    assert calibrant.open(folder).summary()["outdated"]
    summary = run_inline(folder).summary()
    assert summary["runs"] == {"done": np.sum(A < 1.7), "failed": 0}
    assert "of a lies outside the range of the runs" in summary["warnings"][0]["message"]
    assert "budget" not in summary["warnings"][0]["message"]


@pytest.mark.parametrize(
    ("kept", "said"),
    [
        (lambda a, b: a / 2 + b < 1.4, "no run has such a pair of a and b"),
        (lambda a, b: np.hypot(a / 2 - 1, b - 0.7) > 0.35, "gap"),
    ],
)
def test_a_posterior_within_the_ranges_but_away_from_the_runs_is_warned_of(tmp_path, kept, said):
    a, b = (np.random.default_rng(1).random((200, 2)) * [2, 1] + [1, 0.2]).T
    a, b = a[kept(a, b)], b[kept(a, b)]
    folder = table_only(tmp_path, lambda folder: long(folder, a, b))
    edit(folder, "lower = 1, upper = 3", f"lower = 1, upper = {a.max()}")
    assert said in run_inline(folder).summary()["warnings"][0]["message"]


@pytest.mark.long
def test_beside_a_simulator_a_table_is_the_first_design_and_costs_no_budget(tmp_path):
    folder = table_only(tmp_path, lambda folder: long(folder, A[:12], B[:12]))
    run_inline(folder)
    edit(folder, "[simulator]", '[simulator]\npython = "model.py:simulate"')
    edit(folder, 'name = "emulator"', 'name = "emulator"\nbudget = 8')
    result = run_inline(folder)
    assert_matches(result.summary(), decay_exact(folder)[0])
    assert result.runs["purpose"].values.tolist() == ["table"] * 12 + ["pick"] * len(calls(folder))
    assert 0 < len(calls(folder)) <= 8


def test_another_campaigns_store_and_its_exports_are_tables(tmp_path):
    first = run_inline(decay(tmp_path / "first", fixed(12), body="assert a < 2.7"))
    for name in ("runs.csv", "runs.nc"):
        export(first, "runs", tmp_path / name)
    tables = [
        read_table_of(calibrant.load(table_only(tmp_path / "second", lambda _, name=name: f'"../{name}"')))
        for name in ("first/campaign.zarr", "first", "runs.csv", "runs.nc")
    ]
    for runs in tables:
        assert [run.inputs["a"] for run in runs] == first.runs["a"].values.tolist()
        assert [bool(run.reason) for run in runs] == (first.runs["a"].values >= 2.7).tolist()
        np.testing.assert_equal([dict(run.values) for run in runs], [dict(run.values) for run in tables[0]])


@pytest.mark.long
def test_a_store_of_a_changed_simulator_needs_a_choice_and_other_times_are_warned_of(tmp_path, shell):
    t = np.array([0, 4, 8.0])
    write_csv(decay(tmp_path, fixed(30)) / "observations.csv", t=t, y=2 * np.exp(-0.7 * t))
    shell("run", tmp_path, "--no-tracking", "--workers", 1)
    write_csv(tmp_path / "later.csv", t=TIMES, y=2 * np.exp(-0.7 * TIMES))
    (later := tmp_path / "later.toml").write_text(
        'extends = "campaign.toml"\nsimulator.table = "campaign.zarr"\nobservations.file = "later.csv"\n'
        "method = { initial = 0, budget = 0 }"
    )
    edit(tmp_path / "model.py", "import numpy", "# a comment\nimport numpy")
    with pytest.raises(InputError, match=r"since it filled the table .*model\.py differs"):
        run_inline(later)
    run_inline(later, keep_runs=True)
    assert "filled the table" in shell("run", later, "--fresh", code=2).stderr
    assert not list(tmp_path.glob("*.old-*"))
    assert "never given some of these coordinates" in str(run_inline(later).summary()["warnings"])


def numbered(folder):
    write_csv(folder / "runs.csv", a=A, b=B, **{f"y{i}": y for i, y in enumerate(curves().T)})
    return '"runs.csv"'


def many(folder):
    a = np.linspace(1, 3, 5001)
    write_csv(folder / "runs.csv", a=a, b=a, **{"0": a, "4": a})
    return '"runs.csv"'


@pytest.mark.parametrize(
    ("write", "change", "said"),
    [
        (numbered, None, "may count points rather than give values of 't'"),
        (many, None, "5,001 runs for one emulator, and the limit is 5,000"),
        (long, ("runs.csv", "a,b,", "a,bb,"), "no column 'b'. Did you mean 'bb'"),
        (long, ("runs.csv", f"{A[1]},", ","), "line 11: 'a' has no value"),
        (long, ("observations.csv", "4.0,", "5.0,"), "none of its runs can be used.*cover t = 0 to 4"),
        (two_files, ("in.csv", "b,a\n", "b,a\n1,1\n1,2\n"), "40 rows of values, but in.csv has 42"),
        (long, ("campaign.toml", '"emulator"', '"direct"'), "a table of runs cannot go with `direct`"),
    ],
)
def test_what_cannot_be_right_is_refused(tmp_path, write, change, said):
    folder = table_only(tmp_path, write)
    if change:
        edit(folder / change[0], *change[1:])
    with pytest.raises(InputError, match=said):
        read_table_of(calibrant.load(folder))


@needs_data
def test_the_copper_flyers_emulator_covers_runs_that_it_has_not_seen(tmp_path):
    _, y, mean, variance = emulated(flyer_copper(tmp_path))
    assert 0.9 < np.mean(np.abs(y[800:] - mean) <= 1.96 * np.sqrt(variance)) < 0.98
