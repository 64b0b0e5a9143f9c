"""Writing runs or the posterior as CSV or NetCDF."""

import logging
from pathlib import Path
from typing import IO, Any

import pandas as pd
import xarray as xr

from calibrant.errors import InputError
from calibrant.loading import load
from calibrant.report.result import Result, with_safe_names

log = logging.getLogger(__name__)

_NETCDF = (".nc", ".nc4", ".netcdf")


def export(result: Result, what: str, path: Path) -> None:
    if path.suffix.lower() not in (".csv", *_NETCDF):
        raise InputError(f"{path}: the file's extension chooses the format. End it in .csv or .nc.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if path.exists() and any(path.samefile(file) for file in _inputs(result)):
        raise InputError(f"{path}: the campaign reads this file, so it is not overwritten. Choose another name.")
    if what == "posterior" and result.summary().get("outdated"):
        log.warning("The campaign has changed since this posterior was found.")
    data = result.runs if what == "runs" else result.posterior
    if path.suffix.lower() == ".csv":
        write_csv(_long_table(data), path)
    else:
        with_safe_names(data).drop_encoding().to_netcdf(path, engine="h5netcdf")


def _inputs(result: Result) -> list[Path]:
    try:
        return load(result.path).files
    except InputError:  # A store can be read without its campaign.
        return []


def write_csv(table: pd.DataFrame, file: Path | IO[str]) -> None:
    """Numbers at full precision; text that a spreadsheet would run as a formula gets a leading quote."""
    table = table.rename(columns=_inert)
    for index, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(index, table.iloc[:, index].map(_inert).to_numpy())
    table.to_csv(file, index=False, lineterminator="\n")


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _long_table(data: xr.Dataset) -> pd.DataFrame:
    """A row for each draw, or for each run and point of its curves."""
    order = [name for name in ("chain", "draw", "run", "point") if name in data.dims]
    table = data.to_dataframe(dim_order=order).reset_index()
    if "point" not in order:
        return table
    curves = [name for name, values in data.data_vars.items() if "point" in values.dims]
    return table[(table["point"] == 0) | table[curves].notna().any(axis=1)].drop(columns="point")
