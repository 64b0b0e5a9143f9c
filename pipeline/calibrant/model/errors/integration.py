"""Integrating out what is estimated of an output's errors, for one run of the simulator.

Those few quantities, such as a noise level, a dispersion or a discrepancy's scale, may lie on a narrow ridge. So the
integral is by adaptive importance sampling, from a proposal that is moved in steps from their prior to their posterior.
It is made of the same quasi-random points every time, so that the result is a smooth function of the simulated values.
"""

from bisect import bisect_left
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.errors import OutputErrors
from calibrant.model.priors.prior import Prior

# The numbers of points, as powers of 2: for each step of the proposal, and at most for the integral itself.
_LOG2_STEP_POINTS = 7
_LOG2_FINAL_POINTS = 10
# The proposal is Student's, with so many degrees of freedom along each axis, so that it covers long tails.
_DOF = 4
# Each step keeps this share of the points effective. A larger one is safer, and takes more steps.
_KEPT_SHARE = 0.2
# Only runs that fit absurdly badly take more steps than this, and their integrals need not be accurate.
_MOST_STEPS = 30
_POWERS = np.geomspace(1, 1e-15, 120).tolist()


class ErrorPosterior(NamedTuple):
    """The posterior of what is estimated of an output's errors, given the simulated values, as weighted points."""

    axes: list[int]
    """Those quantities' columns in a row of values."""
    prior: Prior
    """Their prior alone."""
    points: Array
    """(points, axes), in the sampler's coordinates."""
    weights: Array
    """They add up to 1."""
    log_marginal: float
    """The log-density of the measurements, averaged over that prior."""

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance of the points. They are widened if only a few points have any weight."""
        weights, _ = _tempered(np.log(np.maximum(self.weights, np.finfo(float).tiny)))
        return _moments(self.points, weights)

    def draws(self, count: int) -> Array:
        """Return draws (count, axes) in the user's units, by systematic resampling along the first axis."""
        order = np.argsort(self.points[:, 0])
        levels = (np.arange(count) + 0.5) / count
        return self.prior.values(self.points[order[np.searchsorted(np.cumsum(self.weights[order]), levels)]])


def integrate_errors(
    errors: OutputErrors, whole: Prior, axes: list[int], simulated: Array, is_rough: bool = False
) -> ErrorPosterior:
    """Return the posterior of some `axes` of the `whole` prior, given one run's `simulated` values (measured values,).

    They must be all that the errors read. If it `is_rough`, it has only the few points of a step.
    """
    prior = Prior(tuple(whole.axes[index] for index in axes), fixed={})

    def weigh(centre: Array, factor: Array, log2_count: int) -> tuple[Array, Array]:
        standard_points, log_proposal = _standard_points(len(axes), log2_count)
        points = centre + standard_points @ factor.T
        log_posterior, estimated = prior.log_prior(points)

        is_inside = np.isfinite(log_posterior)
        values = np.zeros((is_inside.sum(), len(whole.axes)))
        values[:, axes] = estimated[is_inside]
        with np.errstate(over="ignore"):
            log_posterior[is_inside] += errors.log_density(simulated[None], values)
        log_weights = log_posterior - log_proposal + np.log(np.diag(factor)).sum()
        return points, np.where(np.isnan(log_weights), -np.inf, log_weights)

    centre = np.zeros(len(axes))
    factor = np.eye(len(axes))
    for _ in range(_MOST_STEPS):
        points, log_weights = weigh(centre, factor, _LOG2_STEP_POINTS)
        if not np.isfinite(log_weights).any():
            return ErrorPosterior(axes, prior, points, np.full(len(points), 1 / len(points)), -np.inf)
        weights, has_arrived = _tempered(log_weights)
        centre, covariance = _moments(points, weights)
        factor = np.linalg.cholesky(covariance)
        if has_arrived:
            break

    if not is_rough:
        points, log_weights = weigh(centre, factor, min(5 + 2 * len(axes), _LOG2_FINAL_POINTS))
    log_marginal = float(special.logsumexp(log_weights) - np.log(len(points)))
    return ErrorPosterior(axes, prior, points, special.softmax(log_weights), log_marginal)


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of weighted points (points, axes). The latter is never singular."""
    mean = weights @ points
    offsets = points - mean
    covariance = (weights * offsets.T) @ offsets
    return mean, covariance + np.diag(1e-6 * np.diag(covariance) + 1e-24)


def _tempered(log_weights: Array) -> tuple[Array, bool]:
    """Return normalised weights, raised to the highest power that keeps enough effective; and whether that is 1."""
    fewest = _KEPT_SHARE * np.isfinite(log_weights).sum()
    below_top = log_weights - log_weights.max()

    def is_enough(power: float) -> bool:
        weights = np.exp(power * below_top)
        return bool(weights.sum() ** 2 >= fewest * (weights @ weights))

    chosen = bisect_left(_POWERS, True, hi=len(_POWERS) - 1, key=is_enough)
    return special.softmax(_POWERS[chosen] * below_top), chosen == 0


@cache
def _standard_points(dimensions: int, log2_count: int) -> tuple[Array, Array]:
    """Return quasi-random points (points, dimensions) of the standard proposal, and its log-density at each."""
    from scipy import stats

    levels = stats.qmc.Sobol(dimensions, rng=0).random_base2(log2_count)
    points = stats.t.ppf(levels, _DOF)
    return points, stats.t.logpdf(points, _DOF).sum(axis=1)
