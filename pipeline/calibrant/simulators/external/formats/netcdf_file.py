"""Result files in NetCDF."""

from functools import partial
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.external.formats.variables import Variable, Variables, failing_if_damaged

# The NetCDF library's own fill value, which floats hold where they were never written.
_FILL_VALUE = 9.9692099683868690e36


def load(path: Path) -> Variables:
    """Return the variables of a NetCDF file by name, with their dimensions and units."""
    import xarray as xr

    opened = partial(xr.open_dataset, path, decode_times=False, decode_timedelta=False)

    def read(name: str) -> Variable:
        with failing_if_damaged(path, "NetCDF file"), opened() as dataset:
            variable = dataset.variables[name]
            dimensions = tuple(map(str, variable.dims))
            unit = str(variable.attrs.get("units", ""))
            calendar = str(variable.attrs.get("calendar", "standard"))
            return Variable(unwritten_as_nan(variable.to_numpy()), dimensions, unit, calendar)

    with failing_if_damaged(path, "NetCDF file"), opened() as dataset:
        return Variables([str(name) for name in dataset.variables], read)


def unwritten_as_nan(array: Array) -> Array:
    """Return the array with NaN in place of the fill value, so that a value that was never written fails the run."""
    if array.dtype.kind != "f":
        return array
    return np.where(np.isclose(array, _FILL_VALUE), np.nan, array)
