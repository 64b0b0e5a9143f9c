"""The same runs of y = a exp(-b t), as a table of runs in each form. A form returns the value of the key `table`."""

import numpy as np
import pandas as pd
import xarray as xr

TIMES = np.linspace(0, 4, 9)
A, B = (np.random.default_rng(0).random((12, 2)) * [2, 1] + [1, 0.2]).T
CURVES = A[:, None] * np.exp(-B[:, None] * TIMES)
LABELS = [f"run{number}" for number in range(1, len(A) + 1)]

CAMPAIGN = """
[simulator]
table = {table}
[parameters]
a = {{ lower = 1, upper = 3 }}
b = {{ lower = 0.2, upper = 1.2 }}
[observations]
file = "observations.csv"
coordinate = "t"
[outputs.y]
noise = 0.05
[method]
name = "emulator"
"""
TWO_FILES = '{ inputs = "runs-in.csv", outputs = "runs-out.csv" }'


def table_only(folder, form):
    """Write a campaign whose only runs are a table of this form."""
    (folder / "observations.csv").write_text("t,y (mm)\n0,2\n1,1\n4,0.1\n")
    (folder / "campaign.toml").write_text(CAMPAIGN.format(table=form(folder)))
    return folder


def save(path, columns, **options):
    pd.DataFrame(columns).to_csv(path, index=False, **options)


def long_columns():
    return {"a": np.repeat(A, 9), "b": np.repeat(B, 9), "t": np.tile(TIMES, len(A)), "y": CURVES.ravel()}


def wide_columns(name="y_{:g}"):
    return {name.format(time): values for time, values in zip(TIMES, CURVES.T, strict=True)}


def long(folder):
    save(folder / "runs.csv", long_columns())
    return '"runs.csv"'


def long_and_foreign(folder):
    columns = long_columns()
    columns["Weg (m)"] = columns.pop("y") / 1000
    save(folder / "runs.csv", columns, sep=";", decimal=",")
    return '{ inputs = "runs.csv", columns = { y = "Weg" }, convert = true }'


def wide(folder):
    save(folder / "runs.csv", {"a": A, "b": B, **wide_columns("y_{:g} (mm)")})
    return '"runs.csv"'


def transposed(folder):
    pd.DataFrame({"a": A, "b": B, **wide_columns()}, index=LABELS).T.to_csv(folder / "runs.csv")
    return '"runs.csv"'


def inputs_in_headings(folder):
    curves = {f"y a={a} b={b}": curve for a, b, curve in zip(A, B, CURVES, strict=True)}
    save(folder / "runs.csv", {"t": TIMES, **curves})
    return '"runs.csv"'


def two_files(folder):
    save(folder / "runs-in.csv", {"run": LABELS, "b": B, "a": A})
    save(folder / "runs-out.csv", {"run": LABELS, **wide_columns()})
    return TWO_FILES


def columns_in_order(folder):
    save(folder / "runs-in.csv", {"a": A, "b": B})
    save(folder / "runs-out.csv", {"t": TIMES, **dict(zip(LABELS, CURVES, strict=True))})
    return TWO_FILES


def columns_by_label(folder):
    save(folder / "runs-in.csv", {"run": range(1, len(A) + 1), "a": A, "b": B})
    by_label = {f"y_{label}": curve for label, curve in zip(LABELS, CURVES, strict=True)}
    save(folder / "runs-out.csv", {"t": TIMES, **dict(sorted(by_label.items()))})
    return TWO_FILES


def bare_columns(folder):
    pd.DataFrame({"a": A, "b": B}).T.to_csv(folder / "runs-in.csv", header=False)
    np.savetxt(folder / "runs-out.csv", np.column_stack([TIMES, CURVES.T]))
    return TWO_FILES


def netcdf(folder):
    data = xr.Dataset({"a": ("run", A), "b": ("run", B), "y": (("t", "run"), CURVES.T / 10, {"units": "cm"})})
    data.assign(t=TIMES, status="finished").to_netcdf(folder / "runs.nc", engine="scipy")
    return '{ inputs = "runs.nc", convert = true }'


FORMS = [
    *(long, long_and_foreign, wide, transposed, inputs_in_headings),
    *(two_files, columns_in_order, columns_by_label, bare_columns, netcdf),
]
