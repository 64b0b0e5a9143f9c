"""Runs in a NetCDF file, or in another campaign's store."""

from collections.abc import ItemsView, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.errors import InputError, suggest
from calibrant.imports.run import Curve, Run, input_kinds, names_of
from calibrant.store.columns import Column
from calibrant.store.layout import Layout
from calibrant.store.ledger import CHECKSUM, OUTSIDE, REASON, STATUS, Ledger, is_counted
from calibrant.store.store import Store

if TYPE_CHECKING:
    import xarray as xr


def read_store(campaign: Campaign, path: Path) -> list[Run]:
    ledger = Store(Layout.of(path)).ledger
    rows = np.flatnonzero(is_counted(ledger) & ((ledger[STATUS] == "done") | (ledger[STATUS] == "failed")))
    known = {column.name: column for column in ledger.columns.having("input")}
    kinds = input_kinds(campaign, known.__contains__, lambda name: _lacks(path, name, list(known)))
    for name, column in known.items():
        if name not in kinds and len({str(cell) for cell in ledger[column][rows]} - {"", "nan"}) > 1:
            raise InputError(f"{path}: its runs differ in '{name}'. Add that under [parameters] or [controls].")
    stored = [column.name for column in ledger.columns.having("output")]
    for name in (output.name for output in campaign.outputs if output.name not in stored):
        raise _lacks(path, name, stored)
    if any(Column("output", one.name, "curve") in ledger.columns.having("output") for one in campaign.outputs):
        for name in {str(campaign.coordinate)} - set(stored):
            raise _lacks(path, name, stored)
    runs = []
    for row in rows.tolist():
        if kinds.keys() <= (given := ledger.inputs(row)).keys():
            inputs, reason = {name: given[name] for name in kinds}, ledger[REASON][row]
            runs.append(
                Run(inputs, reason=reason)
                if reason
                else Run(inputs, _Stored(ledger, row), "", int(ledger[CHECKSUM][row]))
            )
    return runs


@dataclass(eq=False)
class _Stored(Mapping[str, Array]):
    """A run's outputs, read when they are wanted: a whole store's would not fit in memory."""

    ledger: Ledger
    row: int

    def __getitem__(self, name: str) -> Array:
        return self.read()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.read())

    def __len__(self) -> int:
        return len(self.read())

    def items(self) -> ItemsView[str, Array]:
        return self.read().items()

    def read(self) -> dict[str, Array]:
        return next(self.ledger.outputs([self.row]))


def read_netcdf(campaign: Campaign, inputs_file: Path, outputs_file: Path | None) -> list[Run]:
    """Inputs lie along one dimension, and curves along that and the coordinate's."""
    given, path = _open(inputs_file), outputs_file or inputs_file
    found = given if outputs_file is None else _open(outputs_file)
    kinds = input_kinds(campaign, given.__contains__, lambda name: _lacks(inputs_file, name, _names(given)))
    dimensions = list(dict.fromkeys(str(one) for name in kinds for one in given[name].dims))
    shape = {name: given.sizes[name] for name in dimensions}

    def by_run(data: "xr.Dataset", name: str, file: Path) -> Array:
        """Several dimensions of inputs are a full grid of runs."""
        array = data[name].variable
        others = {str(one): size for one, size in array.sizes.items() if one not in shape}
        if len(others) > 1 or any(array.sizes.get(one, size) != size for one, size in shape.items()):
            raise InputError(f"{file}: '{name}' lies on {dict(array.sizes)}, but the runs lie on {shape}. Match them.")
        if array.dtype.kind not in "fiub" and not kinds.get(name):
            raise InputError(f"{file}: '{name}' does not hold numbers.")
        values = array.set_dims(shape | others).to_numpy().reshape(int(np.prod(list(shape.values()))), -1)
        return values.astype(str) if kinds.get(name) else np.where(np.abs(values) > 9e36, np.nan, values.astype(float))

    columns = {name: by_run(given, name, inputs_file)[:, 0] for name in kinds}
    outputs = {}
    for output in campaign.outputs:
        names = names_of(campaign, output)
        if not (present := [name for name in names if name in found]):
            raise _lacks(path, names[0], _names(found))
        if not set(shape) & set(found[present[0]].dims):
            raise InputError(f"{path}: '{present[0]}' does not lie along '{dimensions[0]}', as the inputs do.")
        outputs[output.name] = by_run(found, present[0], path)
    along = None
    if any(values.shape[1] > 1 for values in outputs.values()):
        if campaign.coordinate not in found:
            raise _lacks(path, campaign.coordinate or "coordinate", _names(found))
        along = by_run(found, str(campaign.coordinate), path)
    count = len(next(iter(columns.values())))
    status, purpose = (
        given[name].to_numpy().astype(str) if name in given else [""] * count for name in ("status", "purpose")
    )
    runs = []
    for run in range(count):
        inputs = {name: column[run].item() for name, column in columns.items()}
        if status[run] in ("pending", "withdrawn") or purpose[run] in OUTSIDE:
            continue
        for name in (name for name, value in inputs.items() if value != value):
            raise InputError(f"{inputs_file}, run {run}: '{name}' has no value. Give it one.")
        order = None if along is None else np.argsort(along[run], kind="stable")[: np.isfinite(along[run]).sum()]
        curves: dict[str, Curve] = {
            name: (along[run][order], values[run][order])
            if along is not None and values.shape[1] > 1
            else (None, values[run])
            for name, values in outputs.items()
        }
        runs.append(Run.of(campaign, inputs, curves, f"{path}, run {run}"))
    return runs


def _open(path: Path) -> "xr.Dataset":
    import xarray as xr

    try:
        return xr.load_dataset(path, decode_times=False, decode_timedelta=False)
    except Exception as error:  # Each engine has its own kinds.
        raise InputError(f"{path}: this is not a whole NetCDF file ({str(error).splitlines()[0]}).") from None


def _names(data: "xr.Dataset") -> list[str]:
    return [str(name) for name in data.variables]


def _lacks(path: Path, name: str, known: list[str]) -> InputError:
    return InputError(f"{path}: it has no '{name}'. {suggest(name, known)}".strip())
