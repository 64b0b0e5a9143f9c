"""Reading runs from a NetCDF file, or from one of inputs and one of outputs.

The inputs lie along one dimension of runs, or along several that form a full grid of runs. Scalar outputs lie along the
same, curves along those and one more, and fields along those and their coordinates'. A *point* is one value of either.
"""

import gc
import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.run import Run, inputs_in_file, missing_variable, names_in_file, require_origin
from calibrant.io.tables.dates import datetimes_since, days_from
from calibrant.io.tables.form import Form
from calibrant.io.tables.units import StatedUnit, in_stated_unit
from calibrant.simulators.external.formats.conventions import unpacked
from calibrant.store.ledger import UNCOUNTED_PURPOSES

if TYPE_CHECKING:
    import xarray as xr


Sizes = Mapping[str, int]
"""The size of each of some dimensions."""


@dataclass(frozen=True)
class _File:
    """A NetCDF file, held in memory."""

    path: Path
    data: "xr.Dataset"
    form: Form

    @classmethod
    def read(cls, path: Path, form: Form) -> "_File":
        """Read a file, and leave its times as the numbers that they are stored as."""
        file = cls(path, _load(path), form)
        for name, in_file in form.columns.items():
            if in_file not in file.data.variables:
                raise file.error_for_missing(str(in_file))
            file.data[name] = file.data[in_file].variable.to_base_variable()
        return file

    def has(self, name: str | None) -> bool:
        return name in self.data

    def error_for_missing(self, name: str) -> InputError:
        return missing_variable(self.path, name, [str(variable) for variable in self.data.variables])

    def point_sizes(self, names: Iterable[str], run_sizes: Sizes) -> dict[str, int]:
        """Return the size of each dimension that some variables have besides those of the runs."""
        sizes = {str(dimension): size for name in names for dimension, size in self.data[name].sizes.items()}
        return {dimension: size for dimension, size in sizes.items() if dimension not in run_sizes}

    def by_run(self, name: str, run_sizes: Sizes, point_sizes: Sizes, is_text: bool = False) -> Array:
        """Return a variable as an array (runs, points), with one point if it is a scalar, and NaN where missing.

        The sizes are those of the dimensions of the runs and of the points. It is repeated along those that it lacks.
        """
        variable = self.data[name].variable
        sizes = {str(dimension): size for dimension, size in variable.sizes.items()}
        own_point_sizes = self.point_sizes([name], run_sizes)
        if math.prod(own_point_sizes.values()) == 1:
            point_sizes = own_point_sizes
        elif len(own_point_sizes) == len(point_sizes) == 1 and {*own_point_sizes.values()} == {*point_sizes.values()}:
            point_sizes = own_point_sizes  # One dimension under two names.
        matches_runs = all(sizes.get(dimension, size) == size for dimension, size in run_sizes.items())
        if not own_point_sizes.keys() <= point_sizes.keys() or not matches_runs:
            raise InputError(f"{self.path}: '{name}' lies on {sizes}, but the runs lie on {run_sizes}. Match them.")
        if variable.dtype.kind not in "fiub" and not is_text:
            raise InputError(f"{self.path}: '{name}' does not hold numbers.")

        variable = variable.copy(data=unpacked(variable.to_numpy(), variable.attrs))
        broadcast = variable.set_dims({**run_sizes, **point_sizes})
        values = broadcast.to_numpy().reshape(math.prod(run_sizes.values()), -1)
        if is_text:
            return np.asarray(values.astype(str))
        return np.asarray(values.astype(float))

    def in_unit(self, name: str, values: Array, campaign: Campaign, campaign_name: str) -> Array:
        """Return a variable's values in the campaign's unit, with dates as days. Raises `InputError` if they differ."""
        attributes = self.data[name].attrs
        unit = self.form.units.get(campaign_name) or str(attributes.get("units", ""))
        frame = campaign.frame
        if frame.origin and campaign_name == frame.dated and " since " in unit:
            try:
                datetimes = datetimes_since(values, unit, str(attributes.get("calendar", "standard")))
            except ValueError as error:
                raise InputError(f"{self.path}: '{name}' {error}.") from None
            return days_from(frame.origin, datetimes)
        if campaign_name == frame.dated:
            require_origin(campaign, self.path)
        own = StatedUnit(unit, str(self.path))
        return in_stated_unit(values, campaign_name, own, campaign.units.get(campaign_name), self.form.convert)

    def labels(self, name: str, run_sizes: Sizes) -> Array:
        """Return an optional variable with a word for each run, or empty words if the file has none such."""
        if not self.has(name) or self.point_sizes([name], run_sizes):
            return np.full(math.prod(run_sizes.values()), "")
        return self.by_run(name, run_sizes, {}, is_text=True)[:, 0]


def _load(path: Path) -> "xr.Dataset":
    """Return all that a file holds, or raise `InputError` if it is damaged."""
    import xarray as xr

    # h5netcdf prints a traceback when it discards a file that it could only half open.
    usual_hook = sys.unraisablehook
    sys.unraisablehook = lambda _: None
    try:
        try:
            return xr.load_dataset(path, decode_times=False, decode_timedelta=False, mask_and_scale=False)
        except Exception as error:  # Each of xarray's engines has its own kinds.
            reason = str(error).partition("\n")[0]
        gc.collect()
    finally:
        sys.unraisablehook = usual_hook
    raise InputError(f"{path}: this is not a whole NetCDF file ({reason}).")


def read_runs(campaign: Campaign, inputs_path: Path, outputs_path: Path | None) -> list[Run]:
    """Return the runs in a NetCDF file, whose outputs may lie in a second one.

    A file from `calibrant export` also has each run's `status` and `purpose`. Its runs that are pending or withdrawn,
    or lie outside the budget, are left out.
    """
    inputs_file, outputs_file = _read_files(campaign, inputs_path, outputs_path)
    is_text = inputs_in_file(campaign, inputs_file.has, inputs_file.error_for_missing)
    run_sizes = inputs_file.point_sizes(is_text, {})
    if not all(run_sizes.values()):
        raise InputError(f"{inputs_path}: it has no run. Add some.")

    input_columns = {}
    for name in is_text:
        values = inputs_file.by_run(name, run_sizes, {}, is_text[name])[:, 0]
        input_columns[name] = values if is_text[name] else inputs_file.in_unit(name, values, campaign, name)
    coordinates, outputs = _read_outputs(campaign, outputs_file, run_sizes)
    statuses = inputs_file.labels("status", run_sizes)
    purposes = inputs_file.labels("purpose", run_sizes)

    runs = []
    for index, (status, purpose) in enumerate(zip(statuses, purposes, strict=True)):
        if status in ("pending", "withdrawn") or purpose in UNCOUNTED_PURPOSES:
            continue

        inputs = {name: column[index].item() for name, column in input_columns.items()}
        for name, value in inputs.items():
            if not is_text[name] and np.isnan(value):
                raise InputError(f"{inputs_path}, run {index}: '{name}' has no value. Give it one.")

        place = f"{outputs_file.path}, run {index}"
        if status == "failed":
            runs.append(Run(inputs, reason=f"its table says that it failed\n{place}"))
            continue
        where = {name: values[index] for name, values in coordinates.items()}
        by_point = {name: values[index] for name, values in outputs.items()}
        runs.append(Run.of_points(campaign, inputs, where, by_point, place))
    return runs


def _read_files(campaign: Campaign, inputs_path: Path, outputs_path: Path | None) -> tuple[_File, _File]:
    """Return the file of inputs and the file of outputs, which may be the same."""
    table = campaign.table
    assert table is not None
    if outputs_path is None:
        file = _File.read(inputs_path, table.form)
        return file, file
    inputs_form = table.form.without([*campaign.output_columns, *campaign.frame.names])
    outputs_form = table.outputs_form.without(campaign.input_names)
    return _File.read(inputs_path, inputs_form), _File.read(outputs_path, outputs_form)


def _read_outputs(campaign: Campaign, file: _File, run_sizes: Sizes) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the coordinates, if there are curves, and the campaign's outputs. Each is an array (runs, points).

    Runs may share their coordinates, or each have their own.
    """
    names = {}
    for output in campaign.data.outputs:
        name = next((name for name in names_in_file(campaign, output) if file.has(name)), None)
        if name is None:
            raise file.error_for_missing(output.name)
        if run_sizes and run_sizes.keys().isdisjoint(file.data[name].dims):
            raise InputError(f"{file.path}: '{name}' does not lie along '{next(iter(run_sizes))}', as the inputs do.")
        names[output.name] = name

    has_curves = any(size != 1 for size in file.point_sizes(names.values(), run_sizes).values())
    coordinate_names = list(campaign.frame.names or ["coordinate"]) if has_curves else []
    for name in coordinate_names:
        if not file.has(name):
            raise file.error_for_missing(name)
    point_sizes = file.point_sizes(coordinate_names, run_sizes)
    if not all(point_sizes.values()) or (len(point_sizes) > 1 and campaign.frame.places is None):
        raise InputError(f"{file.path}: '{coordinate_names[0]}' lies on {point_sizes}. Give each run one row of it.")

    def read(name: str, campaign_name: str) -> Array:
        values = file.in_unit(name, file.by_run(name, run_sizes, point_sizes), campaign, campaign_name)
        if campaign.frame.places is None:
            return values
        return np.broadcast_to(values, (len(values), math.prod(point_sizes.values())))

    coordinates = {name: read(name, name) for name in coordinate_names}
    return coordinates, {campaign_name: read(name, campaign_name) for campaign_name, name in names.items()}
