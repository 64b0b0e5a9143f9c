"""Tables of runs that lie the other way, or have other units, dates or fields."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import calibrant
import untidy_runs as forms
from calibrant import InputError
from calibrant.io.imports.ledger import read_table_of
from helpers import edit
from untidy_runs import CURVES, LABELS, TIMES, A, B, save, table_only

DATES = np.datetime64("2024-02-27T00") + (24 * TIMES).astype("timedelta64[h]")


def runs_in(folder):
    return read_table_of(calibrant.load(folder))


def assert_known_runs(folder):
    runs = runs_in(folder)
    assert [run.inputs for run in runs] == [{"a": a, "b": b} for a, b in zip(A, B, strict=True)]
    np.testing.assert_allclose([run.values["y"] for run in runs], CURVES, rtol=1e-12)
    np.testing.assert_allclose([run.values["t"] for run in runs], np.tile(TIMES, (len(A), 1)))


@pytest.mark.parametrize("form", forms.FORMS)
def test_every_form_gives_the_same_runs(tmp_path, form):
    assert_known_runs(table_only(tmp_path, form))


@pytest.mark.parametrize(
    ("form", "file", "old", "new", "said"),
    [
        (forms.long_and_foreign, "campaign.toml", ", convert = true", "", "'y' is in 'm' here, but in 'mm'"),
        (forms.netcdf, "campaign.toml", ", convert = true", "", "'y' is in 'cm' here, but in 'mm'"),
        (forms.wide, "runs.csv", "y_2 (mm)", "y_2 (cm)", "'y' is in 'cm' here"),
        (forms.columns_in_order, "runs-out.csv", "run1,run2", "run2,run1", "may be in another order"),
        (forms.columns_in_order, "runs-out.csv", ",run12", ",", "11 columns of runs, but runs-in.csv has 12"),
        (forms.transposed, "runs.csv", str(A[1]), "1.2.3", "column 3: '1.2.3'"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, form, file, old, new, said):
    edit(table_only(tmp_path, form) / file, old, new)
    with pytest.raises(InputError, match=said):
        runs_in(tmp_path)


def test_two_files_in_different_orders_are_refused(tmp_path):
    table_only(tmp_path, forms.two_files)
    pd.read_csv(tmp_path / "runs-out.csv").sort_values("run").to_csv(tmp_path / "runs-out.csv", index=False)
    with pytest.raises(InputError, match=r"line 3: this is run 'run10', where runs-in\.csv has 'run2'"):
        runs_in(tmp_path)


def test_the_second_file_has_keys_of_its_own(tmp_path):
    table_only(tmp_path, forms.columns_in_order)
    edit(tmp_path / "runs-out.csv", "t,run1", "Zeit,run1")
    edit(tmp_path, '"runs-out.csv"', '{ file = "runs-out.csv", columns = { t = "Zeit" } }')
    assert_known_runs(tmp_path)


@pytest.mark.parametrize("form", ["long", "wide", "columns", "netcdf"])
def test_dates_are_matched_by_the_moment(tmp_path, form):
    table_only(tmp_path, {"netcdf": forms.netcdf, "columns": forms.columns_in_order}.get(form, forms.long))
    (tmp_path / "observations.csv").write_text("t,y\n27.02.2024,2\n01.03.2024,0.2\n")
    if form == "long":
        save(tmp_path / "runs.csv", forms.long_columns() | {"t": np.tile(DATES, len(A))})
    elif form == "wide":
        save(tmp_path / "runs.csv", {"a": A, "b": B, **{f"y_{t}:00": y for t, y in zip(DATES, CURVES.T, strict=True)}})
    elif form == "columns":
        save(tmp_path / "runs-out.csv", {"t": DATES, **dict(zip(LABELS, CURVES, strict=True))})
    else:
        hours = ("t", 24 * (TIMES + 26), {"units": "hours since 2024-02-01"})
        data = xr.Dataset({"a": ("run", A), "b": ("run", B), "y": (("run", "t"), CURVES)}, {"t": hours})
        data.to_netcdf(tmp_path / "runs.nc", engine="scipy")
    assert_known_runs(tmp_path)


@pytest.mark.parametrize("form", [forms.long, forms.netcdf])
def test_a_field_is_read_at_the_measured_points(tmp_path, form):
    table_only(tmp_path, form)
    x = xr.DataArray([0.0, 1, 2], dims="x")
    t = xr.DataArray(TIMES, dims="t")
    data = xr.Dataset({"a": ("run", A), "b": ("run", B)}, {"x": x, "t": t})
    data["y"] = (data["a"] * x + data["b"] * t).transpose("t", "run", "x")
    data.to_netcdf(tmp_path / "runs.nc", engine="scipy")
    data.to_dataframe().to_csv(tmp_path / "runs.csv")
    with pytest.raises(InputError, match=r"'x' tells them apart|'y' lies on"):
        runs_in(tmp_path)

    (tmp_path / "observations.csv").write_text("x,t,y\n0.5,1,2\n2,3.75,1\n")
    edit(tmp_path, 'coordinate = "t"', 'coordinate = ["x", "t"]')
    exact = np.column_stack([0.5 * A + B, 2 * A + 3.75 * B])
    np.testing.assert_allclose([run.values["y"] for run in runs_in(tmp_path)], exact)


def test_a_netcdf_file_may_say_that_a_run_failed(tmp_path):
    table_only(tmp_path, forms.netcdf)
    data = xr.load_dataset(tmp_path / "runs.nc")
    data.assign(status=("run", ["failed"] + ["done"] * 11)).to_netcdf(tmp_path / "runs.nc", engine="h5netcdf")
    assert [bool(run.reason) for run in runs_in(tmp_path)] == [True] + [False] * 11
