"""Reading one of a store's groups of results as an xarray dataset."""

import xarray as xr

from calibrant.errors import DamagedError
from calibrant.store.layout import Layout
from calibrant.store.metadata import RUNS, require_whole_results
from calibrant.store.results import PARTS
from calibrant.store.zarr_io import SyncedStore, quiet_zarr, safe_name


def read_group(layout: Layout, name: str) -> xr.Dataset:
    """Return a group whole, with a variable for each output, under the user's own names.

    Raises `DamagedError` if a file is missing or fails its checksum.
    """
    if name != RUNS:
        require_whole_results(layout, name)

    folder = layout.root / name
    try:
        # A path would be taken for an address, in which "::" and the like mean something.
        with quiet_zarr():
            data: xr.Dataset = xr.open_zarr(SyncedStore(folder, read_only=True), chunks=None, consolidated=False).load()
    except (ValueError, RuntimeError, FileNotFoundError) as error:
        first_sentence = str(error).split(".")[0]
        raise DamagedError(f"{folder} is damaged ({first_sentence}). `calibrant resume` writes it again.") from None
    data = _unstacked(data)

    # A name that a path cannot hold is stored in another form, with the original as an attribute.
    originals = {stored: array.attrs.pop("name", stored) for stored, array in data.data_vars.items()}
    return data.rename({stored: original for stored, original in originals.items() if stored != original})


def _unstacked(data: xr.Dataset) -> xr.Dataset:
    """Return a dataset in which the arrays that join many outputs are replaced by the variables that they hold."""
    stacked = {name: array for name, array in data.variables.items() if PARTS in array.attrs}
    if not stacked:
        return data

    variables = {}
    for array in stacked.values():
        for name, part in array.attrs[PARTS].items():
            dimensions = (*array.dims[:-1], safe_name(part["dimension"]))
            values = array.to_numpy()[..., part["start"] : part["stop"]]
            variables[safe_name(name)] = (dimensions, values, {"name": name, **part["attributes"]})
    return xr.decode_cf(data.drop_vars(stacked).assign(variables))  # Decoding makes coordinates of the labels.
