"""The array type of the whole package, and small functions of arrays."""

from collections.abc import Iterator
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
_Items = TypeVar("_Items", bound="list[Any] | Array")


def even_indices(size: int, most: int) -> Array:
    """Return `most` indices that are evenly spread from 0 to `size - 1`, or all of them if there are fewer."""
    count = min(size, most)
    return np.linspace(0, size - 1, count).round().astype(int)


def thinned(items: _Items, most: int) -> _Items:
    """Return every n-th item of a list or an array, from the first, with the smallest n that leaves at most `most`."""
    step = (len(items) + most - 1) // most  # The quotient, rounded up.
    return cast(_Items, items[:: max(1, step)])


def batches(count: int, size: int) -> Iterator[slice]:
    """Yield slices that cut `count` rows into batches of `size`, and of at least one."""
    size = max(size, 1)
    for start in range(0, count, size):
        yield slice(start, start + size)


def square_root(covariances: Array) -> Array:
    """Return a matrix S with S Sᵀ = C for each covariance C in `covariances` (…, n, n).

    Rounding may have left C slightly indefinite, so S comes from its eigenvectors, with negative eigenvalues as zero.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    sds = np.sqrt(np.maximum(eigenvalues, 0))
    return np.asarray(eigenvectors * sds[..., None, :])
