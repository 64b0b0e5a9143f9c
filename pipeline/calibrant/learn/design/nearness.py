"""Which runs lie near a posterior. Distances are those of the parameters, in the posterior's own sds."""

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.region import Region

# A run is near within this many sds more than a typical draw lies from the centre. Picks go about that far.
_MARGIN = 3.0


def distances_from(region: Region, points: Array, draws: Array) -> Array:
    """Return Mahalanobis's distance of each of the `points` of the region's unit cube from some `draws` (rows)."""
    count = region.parameters
    unit_draws = region.to_unit(draws[:, :count])
    covariance = np.atleast_2d(np.cov(unit_draws, rowvar=False))
    covariance += (1e-12 * np.trace(covariance) + 1e-30) * np.eye(count)
    offsets = points[:, :count] - unit_draws.mean(axis=0)
    return np.asarray(np.linalg.norm(np.linalg.solve(np.linalg.cholesky(covariance), offsets.T), axis=0))


def nearest_first(region: Region, points: Array, draws: Array) -> Array:
    """Return the indices of the points, in the order of their `distances_from` the draws."""
    return np.argsort(distances_from(region, points, draws), kind="stable")


def near(region: Region, points: Array, draws: Array, fewest: int) -> Array:
    """Return the indices of the points that lie near the draws, or of the `fewest` nearest if that is more."""
    distances = distances_from(region, points, draws)
    count = max(int(np.sum(distances < np.sqrt(region.parameters) + _MARGIN)), fewest)
    return np.argsort(distances, kind="stable")[:count]
