"""Correlation functions of the squared scaled distance s = Σ ((x − x') / ℓ)²."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from calibrant.arrays import Array


class Kernel(NamedTuple):
    value: Callable[[Array], Array]
    """k(s). It overwrites s: these arrays are the largest that a likelihood touches."""
    with_slope: Callable[[Array], tuple[Array, Array]]
    """k(s) and −2 dk/ds, which times ((x − x') / ℓ)² is the derivative by log ℓ."""


def squared_distances(a: Array, b: Array) -> Array:
    return np.asarray(cdist(a, b, "sqeuclidean"))


def _matern52(s: Array) -> Array:
    """(1 + h + h²/3) exp(−h), with h = √(5 s)."""
    s *= 5.0
    minus_h = np.sqrt(s)
    np.negative(minus_h, out=minus_h)
    s *= 1 / 3
    s -= minus_h
    s += 1.0
    s *= np.exp(minus_h, out=minus_h)
    return s


def _matern52_with_slope(s: Array) -> tuple[Array, Array]:
    s *= 5.0
    h = np.sqrt(s)
    decay = np.exp(-h)
    h += 1.0
    h *= decay
    s *= decay
    s *= 1 / 3
    s += h
    h *= 5 / 3
    return s, h


def _squared_exponential(s: Array) -> Array:
    """exp(−s / 2)."""
    s *= -0.5
    np.maximum(s, -300.0, out=s)  # Subnormal numbers make every later product crawl.
    np.exp(s, out=s)
    return s


def _squared_exponential_with_slope(s: Array) -> tuple[Array, Array]:
    value = _squared_exponential(s)
    return value, value.copy()


KERNELS = {
    "matern52": Kernel(_matern52, _matern52_with_slope),
    "squared-exponential": Kernel(_squared_exponential, _squared_exponential_with_slope),
}
