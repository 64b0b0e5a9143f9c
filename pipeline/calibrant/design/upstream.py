"""The upstream parameters' distribution: draws from it, and a Latin hypercube over it."""

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.hypercube import maximin_hypercube
from calibrant.emulators.curves import square_root
from calibrant.emulators.kernels import squared_distances


def draw(campaign: Campaign, count: int, rng: np.random.Generator) -> Array:
    """Every given draw is used equally often, as far as `count` allows."""
    columns = _by_priors(campaign, qmc.LatinHypercube(len(campaign.with_role("upstream")), rng=rng).random(count))
    for samples in campaign.samples:
        rows = rng.permutation(np.resize(rng.permutation(len(next(iter(samples.draws.values())))), count))
        columns |= {name: own[rows] for name, own in samples.draws.items()}
    return np.column_stack(list(columns.values()))


def spread_out(campaign: Campaign, count: int, existing: Array, rng: np.random.Generator) -> Array:
    """`count` more points. Of a few hypercubes, the one that keeps farthest from the existing points is taken."""
    size = len(campaign.with_role("upstream"))
    tries = [
        _points(campaign, maximin_hypercube(count, np.empty((0, size)), rng)) for _ in range(20 if len(existing) else 1)
    ]
    scale = draw(campaign, 500, rng).std(axis=0)
    return max(tries, key=lambda points: squared_distances(points / scale, existing / scale).min(initial=np.inf))


def _points(campaign: Campaign, levels: Array) -> Array:
    """Given draws' correlations are laid on the levels, and each point then moves to the nearest draw."""
    names, columns = campaign.with_role("upstream"), _by_priors(campaign, levels)
    for samples in campaign.samples:
        draws = np.unique(np.column_stack(list(samples.draws.values())), axis=0)
        scores = special.ndtri((stats.rankdata(draws, axis=0) - 0.5) / len(draws))
        correlation = np.atleast_2d(np.corrcoef(scores, rowvar=False))
        root = square_root(correlation) @ np.linalg.eigh(correlation)[1].T
        wanted = special.ndtri(levels[:, [names.index(name) for name in samples.draws]]) @ root
        distances, rows = squared_distances(wanted, scores), []
        for own in distances:
            rows.append(int(own.argmin()))
            distances[:, rows[-1]] += 1e6
        columns |= dict(zip(samples.draws, draws[rows].T, strict=True))
    return np.column_stack(list(columns.values()))


def _by_priors(campaign: Campaign, levels: Array) -> dict[str, Array]:
    priors = {axis.name: axis.prior for axis in campaign.space.axes}
    return {
        name: priors[name].quantile(own) for name, own in zip(campaign.with_role("upstream"), levels.T, strict=True)
    }
