"""Scans, which move one parameter at a time right across its prior.

Under a prior of many decades, a rate or an amount may be so small or so large that it no longer matters. No slope leads
off such a plateau, so a descent would end on it.
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.model.priors.prior import Prior

# A parameter is scanned if an sd of its prior changes the residuals by less than this share of their length.
_IDLE = 0.3
# Each gets so many places, within so many sds of the prior's middle. A flat prior ends at 1.73.
_PLACES = 5
_REACH = 1.6
# A scan has at most so many times the runs of a plane.
_MOST_PLANES = 3
# Coordinates that differ by less are the same but for rounding.
_SAME = 1e-9


def scan_around(prior: Prior, centre: Array, residuals: Array, slopes: Array, rng: np.random.Generator) -> Array:
    """Return the points of a scan of the parameters that hardly change the residuals at a centre. There may be none."""
    influences = np.hypot.reduce(np.abs(slopes), axis=0)
    idle = np.argsort(influences)[: np.sum(influences < _IDLE * np.hypot.reduce(np.abs(residuals)))]
    idle = idle[: _MOST_PLANES * (len(centre) + 1) // _PLACES]
    if len(centre) == 1:  # Any design has scanned it.
        idle = idle[:0]

    points = np.tile(centre, (len(idle), _PLACES, 1))
    for index, axis in enumerate(idle):
        shares = (np.arange(_PLACES) + rng.random()) / _PLACES
        points[index, :, axis] = _REACH * (2 * shares - 1)
    points = points.reshape(-1, len(centre))
    points = points[np.isfinite(prior.log_prior(points)[0])]
    return np.asarray(points[are_of_scan(points, centre)])


def are_of_scan(points: Array, centre: Array) -> Array:
    """Return a mask of the points that differ from a centre in just one parameter, if more do than would by chance."""
    is_single_move = np.sum(np.abs(points - centre) > _SAME, axis=1) == 1
    return np.asarray(is_single_move & (is_single_move.sum() > 2) & (len(centre) > 1))


def joined_moves(points: Array, centre: Array) -> Array:
    """Return the centre with each parameter as the first of some points of a scan that moves it has it."""
    joined = centre
    for point in points[::-1]:
        joined = np.where(np.abs(point - centre) > _SAME, point, joined)
    return joined
