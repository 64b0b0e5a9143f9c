"""Maximin Latin hypercubes in the unit cube."""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from calibrant.arrays import Array
from calibrant.emulators.kernels import squared_distances

# Beyond this many points a plain Latin hypercube is nearly as good, and the distances would not fit.
_MOST_OPTIMISED = 3000
_SWAPS_TRIED = 24


def maximin_hypercube(count: int, existing: Array, rng: np.random.Generator) -> Array:
    """A Latin hypercube whose points keep away from each other and from the `existing` ones.

    Swaps within a column lower Σ distance⁻¹⁶, Morris and Mitchell's smooth stand-in for the least distance.
    """
    dimensions = existing.shape[1]
    points = np.vstack([qmc.LatinHypercube(dimensions, rng=rng).random(count), existing[-_MOST_OPTIMISED:]])
    if dimensions == 1 or not 2 <= count <= _MOST_OPTIMISED:
        return points[:count]
    distances = squared_distances(points[:count], points)
    np.fill_diagonal(distances, np.inf)
    crowding = _energy(distances)
    totals = crowding.sum(axis=1)
    for _ in range(min(10 * count * dimensions, 3000)):
        odds = np.cumsum(np.maximum(totals, 0) ** 0.25)
        one, column = (min(int(np.searchsorted(odds, rng.random() * odds[-1])), count - 1), rng.integers(dimensions))
        others = (one + rng.integers(1, count, _SWAPS_TRIED)) % count
        along = points[:, column]
        change = (along[others, None] - along) ** 2 - (along[one] - along) ** 2
        change[:, one] = change[np.arange(len(others)), others] = 0  # The swapped pair's own distance stays.
        mine, theirs = distances[one] + change, distances[others] - change
        gains = (_energy(mine) - crowding[one] + _energy(theirs) - crowding[others]).sum(axis=1)
        if gains[best := int(gains.argmin())] < 0:
            other = others[best]
            along[[one, other]] = along[[other, one]]
            for row, new in ((one, mine[best]), (other, theirs[best])):
                energy = _energy(new)
                totals += energy[:count] - crowding[row, :count]
                distances[row], distances[:, row] = new, new[:count]
                crowding[row], crowding[:, row] = energy, energy[:count]
                totals[row] = energy.sum()
    return points[:count]


def space_filling(count: int, existing: Array, feasible: Callable[[Array], Array], rng: np.random.Generator) -> Array:
    """`count` feasible points: a maximin Latin hypercube, large enough for that many to meet the constraints."""
    dimensions = existing.shape[1]
    share = float(feasible(rng.random((20_000, dimensions))).mean())
    size = count if share == 1 else int(1.1 * count / max(share, 1e-5)) + 2
    for _ in range(8):
        points = maximin_hypercube(min(size, max(count, 2_000_000)), existing, rng)
        points = points[feasible(points)]
        if len(points) >= count:
            return _thinned(points, count)
        size = int(1.5 * size) + 1
    raise ValueError("the constraints leave too little of the design's range")


def farthest_first(points: Array, count: int) -> Array:
    """The indices of `count` points, each the farthest from those before it once the cloud has been made round.

    That comes within a factor of two of the best least distance.
    """
    round_ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
    chosen = [int(np.sum(round_**2, axis=1).argmin())]
    nearest = np.full(len(points), np.inf)
    while (
        len(chosen) < count
        and (nearest := np.minimum(nearest, np.sum((round_ - round_[chosen[-1]]) ** 2, axis=1))).any()
    ):
        chosen.append(int(nearest.argmax()))
    return np.array(chosen)


def _thinned(points: Array, count: int) -> Array:
    """Drop the most crowded points until `count` are left."""
    if count < len(points) <= _MOST_OPTIMISED:
        distances = squared_distances(points, points)
        np.fill_diagonal(distances, np.inf)
        kept = np.ones(len(points), dtype=bool)
        for _ in range(len(points) - count):
            crowded = np.where(kept, distances.min(axis=1), np.inf).argmin()
            kept[crowded], distances[:, crowded] = False, np.inf
        points = points[kept]
    return points[:count]


def _energy(squared: Array) -> Array:
    energy = 1 / np.maximum(squared, 1e-12)
    for _ in range(3):
        energy *= energy
    return np.asarray(energy)
