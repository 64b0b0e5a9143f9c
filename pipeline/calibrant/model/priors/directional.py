"""The probability of a region under a standard normal distribution, by integration along rays from its centre.

The region's boundary is found on each ray by bisection, and the χ distribution gives the mass beyond it. So the result
is smooth in whatever moves the boundary, and holds for regions far out in a tail, which a count of points would miss.
In one dimension it is exact. Structural reliability knows the method as directional simulation.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from calibrant.arrays import Array

Judge = Callable[[Array, Array], Array]
"""Takes the indices of regions (…) and a point (…, dimensions) for each. Returns a mask (tests, …) of what holds."""

# Each ray is searched between these radii. An inequality that changes twice between two of them is not noticed.
_RADII = np.append(np.linspace(0, 5, 21), np.geomspace(5.5, 37, 10))
_BISECTIONS = 16
# These give a half-space's probability to within 0.002 in a plane, and 0.02 in up to five dimensions.
_RAYS_IN_A_PLANE = 64
_LOG2_RAY_PAIRS = 8
_BALANCING_ROUNDS = 5


def points_per_region(dimensions: int) -> int:
    """Return how many points of each region `normal_probabilities` judges at once."""
    return len(_directions(dimensions)) * len(_RADII)


def normal_probabilities(conditions: Judge, inequalities: Judge, count: int, dimensions: int) -> Array:
    """Return the probability of each of `count` regions, in which all the `conditions` hold.

    `inequalities` are the single comparisons of which those are made. They are followed one by one, so that no band
    between two of them is too narrow to be found.
    """
    directions = _directions(dimensions)
    regions = np.arange(count)
    on_grid = inequalities(regions[:, None, None], directions[:, None] * _RADII[:, None])
    inequality, region, ray, step = np.nonzero(np.diff(on_grid, axis=-1))
    at_inner = on_grid[inequality, region, ray, step]

    inner = _RADII[step]
    outer = _RADII[step + 1]
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        at_middle = inequalities(region, directions[ray] * middle[:, None])[inequality, np.arange(len(middle))]
        inner = np.where(at_middle == at_inner, middle, inner)
        outer = np.where(at_middle == at_inner, outer, middle)

    # It is 1 where a ray enters the region, and −1 where it leaves. Inequalities that change together count once.
    entering = conditions(region, directions[ray] * outer[:, None]).all(axis=0).astype(int)
    entering -= conditions(region, directions[ray] * inner[:, None]).all(axis=0)
    _, distinct = np.unique([region, ray, inner], axis=1, return_index=True)

    masses = entering * special.chdtrc(dimensions, ((inner + outer) / 2) ** 2) / len(directions)
    at_centre = conditions(regions, np.zeros(dimensions)).all(axis=0)
    return np.asarray(at_centre + np.bincount(region[distinct], masses[distinct], minlength=count))


@cache
def _directions(dimensions: int) -> Array:
    """Return unit vectors (rays, dimensions) that are evenly spread, in opposite pairs."""
    if dimensions == 1:
        return np.array([[1.0], [-1.0]])
    if dimensions == 2:
        angles = 2 * np.pi * (np.arange(_RAYS_IN_A_PLANE) + 0.5) / _RAYS_IN_A_PLANE
        return np.column_stack([np.cos(angles), np.sin(angles)])
    from scipy.stats import qmc

    points = special.ndtri(qmc.Sobol(dimensions, rng=0).random_base2(_LOG2_RAY_PAIRS))
    for _ in range(_BALANCING_ROUNDS):  # Each makes their second moments more nearly the same in all directions.
        points, _, _ = np.linalg.svd(points, full_matrices=False)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return np.vstack([points, -points])
