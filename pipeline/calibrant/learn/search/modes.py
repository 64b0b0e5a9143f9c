"""The neighbourhoods of the modes that the search has found. They grow with the runs that are seen to fit well."""

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.neighbourhood import Neighbourhood, on_scales
from calibrant.learn.search.descents import Descent
from calibrant.learn.search.evaluations import Evaluations
from calibrant.learn.search.local_model import LocalModel
from calibrant.model.priors.prior import Prior

# A mode this far below the largest in log mass is left out. It holds a thousandth as much.
_NEGLIGIBLE = 7.0
_MOST_MODES = 6
_MOST_SEEDS = 20
# Slopes at one point say nothing of the posterior's shape beyond about this share of the prior's sd.
_WIDEST_FIRST_SD = 0.1
# A run that fits well joins a neighbourhood from this many times its radius. With fewer, a thin curved ridge would
# fall into pieces; with more, modes would share one emulator that have little in common.
_JOINING = 30.0
# Another scale must make the members this much likelier, in the logarithm.
_GAIN_FOR_OTHER_SCALE = 2.0


def find_neighbourhoods(evaluations: Evaluations, descents: list[Descent], picks: Array) -> tuple[Neighbourhood, ...]:
    """Return a neighbourhood for each mode that has weight, the smallest first.

    Each begins as Laplace's approximation at an evaluation, and takes in those near it that fit nearly as well. `picks`
    are further rows of values that it may take in: draws of the posterior that were run at only some settings.
    """
    misfits = evaluations.misfits
    prior = evaluations.misfit.prior
    values = np.vstack([prior.values(evaluations.points), picks])
    ends = [descent.centre for descent in descents if descent.history]
    near_best = np.flatnonzero(misfits < misfits.min() + evaluations.tolerance)
    seeds = np.union1d(near_best, ends).astype(int)

    is_free = np.ones(len(values), dtype=bool)
    weighed: list[tuple[float, Neighbourhood]] = []
    for seed in seeds[np.argsort(misfits[seeds], kind="stable")]:
        if not is_free[seed] or len(weighed) == _MOST_SEEDS:
            continue
        if misfits[seed] > misfits.min() + 3 * evaluations.tolerance:
            break
        precision = _precision_at(evaluations, seed)
        first_covariance = np.linalg.pinv(precision + np.eye(len(precision)) / _WIDEST_FIRST_SD**2, hermitian=True)
        stretch = prior.slopes(evaluations.points[seed])
        first_covariance *= np.outer(stretch, stretch)
        fits_well = np.append(misfits < misfits[seed] + evaluations.tolerance, np.ones(len(picks), dtype=bool))
        neighbourhood, is_member = _grown(prior, values, seed, is_free & fits_well, first_covariance)
        is_free &= ~is_member

        log_volume = max(-np.linalg.slogdet(precision)[1] / 2, neighbourhood.log_volume - np.log(stretch).sum())
        weighed.append((log_volume - misfits[seed] / 2, neighbourhood))

    weighed.sort(key=lambda pair: -pair[0])
    kept = [
        neighbourhood for log_mass, neighbourhood in weighed[:_MOST_MODES] if log_mass > weighed[0][0] - _NEGLIGIBLE
    ]
    return tuple(sorted(kept, key=lambda neighbourhood: neighbourhood.log_volume))


def _precision_at(evaluations: Evaluations, index: int) -> Array:
    """Return the precision of Laplace's approximation at an evaluation, from a model through its neighbours."""
    model = LocalModel.through_neighbours(evaluations, index)
    _, slopes = model.linearised(model.centre)
    return np.asarray(slopes.T @ slopes + np.eye(len(model.centre)))


def _grown(
    prior: Prior, values: Array, seed: int, may_join: Array, first_covariance: Array
) -> tuple[Neighbourhood, Array]:
    """Return the neighbourhood of the rows that can be reached from a seed, and a mask of those members."""
    is_member = np.arange(len(values)) == seed
    while True:
        neighbourhood = _straightest(prior, values[is_member], values[seed], first_covariance)
        joins = may_join & ~is_member & (neighbourhood.remoteness(values) < _JOINING)
        if not joins.any():
            return neighbourhood, is_member
        is_member |= joins


def _straightest(prior: Prior, members: Array, seed: Array, first_covariance: Array) -> Neighbourhood:
    """Return the members' neighbourhood, with each parameter as it is or by its logarithm, whichever makes it smaller.

    That straightens the ridges of sums and of products. It is the choice of Box and Cox, "An analysis of
    transformations", between two powers.
    """

    def neighbourhood(logarithmic: Array) -> Neighbourhood:
        scaled = on_scales(members, logarithmic, np.sign(seed))
        deviations = scaled - scaled.mean(axis=0)
        units = np.where(logarithmic, seed, 1)
        # The first covariance counts as much as the fewest points that could give one.
        squares = deviations.T @ deviations + (len(seed) + 1) * first_covariance / np.outer(units, units)
        return Neighbourhood(members, logarithmic, squares / (len(members) + len(seed)))

    keeps_sign = prior.keeps_sign & members.all(axis=0)
    best = neighbourhood(np.array([axis.is_logarithmic for axis in prior.axes]))
    if len(members) <= 2 * len(seed):
        return best

    # A sum needs all its terms changed at once.
    flips = [best.logarithmic, keeps_sign & ~best.logarithmic, *np.diag(keeps_sign)[keeps_sign]]
    for flip in flips:
        trial = neighbourhood(best.logarithmic ^ flip)
        if len(members) * (best.log_volume - trial.log_volume) > _GAIN_FOR_OTHER_SCALE:
            best = trial
    return best
