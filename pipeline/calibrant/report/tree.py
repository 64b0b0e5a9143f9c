"""A whole store as an xarray tree that can be saved as NetCDF."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr


class ResultTree(xr.DataTree):
    """A tree whose attributes may be dicts, as the store's are. NetCDF has none such, so it gets them as JSON."""

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """Write the tree as `xarray.DataTree.to_netcdf` does."""
        groups = {path: _for_netcdf(data) for path, data in self.to_dict().items()}
        return xr.DataTree.from_dict(groups).to_netcdf(*arguments, **options)


def _for_netcdf(data: xr.Dataset) -> xr.Dataset:
    """Return a copy of a dataset without Zarr's encodings, and with attributes and texts that NetCDF can hold."""
    data = data.drop_encoding()
    texts = {name: variable.astype(object) for name, variable in data.variables.items() if variable.dtype.kind == "T"}
    data = data.assign(texts).copy()
    data.attrs = _plain_attributes(data.attrs)
    for variable in data.variables.values():
        variable.attrs = _plain_attributes(variable.attrs)
    return data


def _plain_attributes(attributes: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    def is_plain(value: Any) -> bool:
        items = value if isinstance(value, list) else [value]
        return not any(item is None or isinstance(item, bool | dict | list) for item in items)

    return {name: value if is_plain(value) else json.dumps(value) for name, value in attributes.items()}
