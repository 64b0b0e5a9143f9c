"""Draws of the calibrated parameters θ from normal posteriors, corrected for the true priors, bounds and constraints.

Those posteriors were found with a normal stand-in for the prior. The true posterior is the normal one times a weight:
the true prior over its stand-in. Points are in the samplers' coordinates. A *point* here is one θ, not an upstream
point, and an *axis* is one of its parameters.
"""

from collections.abc import Callable

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from calibrant.arrays import Array, square_root
from calibrant.infer.diagnostics import effective_share
from calibrant.methods.conditional.linearisation import stand_in_prior
from calibrant.model.priors.prior import Prior

Weigher = Callable[[Array], Array]
"""From rows of points to the logarithms of their weights, up to a constant. It is −inf where a point is ruled out."""

# The lengths of the chains, which trade time against the memory of their start.
_JUMPS = 40
_GIBBS_PASSES = 30
# A chain that accepts fewer of its jumps than this may not have left its start behind.
_FEWEST_ACCEPTED = 3

_SUMMARY_POINTS = 2048
# Weighted Sobol points are quicker and more even than chains, while this share of them stays effective.
_LEAST_EFFECTIVE_SHARE = 0.5


def prior_weigher(prior: Prior, allows: Callable[[Array], Array]) -> Weigher:
    """Return the weigher for the priors of `prior`. `allows` says which rows of values meet the constraints."""
    stand_in_mean, stand_in_sd = stand_in_prior(prior)

    def weigh(points: Array) -> Array:
        log_prior, values = prior.log_prior(points)
        log_stand_in = -0.5 * np.sum(((points - stand_in_mean) / stand_in_sd) ** 2, axis=1)
        return np.where(allows(values), log_prior - log_stand_in, -np.inf)

    return weigh


def draw_corrected(prior: Prior, weigh: Weigher, means: Array, covariances: Array, rng: np.random.Generator) -> Array:
    """Draw one point from each of many weighted normals, by a short Metropolis chain for each.

    `means` and the result are (normals, parameters), and `covariances` are (normals, parameters, parameters). The
    chains jump to draws of their own normals. If that seldom moves some chain, as at a bound, they all take Gibbs
    steps too. A chain that never finds an allowed point gives a row of NaN.
    """
    count, size = means.shape
    roots = square_root(covariances)
    low, high = prior.bounds()
    chains = _Chains(np.clip(means, low + 1e-9, high - 1e-9), weigh)

    accepted = np.zeros(count)
    for _ in range(_JUMPS):
        deviations = roots @ rng.standard_normal((count, size, 1))
        accepted += chains.step(means + deviations[..., 0], rng)

    if (accepted < _FEWEST_ACCEPTED).any():
        precisions = np.linalg.inv(covariances)
        for _ in range(_GIBBS_PASSES):
            for axis in range(size):
                proposed = _redraw_axis(chains.points, means, precisions, axis, (low[axis], high[axis]), rng)
                chains.step(proposed, rng)

    chains.points[np.isneginf(chains.log_weights)] = np.nan
    return chains.points


class _Chains:
    """Metropolis chains, a row each, whose proposals already follow their normals, so that only the weights decide."""

    def __init__(self, points: Array, weigh: Weigher) -> None:
        self.points = points
        self.log_weights = weigh(points)
        self._weigh = weigh

    def step(self, proposed: Array, rng: np.random.Generator) -> Array:
        """Accept or reject a proposed point for each chain, and return which chains moved to an allowed point.

        A chain at a point that is ruled out accepts any proposal.
        """
        proposed_log_weights = self._weigh(proposed)
        log_uniforms = -rng.standard_exponential(len(proposed))
        with np.errstate(invalid="ignore"):
            is_accepted = proposed_log_weights - self.log_weights > log_uniforms
        is_accepted |= np.isneginf(self.log_weights)

        self.points[is_accepted] = proposed[is_accepted]
        self.log_weights[is_accepted] = proposed_log_weights[is_accepted]
        return np.asarray(is_accepted & np.isfinite(proposed_log_weights))


def _redraw_axis(
    points: Array, means: Array, precisions: Array, axis: int, bounds: tuple[float, float], rng: np.random.Generator
) -> Array:
    """Return the points with one coordinate drawn anew from each row's normal, given the others and within bounds."""
    sd = precisions[:, axis, axis] ** -0.5
    pull = np.einsum("np,np->n", precisions[:, axis], points - means)
    centre = points[:, axis] - pull * sd**2

    low, high = bounds
    levels = rng.random(len(points))
    redrawn = points.copy()
    redrawn[:, axis] = stats.truncnorm.ppf(levels, (low - centre) / sd, (high - centre) / sd, centre, sd)
    return redrawn


def summarise_corrected(
    prior: Prior, weigh: Weigher, mean: Array, covariance: Array, rng: np.random.Generator
) -> Array:
    """Return each parameter's mean, sd, and 2.5% and 97.5% quantiles under one weighted normal.

    They are in the user's units, with the shape (parameters, 4).
    """
    levels = qmc.Sobol(len(mean), rng=0).random(_SUMMARY_POINTS)
    points = mean + special.ndtri(levels) @ square_root(covariance).T
    log_weights = weigh(points)
    if np.isfinite(log_weights).any() and effective_share(log_weights) > _LEAST_EFFECTIVE_SHARE:
        weights = special.softmax(log_weights)
    else:
        means = np.tile(mean, (_SUMMARY_POINTS, 1))
        covariances = np.tile(covariance, (_SUMMARY_POINTS, 1, 1))
        points = draw_corrected(prior, weigh, means, covariances, rng)
        weights = np.full(_SUMMARY_POINTS, 1 / _SUMMARY_POINTS)

    values = prior.values(points)
    mean_value = weights @ values
    sd = np.sqrt(weights @ (values - mean_value) ** 2)
    low, high = np.quantile(values, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
    return np.column_stack([mean_value, sd, low, high])
