"""Result files in HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from calibrant.simulators.external.formats import netcdf_file
from calibrant.simulators.external.formats.conventions import unpacked
from calibrant.simulators.external.formats.variables import Variable, Variables, failing_if_damaged


def load(path: Path) -> Variables:
    """Return a file's datasets under paths like "probes/T". Each field of a compound dataset is one step further."""
    import h5py

    places: dict[str, tuple[str, str | None]] = {}  # For each name, its dataset and any field in that.

    def note(name: str, _: Any) -> None:
        item = file.get(name)  # None for a link that leads nowhere.
        if isinstance(item, h5py.Group) and not isinstance(file.get(name, getlink=True), h5py.HardLink):
            item.visititems(lambda member, _: note(f"{name}/{member}", None))
        if isinstance(item, h5py.Dataset):
            for field in item.dtype.names or ():
                places[f"{name}/{field}"] = name, field
            if not item.dtype.names:
                places[name] = name, None

    def read(name: str) -> Variable:
        dataset_name, field = places[name]
        with failing_if_damaged(path, "HDF5 file"), h5py.File(path, "r", locking=False) as file:
            dataset = file[dataset_name]
            values = np.asarray(dataset[field] if field else dataset[()])
            dimensions = _dimensions(dataset) if values.shape == dataset.shape else None
            unit = _text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))
            calendar = _text(dataset.attrs.get("calendar", "standard"))
            if "MATLAB_class" in dataset.attrs:  # It stores the axes in reverse, and a vector as a matrix.
                values = values.T.squeeze()
                dimensions = None
            own_fill = dataset.fillvalue if not field and values.dtype.kind in "fiu" and dataset.fillvalue else None
            return Variable(unpacked(values, dataset.attrs, own_fill), dimensions, unit, calendar)

    with failing_if_damaged(path, "HDF5 file"), h5py.File(path, "r", locking=False) as file:
        is_netcdf = "_NCProperties" in file.attrs
        file.visititems_links(note)
    if is_netcdf and not any("/" in name for name in places):  # That reader knows all its conventions.
        return netcdf_file.load(path)
    return Variables(list(places), read)


def _text(attribute: Any) -> str:
    """Return the text of an attribute, which may be bytes or an array of one text; or "" if it holds several."""
    entries = np.ravel(attribute).tolist()
    if len(entries) != 1:
        return ""
    return entries[0].decode(errors="replace") if isinstance(entries[0], bytes) else str(entries[0])


def _dimensions(dataset: Any) -> tuple[str, ...] | None:
    """Return the names of a dataset's axes, from its scales or labels, or None unless each has one."""
    names = [axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in dataset.dims]
    return tuple(names) if names and all(names) else None
