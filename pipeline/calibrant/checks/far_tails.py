"""The warning `prior-conflict` for a posterior so far out in a prior's tail that it cannot be computed.

Correlations and the sampler for specimens work with normal scores, which end where a tail's probability is too small
for a double. A posterior that wants to lie further out stops there, and looks narrow.
"""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.warning import ResultWarning
from calibrant.learn.problem import Problem
from calibrant.model.priors.marginal import LARGEST_SCORE, Marginal

# Draws are near the end of the scores within this distance of it. A score's posterior sd is about 1 at most.
_MARGIN = 2.0
# This share of the draws at either end is ignored, since it is too little to move an interval.
_IGNORED_SHARE = 0.01
_MOST_NAMED = 5


def far_tails(problem: Problem, draws_by_name: Mapping[str, Array]) -> list[ResultWarning]:
    """Warn if the draws of any quantity that is handled by its normal scores come near the end of those."""
    names = [name for name, prior in _priors_by_scores(problem).items() if is_near_end(prior, draws_by_name[name])]
    if not names:
        return []
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += f" and {len(names) - _MOST_NAMED} more"
    message = (
        f"The measurements pull {listed} so far into the prior's tail that it cannot be computed there, so the "
        "posterior may be cut off. Do not use it. Check the units, and widen or move the prior."
    )
    return [ResultWarning("prior-conflict", message)]


def is_near_end(prior: Marginal, draws: Array) -> bool:
    """Return whether some draws lie near the last normal score that a prior can turn into a value.

    For those of scipy's distributions that have no formula for their upper tail, that score is only about 8.
    """
    outermost = np.quantile(draws, [_IGNORED_SHARE, 1 - _IGNORED_SHARE])
    further_out = prior.normal_scores(outermost) + np.array([-_MARGIN, _MARGIN])
    if np.abs(further_out).max() > LARGEST_SCORE:
        return True
    return not np.isfinite(prior.at_scores(further_out)).all()


def _priors_by_scores(problem: Problem) -> dict[str, Marginal]:
    """Return the prior of each quantity that is handled by its normal scores, by its name."""
    prior = problem.prior
    specimens = prior.specimens
    if not prior.populations:
        dependent = {name for dependence in prior.dependences for name in dependence.names}
        return {axis.name: axis.prior for axis in prior.axes if axis.name in dependent}

    priors = {axis.name: axis.prior for axis in prior.axes if axis.name not in specimens.columns}
    priors |= specimens.hyperpriors
    for population in specimens.populations:
        if not population.is_estimated:
            priors |= dict.fromkeys(population.specimen_names, population.prior)
    return priors
