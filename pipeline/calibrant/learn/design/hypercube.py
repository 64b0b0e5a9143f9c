"""Points that spread out: maximin Latin hypercubes in the unit cube, and far-apart subsets of a cloud.

A Latin hypercube of n points has one in each n-th of every axis. A *maximin* one also keeps its closest points far
apart. Throughout, points are the rows of an array (points, dimensions).
"""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from calibrant.arrays import Array
from calibrant.kernels import squared_distances

# Beyond this many points a plain Latin hypercube is nearly as good, and the distances would not fit.
_MOST_OPTIMISED = 3000
# These trade the spread of a hypercube against the time to make it.
_MOST_SWAPS_TRIED = 3000
_PARTNERS_TRIED = 24

# These bound the time and the memory spent on constraints that leave almost nothing of the cube.
_MOST_ENLARGEMENTS = 8
_LARGEST_HYPERCUBE = 2_000_000


def maximin_hypercube(count: int, existing: Array, rng: np.random.Generator) -> Array:
    """Return a Latin hypercube of `count` points that keep away from each other and from the `existing` ones.

    `existing` gives the number of dimensions, even if it has no rows. Swapping two points' coordinates in one column
    keeps the hypercube Latin. Swaps are made where they lower the *energy* Σ distance⁻¹⁶, Morris and Mitchell's smooth
    stand-in for the least distance.
    """
    dimensions = existing.shape[1]
    hypercube = qmc.LatinHypercube(dimensions, rng=rng).random(count)
    points = np.vstack([hypercube, existing[-_MOST_OPTIMISED:]])
    if dimensions == 1 or not 2 <= count <= _MOST_OPTIMISED:
        return points[:count]

    search = _SwapSearch(points, count)
    for _ in range(min(10 * count * dimensions, _MOST_SWAPS_TRIED)):
        row = search.draw_crowded_row(rng)
        column = int(rng.integers(dimensions))
        partners = (row + rng.integers(1, count, _PARTNERS_TRIED)) % count
        search.swap_with_best(row, partners, column)
    return points[:count]


class _SwapSearch:
    """Swaps coordinates among the first `count` points, in place, and keeps their distances and energies up to date."""

    def __init__(self, points: Array, count: int) -> None:
        self._points = points
        self._count = count
        # Squared, from each movable point to every point: (count, points). The energies have that shape too.
        self._distances = squared_distances(points[:count], points)
        np.fill_diagonal(self._distances, np.inf)
        self._energies = _energy(self._distances)
        self._row_energies = self._energies.sum(axis=1)

    def draw_crowded_row(self, rng: np.random.Generator) -> int:
        """Draw a movable point, with odds that go as the fourth root of its energy."""
        # Rounding in the updates can take a sum below zero.
        cumulative_odds = np.cumsum(np.maximum(self._row_energies, 0) ** 0.25)
        row = int(np.searchsorted(cumulative_odds, rng.random() * cumulative_odds[-1]))
        return min(row, self._count - 1)

    def swap_with_best(self, row: int, partners: Array, column: int) -> None:
        """Swap a point's coordinate in one column with that of the partner which lowers the energy most, if any."""
        coordinates = self._points[:, column]

        # What each swap adds to the row's squared distances, and takes from the partner's: (partners, points).
        change = (coordinates[partners, None] - coordinates) ** 2 - (coordinates[row] - coordinates) ** 2
        # The swapped pair's own distance stays.
        change[:, row] = 0
        change[np.arange(len(partners)), partners] = 0
        row_distances = self._distances[row] + change
        partner_distances = self._distances[partners] - change

        energy_changes = _energy(row_distances) - self._energies[row]
        energy_changes += _energy(partner_distances)
        energy_changes -= self._energies[partners]
        total_changes = energy_changes.sum(axis=1)

        best = int(total_changes.argmin())
        if total_changes[best] < 0:
            partner = partners[best]
            coordinates[[row, partner]] = coordinates[[partner, row]]
            self._set_distances(row, row_distances[best])
            self._set_distances(partner, partner_distances[best])

    def _set_distances(self, row: int, distances: Array) -> None:
        """Record a moved point's squared distances to all points, and the energies that follow from them."""
        movable = slice(self._count)
        energies = _energy(distances)
        self._row_energies += energies[movable] - self._energies[row, movable]
        self._row_energies[row] = energies.sum()

        self._distances[row] = distances
        self._distances[:, row] = distances[movable]
        self._energies[row] = energies
        self._energies[:, row] = energies[movable]


def _energy(squared: Array) -> Array:
    """Return distance⁻¹⁶ from squared distances, by squaring their inverse three times."""
    energy = 1 / np.maximum(squared, 1e-12)
    for _ in range(3):
        energy *= energy
    return np.asarray(energy)


def space_filling(count: int, existing: Array, feasible: Callable[[Array], Array], rng: np.random.Generator) -> Array:
    """Return `count` feasible points of a maximin Latin hypercube, which is made large enough to hold that many.

    `feasible` returns a mask of the points that it is given. Raises `ValueError` if it allows too little of the cube.
    """
    dimensions = existing.shape[1]
    feasible_share = float(feasible(rng.random((20_000, dimensions))).mean())
    size = count
    if feasible_share < 1:
        size = int(1.1 * count / max(feasible_share, 1e-5)) + 2

    largest = max(count, _LARGEST_HYPERCUBE)
    for _ in range(_MOST_ENLARGEMENTS):
        points = maximin_hypercube(min(size, largest), existing, rng)
        points = points[feasible(points)]
        if len(points) >= count:
            return _without_most_crowded(points, count)
        size = int(1.5 * size) + 1
    raise ValueError("the constraints leave too little of the design's range")


def _without_most_crowded(points: Array, count: int) -> Array:
    """Drop the point that is nearest to another until `count` are left. Of very many, just keep the first."""
    if not count < len(points) <= _MOST_OPTIMISED:
        return points[:count]

    distances = squared_distances(points, points)
    np.fill_diagonal(distances, np.inf)
    kept = np.ones(len(points), dtype=bool)
    for _ in range(len(points) - count):
        to_nearest = np.where(kept, distances.min(axis=1), np.inf)
        most_crowded = to_nearest.argmin()
        kept[most_crowded] = False
        distances[:, most_crowded] = np.inf
    return points[kept][:count]


def farthest_first(points: Array, count: int, given: int = 0) -> Array:
    """Return the indices of `count` points: the most central, and then each time the farthest from those before it.

    That comes within a factor of two of the best least distance. Distances are taken once the cloud has been made
    round, with the same variance in every direction. There are fewer indices if the distinct points run out.
    If the first few points are `given`, they stand in for the most central, and are not returned.
    """
    whitened = np.linalg.svd(points - points.mean(axis=0), full_matrices=False).U
    most_central = int(np.sum(whitened**2, axis=1).argmin())

    chosen = list(range(given)) or [most_central]
    to_nearest_chosen = np.full(len(points), np.inf)
    for index in chosen[:-1]:
        to_nearest_chosen = np.minimum(to_nearest_chosen, np.sum((whitened - whitened[index]) ** 2, axis=1))
    while len(chosen) < given + count:
        to_latest = np.sum((whitened - whitened[chosen[-1]]) ** 2, axis=1)
        to_nearest_chosen = np.minimum(to_nearest_chosen, to_latest)
        if not to_nearest_chosen.any():
            break
        chosen.append(int(to_nearest_chosen.argmax()))
    return np.array(chosen[given:], dtype=int)
