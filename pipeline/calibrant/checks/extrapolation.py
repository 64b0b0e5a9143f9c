"""Whether the posterior stays where the runs are."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import spatial

from calibrant.arrays import Array
from calibrant.emulators.kernels import squared_distances

_TOLERATED = 0.1


def beyond_the_runs(names: Sequence[str], x: Array, unit: Array, is_designed: bool) -> str | None:
    """A sentence about where draws of the parameters leave the runs, if over a tenth of them do.

    A design fills its box. A table may instead follow constraints, or have holes.
    """
    x = x[:, : unit.shape[1]]
    margin = max(0.05, 2 / len(x))
    unit, x = ((points - x.min(axis=0)) / np.ptp(x, axis=0) for points in (unit, x))
    shares = {
        f"of {name} lies outside the range of the runs": np.abs(unit[:, i] - 0.5) > 0.5 + margin
        for i, name in enumerate(names[: x.shape[1]])
    }
    if not is_designed and not any(share.mean() > _TOLERATED for share in shares.values()):
        for pair in combinations(range(x.shape[1]), 2):
            faces = spatial.ConvexHull(x[:, pair], qhull_options="QJ").equations
            outside = (unit[:, pair] @ faces[:, :2].T + faces[:, 2]).max(axis=1) > max(margin, 1 / np.sqrt(len(x)))
            shares[f"lies where no run has such a pair of {names[pair[0]]} and {names[pair[1]]}"] = outside
        distinct = np.unique(x, axis=0)
        gaps = spatial.KDTree(distinct).query(distinct, k=2)[0][:, 1]
        far = np.sqrt(squared_distances(unit, distinct).min(axis=1)) > max(2 * np.quantile(gaps, 0.95), 2 * margin)
        shares["lies in a gap between the runs"] = far
    where = max(shares, key=lambda key: shares[key].mean())
    share = shares[where].mean()
    return f"{share:.0%} of the posterior {where}, so the emulator extrapolates." if share > _TOLERATED else None
