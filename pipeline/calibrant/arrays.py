"""The array type of the whole package, and ways to thin one."""

from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
_Items = TypeVar("_Items", bound="list[Any] | Array")


def evenly(size: int, most: int) -> Array:
    """At most so many indices below `size`, evenly spread."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def thinned(items: _Items, most: int) -> _Items:
    """Every so many of a list or an array, so that at most `most` are left."""
    return cast(_Items, items[:: max(1, -(-len(items) // most))])
