"""The kernels of the kriging core, as functions of the squared scaled distance s = Σ ((x − x') / ℓ)².

The sum is over the inputs of two points x and x', and ℓ is each input's length scale. Every kernel takes an array of
s, of any shape, and overwrites it: these arrays are the largest that a likelihood touches.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from calibrant.arrays import Array

# No exponent goes below this, because subnormal numbers make every later product crawl.
_LOWEST_EXPONENT = -300.0


class Kernel(NamedTuple):
    """A correlation function k(s), alone and with its slope. Both functions overwrite s."""

    value: Callable[[Array], Array]
    """Returns k(s)."""
    with_slope: Callable[[Array], tuple[Array, Array]]
    """Returns k(s) and −2 dk/ds. The latter, times ((x − x') / ℓ)², is the derivative of k by that input's log ℓ."""


def squared_distances(a: Array, b: Array) -> Array:
    """Return the squared distances (m, n) between the points `a` (m, inputs) and the points `b` (n, inputs)."""
    return np.asarray(cdist(a, b, "sqeuclidean"))


def _matern52(s: Array) -> Array:
    """Overwrite the squared distances s with k = (1 + h + h²/3) exp(−h), where h = √(5 s), and return them."""
    s *= 5.0  # h²
    minus_h = np.sqrt(s)
    np.negative(minus_h, out=minus_h)

    s *= 1 / 3
    s -= minus_h
    s += 1.0  # 1 + h + h²/3
    s *= np.exp(minus_h, out=minus_h)
    return s


def _matern52_with_slope(s: Array) -> tuple[Array, Array]:
    """Return k = (1 + h + h²/3) exp(−h) and −2 dk/ds = 5/3 (1 + h) exp(−h), where h = √(5 s). Overwrites s."""
    s *= 5.0  # h²
    h = np.sqrt(s)
    decay = np.exp(-h)

    slope = h
    slope += 1.0
    slope *= decay  # (1 + h) exp(−h), which k holds too

    s *= decay
    s *= 1 / 3
    s += slope  # k

    slope *= 5 / 3
    return s, slope


def _squared_exponential(s: Array) -> Array:
    """Overwrite the squared distances s with k = exp(−s / 2), and return them."""
    s *= -0.5
    np.maximum(s, _LOWEST_EXPONENT, out=s)
    np.exp(s, out=s)
    return s


def _squared_exponential_with_slope(s: Array) -> tuple[Array, Array]:
    """Return k = exp(−s / 2) and −2 dk/ds, which equals it but is an array of its own. Overwrites s."""
    value = _squared_exponential(s)
    return value, value.copy()


KERNELS = {
    "matern52": Kernel(_matern52, _matern52_with_slope),
    "squared-exponential": Kernel(_squared_exponential, _squared_exponential_with_slope),
}
