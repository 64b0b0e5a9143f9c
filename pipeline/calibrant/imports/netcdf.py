"""Reading runs from a NetCDF file, or from one of inputs and one of outputs.

The inputs lie along one dimension of runs, or along several that form a full grid of runs. Scalar outputs lie along the
same, and curves along those and one more. A *point* is one value along a curve.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.errors import InputError
from calibrant.imports.run import RawOutput, Run, inputs_in_file, missing_variable, names_in_file
from calibrant.store.ledger import UNCOUNTED_PURPOSES

if TYPE_CHECKING:
    import xarray as xr

# NetCDF fills floats that were never written with 9.97e36, and a file need not declare that.
_FILL_VALUES_ABOVE = 9e36


@dataclass(frozen=True)
class _File:
    """A NetCDF file, held in memory."""

    path: Path
    data: "xr.Dataset"

    @classmethod
    def read(cls, path: Path) -> "_File":
        """Read a file, and leave its times as the numbers that they are stored as."""
        import xarray as xr

        try:
            return cls(path, xr.load_dataset(path, decode_times=False, decode_timedelta=False))
        except Exception as error:  # Each of xarray's engines has its own kinds.
            raise InputError(f"{path}: this is not a whole NetCDF file ({str(error).splitlines()[0]}).") from None

    def has(self, name: str | None) -> bool:
        return name in self.data

    def error_for_missing(self, name: str) -> InputError:
        return missing_variable(self.path, name, [str(variable) for variable in self.data.variables])

    def by_run(self, name: str, run_sizes: Mapping[str, int], is_text: bool = False) -> Array:
        """Return a variable as an array (runs, points), with one point unless it is a curve, and NaN where missing.

        `run_sizes` holds the size of each dimension of the runs. The variable is repeated along those that it lacks.
        """
        variable = self.data[name].variable
        sizes = {str(dimension): size for dimension, size in variable.sizes.items()}
        point_sizes = {dimension: size for dimension, size in sizes.items() if dimension not in run_sizes}
        matches_runs = all(sizes.get(dimension, size) == size for dimension, size in run_sizes.items())
        if len(point_sizes) > 1 or not matches_runs:
            raise InputError(f"{self.path}: '{name}' lies on {sizes}, but the runs lie on {run_sizes}. Match them.")
        if variable.dtype.kind not in "fiub" and not is_text:
            raise InputError(f"{self.path}: '{name}' does not hold numbers.")

        run_count = int(np.prod(list(run_sizes.values())))
        broadcast = variable.set_dims({**run_sizes, **point_sizes})
        values = broadcast.to_numpy().reshape(run_count, -1)
        if is_text:
            return np.asarray(values.astype(str))
        return np.where(np.abs(values) > _FILL_VALUES_ABOVE, np.nan, values.astype(float))

    def labels(self, name: str, run_count: int) -> Array:
        """Return an optional variable with a word for each run, or empty words if the file lacks it."""
        if not self.has(name):
            return np.full(run_count, "")
        return self.data[name].to_numpy().astype(str)


def read_runs(campaign: Campaign, inputs_path: Path, outputs_path: Path | None) -> list[Run]:
    """Return the runs in a NetCDF file, whose outputs may lie in a second one.

    A file from `calibrant export` also has each run's `status` and `purpose`. Its runs that are pending or withdrawn,
    or lie outside the budget, are left out.
    """
    inputs_file = _File.read(inputs_path)
    outputs_file = inputs_file if outputs_path is None else _File.read(outputs_path)

    is_text = inputs_in_file(campaign, inputs_file.has, inputs_file.error_for_missing)
    run_sizes = {}
    for name in is_text:
        for dimension, size in inputs_file.data[name].sizes.items():
            run_sizes[str(dimension)] = size

    input_columns = {name: inputs_file.by_run(name, run_sizes, is_text[name])[:, 0] for name in is_text}
    outputs = _read_outputs(campaign, outputs_file, run_sizes)
    coordinates = None
    if any(values.shape[1] > 1 for values in outputs.values()):
        coordinates = _read_coordinates(campaign, outputs_file, run_sizes)

    run_count = len(next(iter(input_columns.values())))
    statuses = inputs_file.labels("status", run_count)
    purposes = inputs_file.labels("purpose", run_count)

    runs = []
    for index in range(run_count):
        if statuses[index] in ("pending", "withdrawn") or purposes[index] in UNCOUNTED_PURPOSES:
            continue

        inputs = {name: column[index].item() for name, column in input_columns.items()}
        for name, value in inputs.items():
            if not is_text[name] and np.isnan(value):
                raise InputError(f"{inputs_path}, run {index}: '{name}' has no value. Give it one.")

        raw_outputs = _outputs_of_run(index, outputs, coordinates)
        runs.append(Run.of(campaign, inputs, raw_outputs, f"{outputs_file.path}, run {index}"))
    return runs


def _read_outputs(campaign: Campaign, file: _File, run_sizes: Mapping[str, int]) -> dict[str, Array]:
    """Return each of the campaign's outputs as an array (runs, points)."""
    run_dimensions = list(run_sizes)
    outputs = {}
    for output in campaign.outputs:
        names = [name for name in names_in_file(campaign, output) if file.has(name)]
        if not names:
            raise file.error_for_missing(output.name)

        name = names[0]
        if set(run_dimensions).isdisjoint(file.data[name].dims):
            raise InputError(f"{file.path}: '{name}' does not lie along '{run_dimensions[0]}', as the inputs do.")
        outputs[output.name] = file.by_run(name, run_sizes)
    return outputs


def _read_coordinates(campaign: Campaign, file: _File, run_sizes: Mapping[str, int]) -> Array:
    """Return the coordinate of the curves as an array (runs, points). Runs may share one, or each have their own."""
    if not file.has(campaign.coordinate):
        raise file.error_for_missing(campaign.coordinate or "coordinate")
    return file.by_run(str(campaign.coordinate), run_sizes)


def _outputs_of_run(index: int, outputs: Mapping[str, Array], coordinates: Array | None) -> dict[str, RawOutput]:
    """Return one run's outputs from the arrays (runs, points) of all, its curves in the order of the coordinate."""
    if coordinates is None:
        return {name: RawOutput(None, values[index]) for name, values in outputs.items()}

    # A shorter run's coordinate is padded with NaN, which is sorted to the end and cut off.
    coordinate = coordinates[index]
    point_count = np.isfinite(coordinate).sum()
    order = np.argsort(coordinate, kind="stable")[:point_count]

    raw_outputs = {}
    for name, values in outputs.items():
        if values.shape[1] > 1:
            raw_outputs[name] = RawOutput(coordinate[order], values[index][order])
        else:
            raw_outputs[name] = RawOutput(None, values[index])
    return raw_outputs
