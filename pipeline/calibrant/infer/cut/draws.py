"""Draws of θ from many distributions of given moments at once, reweighted for the priors, bounds and constraints."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from calibrant.arrays import Array, square_root
from calibrant.model.priors.prior import Axis, Prior

Weigher = Callable[[Array], Array]
"""From rows of points to the logarithms of their weights, up to a constant. It is −inf where a point is ruled out."""

# The lengths of the chains, which trade time against the memory of their start.
_JUMPS = 40
_GIBBS_PASSES = 30
# A chain that accepts fewer of its jumps than this may not have left its start behind.
_FEWEST_ACCEPTED = 3

# In the prior's sds. A stand-in this wide pulls little, yet keeps the posterior proper where the measurements cannot.
_STAND_IN_SD = 3.0


def stand_in_prior(prior: Prior) -> tuple[Array, Array]:
    """Return the means and the sds of the normals that stand in for the priors in the closed form."""
    moments = np.array([_stand_in_moments(axis) for axis in prior.axes])
    return moments[:, 0], moments[:, 1]


def _stand_in_moments(axis: Axis) -> tuple[float, float]:
    """Return a mean and an sd for one axis: the prior's own if it is normal there, and else a far wider normal's."""
    if axis.prior.kind not in ("normal", "lognormal"):
        return 0.0, _STAND_IN_SD

    mu, sigma = axis.prior.shape
    values = np.array([mu, mu + sigma])
    if axis.prior.kind == "lognormal":
        values = np.exp(values)
    mean, one_sd_above = axis.coordinate(values)
    return mean, one_sd_above - mean


def draw_weighted(
    prior: Prior,
    weigh: Weigher,
    means: Array,
    covariances: Array,
    shapes: tuple[Array, Array] | None,
    rng: np.random.Generator,
) -> Array:
    """Draw one point from each of many weighted distributions, by a short independence sampler for each.

    `means` and the result are (rows, θ). The distributions are normal, unless `shapes` holds samples of standardised
    draws (samples, draws, θ) and each row's index among those. If some normal's chain seldom moves, as at a bound,
    they all take Gibbs steps too. A chain that never finds an allowed point gives a row of NaN.
    """
    count, size = means.shape
    roots = square_root(covariances) if shapes is None else np.linalg.cholesky(covariances)
    low, high = prior.bounds()
    chains = _Chains(np.clip(means, low + 1e-9, high - 1e-9), weigh)

    accepted = np.zeros(count)
    for _ in range(_JUMPS):
        if shapes is None:
            standardised = rng.standard_normal((count, size))
        else:
            samples, indices = shapes
            standardised = samples[indices, rng.integers(samples.shape[1], size=count)]
        accepted += chains.step(means + np.einsum("npq,nq->np", roots, standardised), rng)

    if shapes is None and (accepted < _FEWEST_ACCEPTED).any():
        precisions = np.linalg.inv(covariances)
        for _ in range(_GIBBS_PASSES):
            for axis in range(size):
                proposed = _redraw_axis(chains.points, means, precisions, axis, (low[axis], high[axis]), rng)
                chains.step(proposed, rng)

    chains.points[np.isneginf(chains.log_weights)] = np.nan
    return chains.points


class _Chains:
    """Metropolis chains, a row each, whose proposals follow their distributions, so that only the weights decide."""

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
    gradient = np.einsum("np,np->n", precisions[:, axis], points - means)
    centre = points[:, axis] - gradient * sd**2

    low, high = bounds
    levels = rng.random(len(points))
    redrawn = points.copy()
    redrawn[:, axis] = stats.truncnorm.ppf(levels, (low - centre) / sd, (high - centre) / sd, centre, sd)
    return redrawn
