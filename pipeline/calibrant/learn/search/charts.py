"""The coordinates in which the search may model the outputs around a parameter set.

Whatever its prior, a parameter may act on the outputs through its value or through its logarithm. A model on the right
scale holds much further, so each is tried.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from calibrant.arrays import Array
from calibrant.model.priors.prior import Prior

Chart = Callable[[Array], Array]
"""A map from the sampler's points (rows, parameters) to their offsets from a centre, in trust-region radii."""

_FARTHEST = 1e6
_SMALLEST_RATIO = 1e-12


def charts_around(prior: Prior, centre: Array, radius: float, neighbours: Array) -> list[Chart]:
    """Return the chart of the sampler's own coordinates, then those of the values and of the logarithms if they differ.

    All put some `neighbours` of the centre at about the same distance.
    """
    is_logarithmic = np.array([axis.is_logarithmic for axis in prior.axes])
    has_logarithm = prior.keeps_sign & (prior.values(centre[None])[0] != 0)
    choices_of_logarithms = []
    if is_logarithmic.any():
        choices_of_logarithms.append(np.zeros_like(has_logarithm))
    if (has_logarithm & ~is_logarithmic).any():
        choices_of_logarithms.append(has_logarithm)

    charts: list[Chart] = [lambda points: (points - centre) / radius]
    distances = np.linalg.norm(neighbours - centre, axis=1)
    for logarithmic in choices_of_logarithms:
        offsets = _offsets(prior, centre, logarithmic, 1.0, neighbours)
        magnification = float(np.median(np.linalg.norm(offsets, axis=1) / distances))
        charts.append(partial(_offsets, prior, centre, logarithmic, magnification * radius))
    return charts


def in_units(chart: Chart, units: Array, neighbours: Array) -> Chart:
    """Return a chart with each parameter in its own unit, which leaves some `neighbours` about as far away."""
    offsets = chart(neighbours)
    factors = np.median(np.linalg.norm(offsets, axis=1) / np.linalg.norm(offsets / units, axis=1)) / units
    return lambda points: chart(points) * factors


def _offsets(prior: Prior, centre: Array, logarithmic: Array, unit: float, points: Array) -> Array:
    """Return the offsets of the values or of their logarithms, scaled to be the sampler's own near the centre."""
    values = prior.values(points)
    at_centre = prior.values(centre[None])[0]
    with np.errstate(all="ignore"):
        of_logarithms = at_centre * np.log(np.maximum(values / at_centre, _SMALLEST_RATIO))
    offsets = np.where(logarithmic, of_logarithms, values - at_centre) / prior.slopes(centre)
    return np.asarray(np.clip(offsets / unit, -_FARTHEST, _FARTHEST))
