"""The array type of the whole package, and indices to thin one by."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def evenly(size: int, most: int) -> Array:
    """At most so many indices below `size`, evenly spread."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)
