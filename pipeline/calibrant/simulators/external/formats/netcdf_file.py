"""Result files in NetCDF."""

from functools import partial
from pathlib import Path

from calibrant.simulators.external.formats.conventions import unpacked
from calibrant.simulators.external.formats.variables import Variable, Variables, failing_if_damaged


def load(path: Path) -> Variables:
    """Return the variables of a NetCDF file by name, with their dimensions and units."""
    import xarray as xr

    opened = partial(xr.open_dataset, path, decode_times=False, decode_timedelta=False, mask_and_scale=False)

    def read(name: str) -> Variable:
        with failing_if_damaged(path, "NetCDF file"), opened() as dataset:
            variable = dataset.variables[name]
            dimensions = tuple(map(str, variable.dims))
            unit = str(variable.attrs.get("units", ""))
            calendar = str(variable.attrs.get("calendar", "standard"))
            return Variable(unpacked(variable.to_numpy(), variable.attrs), dimensions, unit, calendar)

    with failing_if_damaged(path, "NetCDF file"), opened() as dataset:
        return Variables([str(name) for name in dataset.variables], read)
