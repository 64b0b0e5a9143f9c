"""Writing runs or the posterior as CSV or NetCDF."""

import logging
from pathlib import Path
from typing import IO, Any

import pandas as pd
import xarray as xr

from calibrant.config.history import History
from calibrant.config.loading import load
from calibrant.errors import InputError
from calibrant.report.result import Result, with_safe_names

log = logging.getLogger(__name__)

_NETCDF = (".nc", ".nc4", ".netcdf")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def export(result: Result, what: str, path: Path) -> None:
    """Write a store's "runs" or its "posterior" to a file, in the format that the file's extension names."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", *_NETCDF):
        raise InputError(f"{path}: the file's extension chooses the format. End it in .csv or .nc.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if path.exists() and any(path.samefile(file) for file in _files_of_campaign(result)):
        raise InputError(f"{path}: the campaign reads this file, so it is not overwritten. Choose another name.")
    if what == "posterior" and result.summary().get("outdated"):
        log.warning("The campaign has changed since this posterior was found.")

    data = _with_users_coordinates(result, as_text=suffix == ".csv") if what == "runs" else result.posterior
    if suffix == ".csv":
        write_csv(_long_table(data), path)
    else:
        with_safe_names(data).drop_encoding().to_netcdf(path, engine="h5netcdf")


def write_csv(table: pd.DataFrame, file: Path | IO[str]) -> None:
    """Write a table with its numbers at full precision, and with no text that a spreadsheet would run as a formula."""
    table = table.rename(columns=_quote_formula)
    for index, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            quoted = table.iloc[:, index].map(_quote_formula)
            table.isetitem(index, quoted.to_numpy())
    table.to_csv(file, index=False, lineterminator="\n")


def _with_users_coordinates(result: Result, as_text: bool) -> xr.Dataset:
    """Return the runs with the dates or the places that their coordinate stands for, if the campaign file still says.

    Dates are written `as_text`, or else as days with the unit of the CF conventions.
    """
    runs = result.runs
    history = History.of(result.path)
    try:
        campaign = load(result.path)
    except InputError:
        return runs
    frame = campaign.frame
    if not frame.identity or frame.identity != history.frame_identity or campaign.data.coordinate not in runs:
        return runs

    numbers = runs[campaign.data.coordinate]
    flat = numbers.to_numpy().ravel()
    for name, values in (frame.shown(flat) if as_text else frame.given(flat)).items():
        attributes = {"units": f"days since {frame.origin}"} if name == frame.dated else {}
        runs = runs.assign({name: (numbers.dims, values.reshape(numbers.shape), attributes)})
    return runs


def _files_of_campaign(result: Result) -> list[Path]:
    """List the files that a store's campaign reads."""
    try:
        return load(result.path).files
    except InputError:  # A store can be read without its campaign.
        return []


def _quote_formula(cell: Any) -> Any:
    """Put a quote before text that begins like a spreadsheet's formula, so that it stays text."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def _long_table(data: xr.Dataset) -> pd.DataFrame:
    """Flatten a dataset into a row for each draw, or for each run and point of its curves."""
    for name, draws in list(data.items()):
        if draws.ndim == 3 and "chain" in draws.dims:  # Each specimen gets a column.
            labels = draws[draws.dims[2]].to_numpy().tolist()
            columns = {
                f"{name}[{label}]": (draws.dims[:2], draws.to_numpy()[..., index]) for index, label in enumerate(labels)
            }
            data = data.drop_vars([name]).assign(columns)
    if "chain" in data.dims:
        data = data.drop_dims(set(data.dims) - {"chain", "draw"})

    dimensions = [name for name in ("chain", "draw", "run", "point") if name in data.dims]
    table = data.to_dataframe(dim_order=dimensions).reset_index()
    if "point" not in dimensions:
        return table

    # Shorter curves are padded with NaN. That is dropped, but every run keeps one row.
    curves = [name for name, values in data.data_vars.items() if "point" in values.dims]
    has_a_value = (table[curves].notna() & (table[curves] != "")).any(axis=1)
    return table[has_a_value | (table["point"] == 0)].drop(columns="point")
