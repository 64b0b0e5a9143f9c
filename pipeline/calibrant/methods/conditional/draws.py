"""Draws of θ from normal posteriors, once the true priors, bounds and constraints have replaced their stand-in."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from calibrant.arrays import Array
from calibrant.campaign.priors.space import Space
from calibrant.emulators.curves import square_root
from calibrant.methods.conditional.linearisation import stand_in
from calibrant.samplers.diagnostics import effective_share

Weigher = Callable[[Array], Array]
"""From a point for each normal to the log of the prior over its stand-in."""

_JUMPS, _SWEEPS, _SUMMARISED = 40, 30, 2048


def weigher(space: Space, allows: Callable[[Array], Array]) -> Weigher:
    centre, sd = stand_in(space)

    def weigh(points: Array) -> Array:
        density, values = space.log_prior(points)
        return np.where(allows(values), density + 0.5 * np.sum(((points - centre) / sd) ** 2, axis=1), -np.inf)

    return weigh


def one_each(space: Space, weigh: Weigher, means: Array, covariances: Array, rng: np.random.Generator) -> Array:
    """A short chain for each normal. Those that its own draws seldom move, as at a bound, also take Gibbs steps."""
    (count, size), roots, (low, high) = means.shape, square_root(covariances), space.bounds()
    points = np.clip(means, low + 1e-9, high - 1e-9)
    weights, moves = weigh(points), np.zeros(count)

    def consider(proposed: Array) -> Array:
        theirs = weigh(proposed)
        with np.errstate(invalid="ignore"):
            moved = (theirs - weights > -rng.standard_exponential(count)) | np.isneginf(weights)
        points[moved], weights[moved] = proposed[moved], theirs[moved]
        return np.asarray(moved & np.isfinite(theirs))

    for _ in range(_JUMPS):
        moves += consider(means + (roots @ rng.standard_normal((count, size, 1)))[..., 0])
    precisions = np.linalg.inv(covariances)
    for axis in np.tile(np.arange(size), _SWEEPS * bool((moves < 3).any())):
        sd = precisions[:, axis, axis] ** -0.5
        centre = points[:, axis] - np.einsum("np,np->n", precisions[:, axis], points - means) * sd**2
        proposed = points.copy()
        proposed[:, axis] = stats.truncnorm.ppf(
            rng.random(count), (low[axis] - centre) / sd, (high[axis] - centre) / sd, centre, sd
        )
        consider(proposed)
    points[np.isneginf(weights)] = np.nan
    return points


def summary(space: Space, weigh: Weigher, mean: Array, covariance: Array, rng: np.random.Generator) -> Array:
    """Of one normal, for each parameter: the mean, the sd, and the 2.5% and 97.5% quantiles."""
    levels = qmc.Sobol(len(mean), rng=0).random(_SUMMARISED)
    points = mean + special.ndtri(levels) @ square_root(covariance).T
    if np.isfinite(weights := weigh(points)).any() and effective_share(weights) > 0.5:
        weights = special.softmax(weights)
    else:
        points = one_each(space, weigh, np.tile(mean, (_SUMMARISED, 1)), np.tile(covariance, (_SUMMARISED, 1, 1)), rng)
        weights = np.full(_SUMMARISED, 1 / _SUMMARISED)
    values = space.values(points)
    centre, ends = weights @ values, np.quantile(values, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
    return np.column_stack([centre, np.sqrt(weights @ (values - centre) ** 2), *ends])
