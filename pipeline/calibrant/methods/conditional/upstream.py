"""The upstream parameters' distribution: draws from it, and a Latin hypercube over it.

*Upstream* parameters come from another model and keep their distribution. That is either a prior, or given draws: each
of `campaign.samples` holds the draws of the parameters that share a source, and so are correlated.

Results are values in the user's units: (points, upstream parameters). *Levels* have that shape too, and are
probabilities between 0 and 1.

A *point* is one value for each upstream parameter.
"""

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from calibrant.arrays import Array, square_root
from calibrant.campaign.campaign import Campaign
from calibrant.kernels import squared_distances
from calibrant.learn.design.hypercube import maximin_hypercube

# More tries keep new points farther from the existing ones, and each costs the search for a maximin hypercube.
_HYPERCUBES_TRIED = 20
# Added to the squared distance of a given draw each time that it is taken. It is far beyond any between normal scores.
_TAKEN_PENALTY = 1e6


def draw(campaign: Campaign, count: int, rng: np.random.Generator) -> Array:
    """Return `count` draws of the upstream parameters.

    Priors are drawn by a Latin hypercube. Every given draw is used equally often, as far as `count` allows.
    """
    dimensions = len(campaign.prior.with_role("upstream"))
    levels = qmc.LatinHypercube(dimensions, rng=rng).random(count)
    columns = _prior_quantiles(campaign, levels)

    for samples in campaign.samples:
        available = len(next(iter(samples.draws.values())))
        repeated_rows = np.resize(rng.permutation(available), count)
        rows = rng.permutation(repeated_rows)
        for name, draws in samples.draws.items():
            columns[name] = draws[rows]
    return np.column_stack(list(columns.values()))


def spread_out(campaign: Campaign, count: int, existing: Array, rng: np.random.Generator) -> Array:
    """Return `count` more points, as a maximin Latin hypercube over the upstream distribution.

    Of a few hypercubes, the one that keeps farthest from the `existing` points is taken, in sds of each parameter.
    """
    no_points = np.empty((0, len(campaign.prior.with_role("upstream"))))
    tries = _HYPERCUBES_TRIED if len(existing) else 1
    designs = []
    for _ in range(tries):
        levels = maximin_hypercube(count, no_points, rng)
        designs.append(_values_at(campaign, levels))

    sds = draw(campaign, 500, rng).std(axis=0)

    def clearance(points: Array) -> float:
        return float(squared_distances(points / sds, existing / sds).min(initial=np.inf))

    return max(designs, key=clearance)


def _values_at(campaign: Campaign, levels: Array) -> Array:
    """Turn independent levels into values: a prior's quantiles, or the given draws that match them best."""
    names = campaign.prior.with_role("upstream")
    columns = _prior_quantiles(campaign, levels)
    for samples in campaign.samples:
        draws = np.column_stack(list(samples.draws.values()))
        positions = [names.index(name) for name in samples.draws]
        matching = _matching_draws(draws, levels[:, positions])
        columns.update(zip(samples.draws, matching.T, strict=True))
    return np.column_stack(list(columns.values()))


def _matching_draws(draws: Array, levels: Array) -> Array:
    """Return one of the draws (draws, parameters) for each row of levels, and none twice while others are left.

    The two are compared as normal scores, the standard normal quantiles of ranks and of levels. The draws' correlations
    are laid on the levels' scores, and each point then moves to the nearest draw.
    """
    draws = np.unique(draws, axis=0)
    draw_scores = special.ndtri((stats.rankdata(draws, axis=0) - 0.5) / len(draws))
    correlation = np.atleast_2d(np.corrcoef(draw_scores, rowvar=False))

    # Of all square roots, the symmetric one moves the points least.
    eigenvectors = np.linalg.eigh(correlation).eigenvectors
    symmetric_root = square_root(correlation) @ eigenvectors.T
    wanted_scores = special.ndtri(levels) @ symmetric_root

    distances = squared_distances(wanted_scores, draw_scores)
    rows = []
    for point in range(len(levels)):
        nearest = int(distances[point].argmin())
        rows.append(nearest)
        distances[:, nearest] += _TAKEN_PENALTY
    return draws[rows]


def _prior_quantiles(campaign: Campaign, levels: Array) -> dict[str, Array]:
    """Return each upstream parameter's quantiles at its column of levels, by name and in the campaign's order.

    A parameter with given draws has only a stand-in for a prior, so callers replace its column.
    """
    priors = {axis.name: axis.prior for axis in campaign.prior.axes}
    names = campaign.prior.with_role("upstream")
    return {name: priors[name].quantile(column) for name, column in zip(names, levels.T, strict=True)}
