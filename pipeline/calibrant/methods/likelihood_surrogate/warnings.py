"""The warnings of `likelihood-surrogate`: that the surrogate is in doubt, and that runs failed."""

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.extrapolation import beyond_the_runs
from calibrant.checks.failures import by_chance, failed_runs, nearness_to_failures, where_runs_fail
from calibrant.checks.warning import ResultWarning
from calibrant.learn.lost_runs import LostRuns
from calibrant.learn.problem import Problem
from calibrant.learn.surrogate.survey import Survey

# The surrogate's error may make up this share of a parameter's variance, which widens its sd by about 3%.
_SHARE_LIMIT = 0.06
# Scatter falls only as the root of the runs, so it may make up more: what widens an sd by 6%.
_SHARE_LIMIT_WITH_SCATTER = 0.11
# The last batch's log-likelihoods may be missed by this much. That is three times the error at which the rounds stop,
# so a near miss of that gives no warning.
_ERROR_LIMIT = 1.5
# An untested surrogate may put the posterior's median log-likelihood this far above the best set's: 20 times as likely.
_GAP_LIMIT = 3
# The surrogate's error dominates once it makes up this share of a variance, or has missed log-likelihoods by this much,
# which is more than they vary over a posterior.
_DOMINANT_SHARE = 0.5
_DOMINANT_ERROR = 5


def is_clear(survey: Survey, variance_share: Array) -> bool:
    """Say whether the posterior's shape comes from the measurements, rather than from the surrogate's error."""
    has_missed_widely = survey.error is not None and survey.error > _DOMINANT_ERROR
    return bool(variance_share.max() <= _DOMINANT_SHARE) and not has_missed_widely


def surrogate_warnings(problem: Problem, survey: Survey, variance_share: Array, draws: Array) -> list[ResultWarning]:
    """Return the warning `emulator-error` if the surrogate cannot be trusted over the posterior, and else none.

    `variance_share` is the part of each parameter's variance that the surrogate's error makes up, and `draws` are
    the posterior's, as (draws, parameters).
    """
    surrogate = survey.surrogate
    contradictions = surrogate.contradictions
    if contradictions:
        message = (
            f"Within this posterior, {contradictions} of the sets that were run fit far worse than the surrogate "
            "claims. The simulator may jump there. Rule that region out with the priors or `constraints`, or raise "
            "`budget`."
        )
        return [ResultWarning("emulator-error", message)]

    inaccuracy = _describe_inaccuracy(problem, survey, variance_share, draws)
    region = surrogate.region
    is_designed = not problem.has_table
    extrapolation = beyond_the_runs(region.names, surrogate.kriging.x, region.to_unit(draws), is_designed)
    sentences = [sentence for sentence in (inaccuracy, extrapolation) if sentence]
    if not sentences:
        return []

    if problem.simulator.exists:
        sentences.append("Raise `budget` and run again; the runs made so far are kept.")
    else:
        sentences.append("Add runs there.")
    return [ResultWarning("emulator-error", " ".join(sentences))]


def _describe_inaccuracy(problem: Problem, survey: Survey, variance_share: Array, draws: Array) -> str | None:
    """Return a sentence on the first sign that the surrogate's error is too large, or None if there is none."""
    if not is_clear(survey, variance_share):
        left_out = ' posterior = "mean" leaves that error out.' if problem.options.posterior == "mean" else ""
        return (
            "The surrogate's error dominates this posterior, and the parameters may lie far outside their intervals. "
            f"The method `emulator` copes better with narrow ridges and with outputs that span decades.{left_out}"
        )

    if variance_share.max() > (_SHARE_LIMIT_WITH_SCATTER if problem.stochastic else _SHARE_LIMIT):
        parameter = problem.prior.parameters[int(variance_share.argmax())]
        left_out = ', which posterior = "mean" leaves out' if problem.options.posterior == "mean" else ""
        return (
            f"More runs would change the answer: the surrogate's error makes up {variance_share.max():.0%} of the "
            f"variance of {parameter}{left_out}."
        )

    if survey.error is None:
        # No batch has tested the surrogate, so see whether any set at least comes near what it promises.
        gap = float(np.median(survey.surrogate(draws))) - survey.surrogate.top
        if gap > _GAP_LIMIT:
            return f"No set that was run fits as well as the posterior claims, by {gap:.0f} in log-likelihood."
    elif survey.error > _ERROR_LIMIT:
        return f"The surrogate missed its latest sets' log-likelihoods by {survey.error:.2g}."
    return None


def failure_warnings(problem: Problem, lost: LostRuns, survey: Survey, draws: Array) -> list[ResultWarning]:
    """Return the warning `failed-runs`, for a survey that has left out some parameter sets for their `lost` runs.

    It says where those sets lie, and whether the posterior's `draws` (draws, parameters) come near them.
    """
    sets = survey.sets
    region = survey.surrogate.region

    ended = np.append(survey.usable, list(survey.reasons))
    ended_values = sets.values[ended]
    is_left_out = np.arange(len(ended)) >= len(survey.usable)
    nearness = f"The {len(survey.reasons)} parameter sets that they belong to have no likelihood. "
    chance = by_chance(ended_values, is_left_out)
    nearness += chance or nearness_to_failures(region.to_unit(draws), region.to_unit(ended_values), is_left_out)
    where = "" if chance else where_runs_fail(problem.prior.parameters, ended_values, is_left_out)

    return [failed_runs(len(lost.reasons), lost.ended_count, list(survey.reasons.values()), where, nearness)]
