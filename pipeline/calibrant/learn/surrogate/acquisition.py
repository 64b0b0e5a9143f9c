"""Which parameter sets are run next."""

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import generator
from calibrant.learn.design.acquisition import Acquisition, IntegratedVariance, chance_of_success, pick
from calibrant.learn.design.sets import Sets
from calibrant.learn.problem import Problem
from calibrant.learn.surrogate.survey import Survey

# The candidates taken from the region of interest, where the surrogate cannot rule out a good fit. More give better
# picks, at a cost that grows as their square.
_FEWEST_CANDIDATES = 400
# A candidate counts by its chance of success to this power. A higher one wastes fewer sets on failures, and learns less
# about a posterior that lies beside them.
_FAILURE_AVERSION = 4


def next_sets(problem: Problem, survey: Survey, count: int, sets: Sets) -> Array:
    """Return up to `count` sets, as rows, that most reduce the surrogate's variance where the posterior may lie.

    Draws from the region of interest and from the posterior serve both as the candidates and as the points at which
    the variance is judged. Those near sets that failed count for less in both roles. `sets` are all that have been
    planned by now, and those whose results the survey does not know count as if they had been picked first.
    """
    region = survey.surrogate.region
    kriging = survey.surrogate.kriging
    rng = generator(problem.seed, "pick", len(sets.values))

    size = max(_FEWEST_CANDIDATES, 3 * count)
    from_interest = rng.permutation(survey.interest_draws)[:size]
    from_posterior = rng.permutation(survey.posterior_draws)[: size // 2]
    values = np.vstack([from_interest, from_posterior])
    candidates = region.to_unit(values)

    failed_x = region.to_unit(survey.sets.values[list(survey.reasons)])
    favour = chance_of_success(candidates, kriging.x, failed_x) ** _FAILURE_AVERSION
    is_unknown = sets.is_budgeted & problem.prior.allows(sets.values)
    is_unknown[[*survey.usable, *survey.reasons]] = False
    acquisition = Acquisition(
        candidates, [IntegratedVariance(kriging, candidates, favour)], favour, region.to_unit(sets.values[is_unknown])
    )

    picked = []
    for _, point in pick([acquisition], count):
        is_this_point = (candidates == point).all(axis=1)
        picked.append(int(is_this_point.argmax()))
    return values[picked]
