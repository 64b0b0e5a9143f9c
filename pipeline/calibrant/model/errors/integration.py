"""Integrating out what is estimated of an output's errors, for one run of the simulator.

These *shapes*, such as a dispersion or a correlation length, are up to three, and may lie on a narrow ridge. So the
integral is by importance sampling, from a proposal that is moved in steps from their prior to their posterior. It is
made of the same quasi-random points every time, so that the result is a smooth function of the simulated values.

*Points* are in the sampler's coordinates, in which each prior has about the mean 0 and the sd 1.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.measurement import MeasurementErrors
from calibrant.model.priors.prior import Prior

# The numbers of points, as powers of 2: for each step of the proposal, and for the integral itself.
_LOG2_STEP_POINTS = 7
_LOG2_FINAL_POINTS = 10
# The proposal is Student's, with so many degrees of freedom along each axis, so that it covers long tails.
_DOF = 4
# Each step keeps this share of the points effective. A larger one is safer, and takes more steps.
_KEPT_SHARE = 0.2
# Only runs that fit absurdly badly take more steps than this, and their integrals need not be accurate.
_MOST_STEPS = 30
_POWERS = np.geomspace(1, 1e-15, 120)


class Shapes(NamedTuple):
    """The posterior of an output's estimated shapes, given the simulated values, as weighted points."""

    axes: list[int]
    """The shapes' indices among the sampled quantities."""
    prior: Prior
    """The prior of the shapes alone."""
    points: Array
    """(points, shapes)"""
    weights: Array
    """They add up to 1."""
    log_marginal: float
    """The log-density of the measurements, averaged over the shapes' prior."""

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance of the points. They are widened if only a few points have any weight."""
        weights, _ = _tempered(np.log(np.maximum(self.weights, np.finfo(float).tiny)))
        return _moments(self.points, weights)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws (count, shapes) in the user's units."""
        return self.prior.values(self.points[rng.choice(len(self.points), count, p=self.weights)])


def integrate_shapes(errors: MeasurementErrors, simulated: Array, is_rough: bool = False) -> Shapes:
    """Return the posterior of some errors' `shape_axes`, given one run's `simulated` values (measured values,).

    If it `is_rough`, it has only the few points of a step.
    """
    axes = errors.shape_axes
    prior = Prior(tuple(errors.prior.axes[index] for index in axes), fixed={})

    def weigh(centre: Array, factor: Array, log2_count: int) -> tuple[Array, Array]:
        standard_points, log_proposal = _standard_points(len(axes), log2_count)
        points = centre + standard_points @ factor.T
        log_posterior, shapes = prior.log_prior(points)

        is_inside = np.isfinite(log_posterior)
        values = np.zeros((is_inside.sum(), len(errors.prior.axes)))
        values[:, axes] = shapes[is_inside]
        log_posterior[is_inside] += errors.log_density(simulated[None], values)
        log_weights = log_posterior - log_proposal + np.log(np.diag(factor)).sum()
        return points, np.where(np.isnan(log_weights), -np.inf, log_weights)

    centre = np.zeros(len(axes))
    factor = np.eye(len(axes))
    for _ in range(_MOST_STEPS):
        points, log_weights = weigh(centre, factor, _LOG2_STEP_POINTS)
        if not np.isfinite(log_weights).any():
            return Shapes(axes, prior, points, np.full(len(points), 1 / len(points)), -np.inf)
        weights, has_arrived = _tempered(log_weights)
        centre, covariance = _moments(points, weights)
        factor = np.linalg.cholesky(covariance)
        if has_arrived:
            break

    if not is_rough:
        points, log_weights = weigh(centre, factor, _LOG2_FINAL_POINTS)
    log_marginal = float(special.logsumexp(log_weights) - np.log(len(points)))
    return Shapes(axes, prior, points, special.softmax(log_weights), log_marginal)


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of weighted points (points, shapes). The latter is never singular."""
    mean = weights @ points
    offsets = points - mean
    covariance = (weights * offsets.T) @ offsets
    return mean, covariance + np.diag(1e-6 * np.diag(covariance) + 1e-24)


def _tempered(log_weights: Array) -> tuple[Array, bool]:
    """Return normalised weights, raised to the highest power that keeps enough effective; and whether that is 1."""
    weights = special.softmax(_POWERS[:, None] * (log_weights - log_weights.max()), axis=1)
    is_enough = 1 / np.sum(weights**2, axis=1) >= _KEPT_SHARE * np.isfinite(log_weights).sum()
    chosen = int(is_enough.argmax()) if is_enough.any() else -1
    return weights[chosen], chosen == 0


@cache
def _standard_points(dimensions: int, log2_count: int) -> tuple[Array, Array]:
    """Return quasi-random points (points, dimensions) of the standard proposal, and its log-density at each."""
    from scipy import stats

    levels = stats.qmc.Sobol(dimensions, rng=0).random_base2(log2_count)
    points = stats.t.ppf(levels, _DOF)
    return points, stats.t.logpdf(points, _DOF).sum(axis=1)
