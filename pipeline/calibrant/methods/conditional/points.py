"""The upstream points of `conditional`: the values of the upstream parameters λ at which the others are calibrated.

A *set* is one value for every parameter, and a *sweep* is the few sets that are run at one point for one regression.
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import generator
from calibrant.learn.design.plan import rounded
from calibrant.learn.design.sets import Sets
from calibrant.methods.conditional import upstream
from calibrant.methods.conditional.split import Split
from calibrant.store.ledger import PURPOSE, Ledger

# So many draws stand for λ's distribution.
_RANGE_DRAWS = 4000
# Each pass may add a whole design, so this bounds the runs where the points cannot cover the distribution.
_MOST_PASSES = 3


def choose_points(split: Split, sets: Sets, ledger: Ledger) -> Array:
    """Return the upstream points, as distinct rows of λ.

    They are those in the ledger (the store's list of runs) that still lie within λ's distribution, and as many new
    ones as it takes to reach the wanted number and to cover the distribution.
    """
    campaign = split.campaign
    draws = upstream.draw(campaign, _RANGE_DRAWS, generator(campaign.seed, "range"))
    points = _stored_points(split, sets, ledger)
    points = points[_is_within_range(split, points, draws)]

    for _ in range(_MOST_PASSES):
        missing = split.point_count if _is_lopsided(points, draws) else split.point_count - len(points)
        if missing <= 0:
            break
        rng = generator(campaign.seed, "upstream", len(points))
        new_points = upstream.spread_out(campaign, missing, points, rng)
        points = np.vstack([points, _as_run(split, new_points)])
    return _distinct_rows(points)


def _stored_points(split: Split, sets: Sets, ledger: Ledger) -> Array:
    """Return the distinct λ of the parameter sets that the ledger has as a design, as each point's first sweep is."""
    if not len(sets.values):
        return np.empty((0, len(split.upstream_axes)))
    row_of_set = sets.rows.max(axis=1, initial=0)
    is_design = ledger[PURPOSE][row_of_set] == "design"
    return _distinct_rows(sets.values[is_design][:, split.upstream_axes])


def _is_within_range(split: Split, points: Array, draws: Array) -> Array:
    """Return which points lie within λ's bounds, and outside the range of its draws by at most a quarter of it."""
    priors = [split.campaign.prior.axes[index].prior for index in split.upstream_axes]
    margin = np.ptp(draws, axis=0) / 4
    low = np.maximum(draws.min(axis=0) - margin, [prior.lower for prior in priors])
    high = np.minimum(draws.max(axis=0) + margin, [prior.upper for prior in priors])
    return np.asarray(((points >= low) & (points <= high)).all(axis=1))


def _is_lopsided(points: Array, draws: Array) -> bool:
    """Return whether too many of λ's draws lie outside the range of the points, along any one parameter.

    Once the distribution has moved or widened, the points may be many and yet all to one side of it.
    """
    is_below = draws < points.min(axis=0, initial=np.inf)
    is_above = draws > points.max(axis=0, initial=-np.inf)
    share_outside = (is_below | is_above).mean(axis=0).max()
    # Even a Latin hypercube of n points may leave 2 / n outside, so few points are allowed more.
    tolerated = np.clip(3 / max(len(points), 1), 0.25, 0.7)
    return bool(share_outside > tolerated)


def _as_run(split: Split, points: Array) -> Array:
    """Return rows of λ as the simulator's templates round them, beside typical values of the other parameters."""
    campaign = split.campaign
    names = campaign.prior.with_role("upstream")
    typical_values = split.calibrated_prior.values(np.zeros((len(points), len(split.calibrated_axes))))
    rows = []
    for values in split.joined(points, typical_values):
        inputs = rounded(campaign, campaign.prior.inputs(values))
        rows.append([inputs[name] for name in names])
    return np.array(rows)


def _distinct_rows(rows: Array) -> Array:
    """Return the distinct rows, in the order in which they first appear."""
    _, first_indices = np.unique(rows, axis=0, return_index=True)
    return np.asarray(rows[np.sort(first_indices)])
