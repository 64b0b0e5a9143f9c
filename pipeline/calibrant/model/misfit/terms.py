"""The normal errors that an allowance may add, and the places at which they are wanted."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.kernels import squared_distances
from calibrant.model.errors.solvers.covariance import correlation


class Kind(StrEnum):
    """What a term stands for, in the words of the summary."""

    STATED = "stated"
    """The noise that the campaign states. Its size is a factor on that."""
    NOISE = "noise"
    GROWING_NOISE = "growing_noise"
    OUTLIER = "outliers"
    DRIFT = "drift"
    """A Gaussian process along the coordinate, anew in each experiment."""
    SHARED = "shared_discrepancy"
    """A Gaussian process over the coordinate and the controls."""
    DECLARED = "declared"
    """Likewise, with the form that the campaign gives its `discrepancy`."""
    SPECIMENS = "specimens"
    """A parameter's own value in each experiment, which may follow the controls. Its size is their sd, in the sampler's
    coordinates."""


PROCESSES = (Kind.DRIFT, Kind.SHARED, Kind.DECLARED)
INDEPENDENT = (Kind.NOISE, Kind.GROWING_NOISE, Kind.OUTLIER)


@dataclass(frozen=True)
class Pattern:
    """All of a term but its size."""

    kind: str
    kernel: str = ""
    lengths: tuple[float, ...] = ()
    """A process's correlation length along each coordinate."""
    control_lengths: tuple[float, ...] | None = None
    """And along each control. Two different texts are 1 apart. None if each experiment has its own."""
    zero: float | None = None
    """If given, the term is proportional to the simulated value's distance from this."""
    proportional_to: tuple[str, ...] = ()
    """The coordinates and controls whose values multiply it."""
    warp: tuple[float, float] | None = None
    """If given, a start and a distance. Well beyond that distance, `lengths` are of the logarithm of the distance."""
    index: int = -1
    """An outlier's position among the measured values, or a parameter's among the parameters."""


class Term(NamedTuple):
    output: str
    """Empty for specimens, which bear on all outputs."""
    pattern: Pattern
    size: float
    """About its root mean square over the measured values."""


Component = tuple[Term, ...]


Controls = Mapping[str, float | str]


class Place(NamedTuple):
    """Some points of an output in one experiment."""

    controls: Controls
    coordinates: Array
    """(points, coordinates)"""
    simulated: Array
    """The simulator's typical values there: (points,)."""
    experiment: int = -1
    """Its index, or −1 for a new one."""


def correlation_along(pattern: Pattern, first: Array, second: Array) -> Array:
    """Return a process's correlation between two sets of coordinates (points, coordinates) in one experiment."""
    lengths = np.array(pattern.lengths)
    if pattern.warp:
        start, distance = pattern.warp
        first = np.arcsinh((first - start) / distance)
        second = np.arcsinh((second - start) / distance)
    return correlation(pattern.kernel, squared_distances(first / lengths, second / lengths))


def correlation_across(pattern: Pattern, first: Array, second: Array) -> Array:
    """Return a shared term's correlation between two sets of controls (settings, controls), which may be text."""
    assert pattern.control_lengths is not None
    kernel = pattern.kernel if pattern.kind == Kind.DECLARED else "matern52"
    product = np.ones((len(first), len(second)))
    for index, length in enumerate(pattern.control_lengths):
        if isinstance(first[0, index], str):
            distances = first[:, [index]] != second[:, index]
        else:
            distances = first[:, [index]] - second[:, index]
        product *= correlation(kernel, (distances.astype(float) / length) ** 2)
    return product
