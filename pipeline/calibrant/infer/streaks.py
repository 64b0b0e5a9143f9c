"""Finding *streaks* in an output's residuals: stretches in which neighbours are alike.

A pattern's *gain* is about the log-likelihood that allowing for it would win, as in `patterns.py`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Measured

FALSE_ALARMS = 1e-4
"""The chance that one test blames a right model. A larger one would catch slighter misfits, with more false alarms."""
# Long curves show the faintest streaks. Below this correlation they would widen the intervals by under a quarter.
_HARMLESS_CORRELATION = 0.2
# Likewise for a slow drift, which widens them by about its factor.
_HARMLESS_DRIFT = 1.25
_STRETCH_LENGTHS = (8, 32, 128, 512)
_FEWEST_STRETCHES = 5


class Streaks(NamedTuple):
    gain: float
    correlation: float
    """That of neighbours."""


class SlowDrift(NamedTuple):
    gain: float
    length: int
    """The number of values in the stretches that show it best."""
    factor: float
    """How many times too large the residuals' sums over those stretches are."""


def find_streaks(data: Data, measured: Measured, residuals: Array) -> Streaks | None:
    """Return the highest correlation of neighbouring residuals in any ordering, if it is harmful and significant.

    For independent residuals, that correlation times the root of the number of pairs is about standard normal.
    """
    by_ordering = []
    for position, curve in _orderings(data, measured):
        by_ordering.append(_neighbour_correlation(residuals, position, curve))
    correlation, pair_count = max(by_ordering, default=(0.0, 0))

    if correlation > _HARMLESS_CORRELATION and correlation * np.sqrt(pair_count) > -special.ndtri(FALSE_ALARMS):
        return Streaks(-pair_count / 2 * float(np.log(max(1 - correlation**2, 1e-300))), correlation)
    return None


def find_slow_drift(measured: Measured, residuals: Array) -> SlowDrift | None:
    """Return a drift that is too slow for neighbours to show, if it is harmful and significant.

    Noise on top of a drift shortens a fitted correlation length, and leaves such a drift behind. For independent
    residuals of unit variance, the sum over a stretch of n has the variance n.
    """
    assert measured.coordinate is not None
    ordered = residuals[np.lexsort((measured.coordinate, measured.experiment))] / np.sqrt(np.mean(residuals**2))

    drifts = []
    for length in _STRETCH_LENGTHS:
        count = len(ordered) // length
        if count < _FEWEST_STRETCHES:
            break
        sums = ordered[: count * length].reshape(count, length).sum(axis=1)
        variance = float(np.mean(sums**2)) / length
        if variance > _HARMLESS_DRIFT**2 and count * variance > special.chdtri(count, FALSE_ALARMS):
            drifts.append(SlowDrift(count / 2 * (variance - 1 - float(np.log(variance))), length, variance**0.5))
    return max(drifts, default=None)


def _orderings(data: Data, measured: Measured) -> Iterator[tuple[Array, Array]]:
    """Yield each way to line up an output's measured values, as each value's position and the curve that it lies on.

    Curves lie along their coordinate, one for each experiment, unless neighbours on it are none in any real sense.
    Scalars form a single curve along each numeric control.
    """
    if measured.coordinate is not None:
        if measured.noise.is_ordered:
            yield measured.coordinate, measured.experiment
        return

    for control in data.controls:
        if not control.is_text:
            by_experiment = np.array([experiment.controls[control.name] for experiment in data.experiments])
            position = by_experiment[measured.experiment]
            yield position, np.zeros(len(position))


def _neighbour_correlation(residuals: Array, position: Array, curve: Array) -> tuple[float, int]:
    """Return the correlation about zero of residuals that are neighbours on a curve, and the number of such pairs."""
    order = np.lexsort((position, curve))
    ordered = residuals[order]
    on_same_curve = np.diff(curve[order]) == 0
    earlier = ordered[:-1][on_same_curve]
    later = ordered[1:][on_same_curve]

    correlation = earlier @ later / np.sqrt((earlier @ earlier) * (later @ later) + 1e-300)
    return float(correlation), len(earlier)
