"""Writing runs or the posterior as CSV or NetCDF."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from calibrant import spelling
from calibrant.config.history import History
from calibrant.config.loading import load
from calibrant.errors import InputError, suggest
from calibrant.io.tables.formulas import write_csv
from calibrant.report.decks import write_decks
from calibrant.report.result import Result, with_safe_names
from calibrant.report.result import open as open_result

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

_PARTS = ("runs", "posterior", "decks")
_NETCDF = (".nc", ".nc4", ".netcdf")


def export(campaign: Path, what: str, path: Path, draws: int | None = None) -> None:
    """Write a store's "runs" or "posterior" to a file, in the format of its extension; or "decks" to a folder."""
    if what not in _PARTS:
        raise InputError(f"{what!r} cannot be exported. {suggest(what, _PARTS)}")
    result = open_result(campaign)
    if what == "decks":
        write_csv(write_decks(load(campaign), result, path, draws), path / "decks.csv")
        return
    if draws is not None:
        raise InputError(f"{spelling.option('draws')} is for decks alone. Remove it.")

    require_writable(path, _files_of_campaign(result) if path.exists() else [])
    if what == "runs":
        write_dataset(_with_users_coordinates(result, as_text=path.suffix.lower() == ".csv"), path)
        return
    if result.summary().get("outdated"):
        log.warning("The campaign has changed since this posterior was found.")
    write_dataset(result.posterior, path)


def require_writable(path: Path, inputs: Sequence[Path]) -> None:
    """Raise `InputError` unless a dataset can be written to a path, and that is none of the files `inputs`."""
    if path.suffix.lower() not in (".csv", *_NETCDF):
        raise InputError(f"{path}: the file's extension chooses the format. End it in .csv or .nc.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
        raise InputError(f"{path}: the campaign reads this file, so it is not overwritten. Choose another name.")


def write_dataset(data: "xr.Dataset", path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_csv(_long_table(data), path)
    else:
        with_safe_names(data).drop_encoding().to_netcdf(path, engine="h5netcdf")


def _with_users_coordinates(result: Result, as_text: bool) -> "xr.Dataset":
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


def _long_table(data: "xr.Dataset") -> pd.DataFrame:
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
    if "run" not in dimensions or "point" not in dimensions:
        return table

    # Shorter curves are padded with NaN. That is dropped, but every run keeps one row.
    curves = [name for name, values in data.data_vars.items() if "point" in values.dims]
    has_a_value = (table[curves].notna() & (table[curves] != "")).any(axis=1)
    return table[has_a_value | (table["point"] == 0)].drop(columns="point")
