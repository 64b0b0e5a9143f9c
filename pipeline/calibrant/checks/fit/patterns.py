"""Three patterns that residuals may have besides streaks: a few outliers, growth with the value, and overdispersion.

The residuals come as *scores*, which are standard normal if the campaign is right. Each pattern is a distribution with
one more parameter, fitted to the scores over a grid. Its *gain* is its log-likelihood less that of normal scores of
whatever size suits them best, so the gains of different patterns can be compared.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from calibrant.arrays import Array

_FALSE_ALARMS = 1e-3
# Twice the gain of a needless parameter at the edge of its range is 0 half of the time, and else χ² with one degree.
_TELLING_GAIN = float(special.chdtri(1, 2 * _FALSE_ALARMS)) / 2
_DOFS = np.array([1.0, 1.5, 2, 3, 4, 6, 10, 20])
_SCALE_STEPS = 30
_GRID_POINTS = 25
# Long curves show the faintest patterns. Growth by less than this factor changes no interval by much.
_HARMLESS_GROWTH = 2.0
# Nor does a variance of counts that is less than this many times the stated one.
_HARMLESS_OVERDISPERSION = 1.3
# Below this mean count, no likely dispersion adds much to the variance, and so none explains a count.
_NEXT_TO_NONE = 0.1


class Outliers(NamedTuple):
    gain: float
    positions: Array
    """The indices of the outlying values, the worst first."""
    worst: float
    """How far out that lies, in sds of the others."""
    share: float
    """The others' sd, as a share of that of all."""


class Growth(NamedTuple):
    gain: float
    factor: float
    """How many times larger the errors are at the largest tenth of the values than at the smallest."""


class Overdispersion(NamedTuple):
    gain: float


def find_outliers(scores: Array, least_sd: float) -> Outliers | None:
    """Return the scores that lie too far out for the spread of the others, if Student's t suits all much better.

    The others' sd counts as at least `least_sd`, so that nothing within a known noise is an outlier.
    """
    # A value that the simulator cannot miss, like a curve's start, says nothing of the errors.
    informative = scores[scores != 0]
    if len(informative) < len(scores) / 2:
        return None
    gain = _student_log_likelihood(informative) - _log_likelihood(informative, np.ones(1))

    others_sd = float(np.median(np.abs(informative)) / special.ndtri(0.75))
    limit = -special.ndtri(_FALSE_ALARMS / len(scores)) * max(others_sd, least_sd)
    worst_first = np.argsort(-np.abs(scores))
    positions = worst_first[np.abs(scores[worst_first]) > limit]
    if gain < _TELLING_GAIN or not positions.size:
        return None
    worst = float(np.abs(scores).max() / others_sd)
    return Outliers(gain, positions, worst, share=others_sd / float(np.sqrt(np.mean(scores**2))))


def find_growth(scores: Array, simulated: Array, least_sd: float) -> Growth | None:
    """Return how the scores grow with the `simulated` values, if a variance of a² + (b × simulated)² suits them better.

    They must outgrow `least_sd`, since a known noise that is too large in places does no harm.
    """
    is_informative = scores != 0
    if not simulated[is_informative].any():
        return None
    scores = scores[is_informative]
    sizes = np.abs(simulated[is_informative]) / np.abs(simulated).max()

    ratios = np.geomspace(max(sizes.min(), 1e-6) / 3, 1, _GRID_POINTS)  # Each is an a / b.
    log_likelihoods = [_log_likelihood(scores, ratio**2 + sizes**2) for ratio in ratios]
    gain = max(log_likelihoods) - _log_likelihood(scores, np.ones(1))

    ratio = ratios[np.argmax(log_likelihoods)]
    level = np.sqrt(np.mean(scores**2 / (ratio**2 + sizes**2)))
    small_sd, large_sd = level * np.hypot(ratio, np.percentile(sizes, [5, 95]))
    if gain < _TELLING_GAIN or large_sd < _HARMLESS_GROWTH * small_sd or large_sd < least_sd:
        return None
    return Growth(gain, float(large_sd / small_sd))


def find_stray_counts(scores: Array, simulated: Array, trials: Array | None) -> Array:
    """Return the positions of counts that are far too unlikely, where the simulator expects next to none.

    With `trials`, the `simulated` values are probabilities, and failures count likewise.
    """
    limit = -special.ndtri(_FALSE_ALARMS / len(scores))
    if trials is None:
        return np.flatnonzero((scores > limit) & (simulated < _NEXT_TO_NONE))
    has_stray_successes = (scores > limit) & (trials * simulated < _NEXT_TO_NONE)
    has_stray_failures = (scores < -limit) & (trials * (1 - simulated) < _NEXT_TO_NONE)
    return np.flatnonzero(has_stray_successes | has_stray_failures)


def find_overdispersion(scores: Array, simulated: Array) -> Overdispersion | None:
    """Say whether counts scatter more than they should: all alike, or with a variance of 1 + k × simulated.

    The latter is what a negative binomial adds. The test is against a variance of 1, though the gain is the usual one.
    """
    sizes = np.maximum(simulated, 0) / max(simulated.max(), np.finfo(float).tiny)
    mean_square = float(np.mean(scores**2))
    candidates = [np.full(len(scores), max(mean_square, 1))]
    candidates += [1 + slope * sizes for slope in np.geomspace(0.1, 1e5, 2 * _GRID_POINTS)]
    log_likelihoods = [-float(np.sum(scores**2 / variances + np.log(variances))) / 2 for variances in candidates]

    over_stated = max(log_likelihoods) + len(scores) * mean_square / 2
    largest_variance = np.percentile(candidates[int(np.argmax(log_likelihoods))], 95)
    if over_stated < _TELLING_GAIN or largest_variance < _HARMLESS_OVERDISPERSION:
        return None
    return Overdispersion(max(log_likelihoods) - _log_likelihood(scores, np.ones(1)))


def _log_likelihood(scores: Array, variances: Array) -> float:
    """Return the log-likelihood of normal scores with these variances times the best factor, without the 2π."""
    factor = np.mean(scores**2 / variances)
    return -len(scores) / 2 * float(1 + np.log(factor) + np.mean(np.log(variances)))


def _student_log_likelihood(scores: Array) -> float:
    """Return the highest log-likelihood of Student's t about 0, with the same constant as `_log_likelihood`.

    For each number of degrees of freedom, the scale is found by expectation and maximisation.
    """
    squares = scores**2
    log_likelihoods = []
    for dof in _DOFS:
        variance = np.median(squares)
        for _ in range(_SCALE_STEPS):
            variance = np.mean(squares * (dof + 1) / (dof + squares / variance))
        log_constant = np.log(2 * np.pi / (dof * variance)) / 2 - special.betaln(dof / 2, 0.5)
        log_likelihoods.append(np.sum(log_constant - (dof + 1) / 2 * np.log1p(squares / (dof * variance))))
    return float(max(log_likelihoods))
