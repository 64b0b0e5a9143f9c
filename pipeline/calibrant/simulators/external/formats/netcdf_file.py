"""Result files in NetCDF."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.external.formats.variables import Variable, Variables
from calibrant.simulators.outputs import RunFailure

# The NetCDF library's own fill value, which floats hold where they were never written.
_FILL_VALUE = 9.9692099683868690e36


def load(path: Path) -> Variables:
    """Return the variables of a NetCDF file by name, with their dimensions and units."""

    def read(name: str) -> Variable:
        with _opened(path) as dataset:
            variable = dataset.variables[name]
            dimensions = tuple(map(str, variable.dims))
            unit = str(variable.attrs.get("units", ""))
            calendar = str(variable.attrs.get("calendar", "standard"))
            return Variable(unwritten_as_nan(variable.to_numpy()), dimensions, unit, calendar)

    with _opened(path) as dataset:
        return Variables([str(name) for name in dataset.variables], read)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import xarray as xr

    try:
        with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
            yield dataset
    except Exception as error:  # Each engine has its own kinds of error.
        reason = str(error).partition("\n")[0]
        raise RunFailure(f"{path}: not a whole NetCDF file ({reason})") from None


def unwritten_as_nan(array: Array) -> Array:
    """Return the array with NaN in place of the fill value, so that a value that was never written fails the run."""
    if array.dtype.kind != "f":
        return array
    return np.where(np.isclose(array, _FILL_VALUE), np.nan, array)
