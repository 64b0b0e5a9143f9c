"""Result files in NetCDF."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.outputs import RunFailure

# The NetCDF library's own fill value, which floats hold where they were never written.
_FILL_VALUE = 9.9692099683868690e36


def load(path: Path) -> Mapping[str, Any]:
    """Return the variables of a NetCDF file that are single numbers or curves, by name."""
    import xarray as xr

    arrays = {}
    try:
        with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
            for name, variable in dataset.variables.items():
                long_dimensions = [size for size in variable.shape if size > 1]
                if len(long_dimensions) <= 1:
                    arrays[str(name)] = variable.to_numpy().squeeze()
    except Exception as error:  # Each engine has its own kinds of error.
        raise RunFailure(f"{path}: not a whole NetCDF file ({str(error).splitlines()[0]})") from None
    return {name: _unwritten_as_nan(array) for name, array in arrays.items()}


def _unwritten_as_nan(array: Array) -> Array:
    """Return the array with NaN in place of the fill value, so that a value that was never written fails the run."""
    if array.dtype.kind != "f":
        return array
    return np.where(np.isclose(array, _FILL_VALUE), np.nan, array)
