"""The warning `emulator-error` for extrapolation: given when over a tenth of the posterior lies where no runs are."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import spatial

from calibrant.arrays import Array
from calibrant.kernels import squared_distances

# Up to this share of the posterior may lie beyond the runs, so that a mere tail gives no warning.
_TOLERATED_SHARE = 0.1


def beyond_the_runs(names: Sequence[str], runs: Array, draws: Array, is_designed: bool) -> str | None:
    """Return a sentence about the way in which the most draws leave the runs, if over a tenth of them do.

    `draws` (draws, parameters) and `runs` (runs, inputs) are in the same coordinates. The parameters are the first of
    the inputs, whose `names` are given.

    A design fills its box, so if the runs are `is_designed`, only their range is checked. A table may instead follow
    constraints, or have holes.
    """
    runs = runs[:, : draws.shape[1]]
    # Scaled so that the runs span 0 to 1 in every parameter.
    lowest = runs.min(axis=0)
    spans = np.ptp(runs, axis=0)
    draws = (draws - lowest) / spans
    runs = (runs - lowest) / spans
    # A draw may lie this far out: about twice the runs' spacing along one parameter, and at least 5% of their range.
    margin = max(0.05, 2 / len(runs))

    # The share of the draws that leaves the runs in each way, by the words for that way.
    shares = {}
    for index, name in enumerate(names[: runs.shape[1]]):
        is_outside = np.abs(draws[:, index] - 0.5) > 0.5 + margin
        shares[f"of {name} lies outside the range of the runs"] = is_outside.mean()

    leaves_the_range = any(share > _TOLERATED_SHARE for share in shares.values())
    if not is_designed and not leaves_the_range:
        for pair in combinations(range(runs.shape[1]), 2):
            is_outside = _is_outside_hull(runs[:, pair], draws[:, pair], margin)
            shares[f"lies where no run has such a pair of {names[pair[0]]} and {names[pair[1]]}"] = is_outside.mean()
        shares["lies in a gap between the runs"] = _is_in_gap(runs, draws, margin).mean()

    where = max(shares, key=lambda words: shares[words])
    if shares[where] > _TOLERATED_SHARE:
        return f"{shares[where]:.0%} of the posterior {where}, so the emulator extrapolates."
    return None


def _is_outside_hull(runs: Array, draws: Array, margin: float) -> Array:
    """Return which draws lie outside the runs' convex hull in a plane, by more than the margin and the runs' spacing.

    Both have two columns, in which the runs span 0 to 1.
    """
    # "QJ" joggles the runs, so that those on a line have a hull too. Each face is an outward normal and an offset.
    faces = spatial.ConvexHull(runs, qhull_options="QJ").equations
    distance_outside = (draws @ faces[:, :2].T + faces[:, 2]).max(axis=1)
    spacing = 1 / np.sqrt(len(runs))
    return np.asarray(distance_outside > max(margin, spacing))


def _is_in_gap(runs: Array, draws: Array, margin: float) -> Array:
    """Return which draws lie far from every run: over twice the margin, and twice the runs' wide spacing.

    That spacing is the distance within which 95% of the runs have a neighbour.
    """
    distinct = np.unique(runs, axis=0)
    # A run's nearest point is itself, so its neighbour comes second.
    distances, _ = spatial.KDTree(distinct).query(distinct, k=2)
    wide_spacing = np.quantile(distances[:, 1], 0.95)

    to_nearest_run = np.sqrt(squared_distances(draws, distinct).min(axis=1))
    return np.asarray(to_nearest_run > max(2 * wide_spacing, 2 * margin))
