"""What the numbers stored in NetCDF and HDF5 stand for, by the attributes of the CF conventions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calibrant.arrays import Array

# What the NetCDF library leaves in an array of each type where nothing was written.
_DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "float32": 9.9692099683868690e36,
    "float64": 9.9692099683868690e36,
}


def unpacked(stored: Array, attributes: Mapping[str, Any], own_fill: Any = None) -> Array:
    """Return stored numbers scaled, and with NaN for each that is a fill value or outside the valid range.

    `own_fill` is one that the file gives other than as an attribute.
    """
    if stored.dtype.kind not in "fiu":
        return stored

    def numbers(value: Any) -> Array:
        array = np.ravel(value if value is not None else [])
        if array.dtype.kind not in "fiu":
            return np.empty(0)
        return array.astype(stored.dtype) if stored.dtype.kind == "f" else array  # It may have more digits.

    fills = [
        attributes.get("_FillValue", _DEFAULT_FILLS.get(stored.dtype.name)),
        attributes.get("missing_value"),
        own_fill,
    ]
    is_absent = np.zeros(stored.shape, dtype=bool)
    for fill in fills:
        is_absent |= np.isin(stored, numbers(fill))

    values = stored
    if str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i":
        values = stored.astype(f"u{stored.dtype.itemsize}")
    scaled = values
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale = np.ravel(attributes.get("scale_factor", 1))[0]
        scaled = values.astype(float) * scale + np.ravel(attributes.get("add_offset", 0))[0]

    ends = numbers(attributes.get("valid_range"))
    for key, end, is_outside in (("valid_min", ends[:1], np.less), ("valid_max", ends[1:], np.greater)):
        for limit in [*numbers(attributes.get(key)), *end]:
            # Many writers give the range of packed numbers as it is once they are scaled.
            is_of_scaled = stored.dtype.kind != "f" and limit.dtype.kind == "f"
            is_absent |= is_outside(scaled if is_of_scaled else values, limit)
    return np.where(is_absent, np.nan, scaled) if is_absent.any() else np.asarray(scaled)
