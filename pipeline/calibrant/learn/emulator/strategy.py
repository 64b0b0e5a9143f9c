"""What the next round of `emulator` is for.

It begins with one emulator over the whole prior. Where that cannot lead to the posterior, a search finds it, and
emulators of its neighbourhoods take over for good. Of a simulator with levels, the search runs the cheapest.
All of this follows from the ledger alone.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import generator
from calibrant.infer.goodness_of_fit import unexplained_share
from calibrant.learn.emulator import local, picking
from calibrant.learn.emulator.fitting import Fitted, fit, fit_to_ledger
from calibrant.learn.emulator.shift import picks_per_input
from calibrant.learn.emulator.sizes import emulator_sizes, may_search, runs_left
from calibrant.learn.emulator.survey import JUDGED_DRAWS, Survey, next_purpose, survey
from calibrant.learn.emulator.training import CaseRuns
from calibrant.learn.levels.choice import follows_at_picks, with_useful_levels
from calibrant.learn.levels.design import lacks_first_design, plan_first_design
from calibrant.learn.problem import Problem
from calibrant.learn.search import starts
from calibrant.learn.search.anchoring import is_misled, missing_anchors
from calibrant.learn.search.evaluations import search_settings
from calibrant.learn.search.search import Search, has_begun, plan_sets
from calibrant.simulators.simulator import Inputs
from calibrant.store.ledger import DESIGN, LOCAL_DESIGN, PICK, PURPOSE, SEARCH, Ledger
from calibrant.store.stages import Stages

# The values below were set on `benchmarks/wide_priors.py`, such that those of `stress.py` need no more runs.

# A search begins only if the budget has so many parameter sets left for each parameter.
_SETS_TO_SEARCH = 15
# It begins if, after so many picks for each input and each of its settings, the shift is still so large. Another mode
# counts as a shift of 1. After the last figure's picks for each input, it begins for any shift that would warn.
_STALLED = ((2.5, 30.0), (4, 8.0), (8, 3.0), (16, 0.9))
_MOST_PICKS = 36
# And it begins if a settled answer leaves this share of the measurements' variation unexplained; or if one draw in
# 200 lies so many times as far from the median as a typical one. For a normal distribution that is 4.
_NO_FIT = 0.7
_LONG_TAIL = 15
# A fit that leaves less than this share unexplained is believed after fewer starts have been followed to their end.
_GOOD_FIT = 0.1
_STARTS_FOR_GOOD_FIT = 5
_STARTS_FOR_POOR_FIT = 12
# Any fit is believed once so many have led to it.
_CONFIRMATIONS = 9
# These shares of the budget are kept back for local emulators: from the best descent while it falls fast, from it
# otherwise, and from others that should confirm it.
_KEPT_FROM_FALLING = 0.06
_KEPT_FROM_BEST = 0.2
_KEPT_FROM_CONFIRMING = 0.5
# And these from further starts: as a rule, and once the answer has settled on a poor fit.
_KEPT_FROM_FURTHER = 0.4
_KEPT_FROM_SETTLED_POOR_FIT = 0.1
# Unless slots would idle, the search's rounds are this share of the picks', since each step builds on the last.
_SHARE_OF_ROUND = 0.5
_SMALLEST_ROUND = 4
# A round of picks adds at least this share to a local emulator's runs, since a few more would change little.
_LEAST_GROWTH = 0.15


@dataclass(frozen=True)
class Standing:
    """How far a campaign has come."""

    problem: Problem
    """With the levels that are in use."""
    purpose: str | None
    """Of the next round; None if no more runs are wanted."""
    survey: Survey | None = None
    """None while the posterior is being searched for. There always is one once the budget is spent."""
    designs: list[list[Inputs]] = field(default_factory=list)
    """The runs that the neighbourhoods lack at each level."""
    anchors: Array | None = None
    """The parameter sets that the search wants run at the finest level."""

    @property
    def shift(self) -> Array:
        return np.full(1, np.inf) if self.survey is None else self.survey.shift


def assess(problem: Problem, ledger: Ledger, stages: Stages) -> Standing:
    """Work out from the runs so far what comes next. Raises `TooFewRuns` if they are too few for anything."""
    return _assess(with_useful_levels(problem, ledger), ledger, stages)


def _assess(problem: Problem, ledger: Ledger, stages: Stages) -> Standing:
    if lacks_first_design(problem, ledger):
        return Standing(problem, DESIGN)
    if may_search(problem) and has_begun(problem, ledger):
        return _assess_search(problem, ledger, stages)

    whole = survey(problem, ledger, fit_to_ledger(problem, ledger, stages), stages)
    runs_to_search = _SETS_TO_SEARCH * len(problem.prior.parameters) * len(search_settings(problem))
    can_search = may_search(problem) and runs_left(problem.cheapest, ledger) >= runs_to_search
    if can_search and _has_stalled(problem, ledger, whole):
        return _assess_stall(problem, ledger, whole, stages)
    return Standing(problem, next_purpose(problem, ledger, whole), whole)


def _assess_stall(problem: Problem, ledger: Ledger, whole: Survey, stages: Stages) -> Standing:
    """Begin the search; unless a cheap level may be what has stalled the emulators, by faults that the finest lacks."""
    if len(problem.levels) > 1 and runs_left(problem, ledger) > 0:
        follows = follows_at_picks(problem, ledger)
        if follows is None:
            return Standing(problem, PICK, replace(whole, needs_finest=True))
        if not follows:
            return _assess(problem.at(*problem.levels[1:]), ledger, stages)
    return Standing(problem, SEARCH, whole)


def _assess_search(problem: Problem, ledger: Ledger, stages: Stages) -> Standing:
    """Work out what comes next once a search has begun."""
    search = Search.read(problem, ledger)
    setting_count = len(search_settings(problem))
    left = runs_left(problem.cheapest, ledger)
    share_left = left / emulator_sizes(problem.cheapest).budget
    can_go_on = left >= setting_count and search.is_going
    if can_go_on and _comes_before_emulators(search, share_left):
        return Standing(problem, SEARCH)

    finest_sets_left = runs_left(problem, ledger) // setting_count
    if finest_sets_left > 0 and is_misled(search):
        return _assess(problem.at(*problem.levels[1:]), ledger, stages)
    anchors = missing_anchors(search)
    if finest_sets_left > 0 and len(anchors):
        return Standing(problem, SEARCH, anchors=anchors[:finest_sets_left])

    designs = [local.missing_design(of_level, ledger, search.neighbourhoods) for of_level in problem.by_level]
    can_design = any(
        design and runs_left(of_level, ledger) > 0 for of_level, design in zip(problem.by_level, designs, strict=True)
    )
    if can_design and ledger[PURPOSE][-1] != LOCAL_DESIGN:
        return Standing(problem, LOCAL_DESIGN, designs=designs)

    near = _local_survey(problem, ledger, search, stages)
    is_good_fit = not near.may_be_wrong_mode and _unexplained(near) < _GOOD_FIT
    if is_good_fit:
        wants_starts = near.is_settled and search.finished_starts < _STARTS_FOR_GOOD_FIT
    else:
        wants_starts = near.is_clear and search.finished_starts < _STARTS_FOR_POOR_FIT
    kept = _KEPT_FROM_SETTLED_POOR_FIT if near.is_settled and not is_good_fit else _KEPT_FROM_FURTHER
    if can_go_on and wants_starts and search.confirmations < _CONFIRMATIONS and share_left > kept:
        return Standing(problem, SEARCH, near)
    return Standing(problem, None if near.is_settled else PICK, near)


def _comes_before_emulators(search: Search, share_left: float) -> bool:
    """Say whether the search should go on before any run is spent on a local emulator."""
    if search.lacks_starts:
        return True
    if not search.has_arrived and share_left > (_KEPT_FROM_FALLING if search.is_falling else _KEPT_FROM_BEST):
        return True
    if search.seeks_twins and share_left > _KEPT_FROM_BEST:
        return True
    return search.confirmations < 2 and share_left > _KEPT_FROM_CONFIRMING


def last_survey(ledger: Ledger, standing: Standing, stages: Stages) -> Survey:
    """Return the survey to publish, also where the rounds ended in a search, as a coarse template may make them."""
    if standing.survey:
        return standing.survey
    problem = standing.problem
    if not has_begun(problem, ledger):
        return survey(problem, ledger, fit_to_ledger(problem, ledger, stages), stages)
    return _local_survey(problem, ledger, Search.read(problem, ledger), stages)


def present_emulators(problem: Problem, ledger: Ledger, stages: Stages) -> Fitted:
    """Return the emulators that the rounds go by: those of the search's neighbourhoods, or of the whole prior."""
    problem = with_useful_levels(problem, ledger)
    if may_search(problem) and has_begun(problem, ledger):
        return _fit_locally(problem, ledger, Search.read(problem, ledger), stages)
    return fit_to_ledger(problem, ledger, stages)


def _local_survey(problem: Problem, ledger: Ledger, search: Search, stages: Stages) -> Survey:
    near = survey(problem, ledger, _fit_locally(problem, ledger, search, stages), stages)
    is_descending = not search.has_arrived and near.shift.max() > near.limits.warn
    is_unconfirmed = search.is_going and search.confirmations < 2 and near.may_be_wrong_mode
    return replace(near, is_cut_short=is_descending or is_unconfirmed)


def _fit_locally(problem: Problem, ledger: Ledger, search: Search, stages: Stages) -> Fitted:
    runs = {
        case: local.localised(CaseRuns.read(problem, ledger, case), search.neighbourhoods) for case in problem.cases
    }
    return fit(problem, runs, stages)


def _has_stalled(problem: Problem, ledger: Ledger, whole: Survey) -> bool:
    """Say whether emulators of the whole prior fail to close in on the posterior, or have settled on no fit at all."""
    shift = whole.shift.max()
    if shift < whole.limits.probe and (_unexplained(whole) > _NO_FIT or _has_endless_tail(whole)):
        return True
    if whole.close_modes:
        shift = max(shift, 1)
    if shift < whole.limits.warn:
        return False
    # Picks for other measurements have not failed to close in on this posterior.
    picks_made = picks_per_input(problem, ledger, whole.fitted, problem.earlier_runs)
    for_each_setting = picks_made / len(search_settings(problem))
    return picks_made > _MOST_PICKS or any(for_each_setting > picks and shift > most for picks, most in _STALLED)


def _has_endless_tail(survey: Survey) -> bool:
    """Say whether a parameter without bounds has a long tail. Far out in it, a wrong emulator would decide its sd."""
    prior = survey.fitted.model.prior.of_parameters()
    is_unbounded = np.array([np.isinf(axis.prior.upper - axis.prior.lower) for axis in prior.axes])
    values = survey.values[:, : len(prior.axes)]
    deviations = np.abs(values - np.median(values, axis=0))
    is_long = np.quantile(deviations, 0.995, axis=0) > _LONG_TAIL * np.median(deviations, axis=0)
    return bool((is_unbounded & is_long).any())


def _unexplained(survey: Survey) -> float:
    return unexplained_share(survey.fitted.model, survey.values[:JUDGED_DRAWS])


def plan_round(ledger: Ledger, standing: Standing, count: int) -> Array:
    """Write the next round in the ledger, with about `count` runs within the budget, and return the rows to run."""
    problem = standing.problem
    if standing.purpose == DESIGN:
        return plan_first_design(problem, ledger)
    if standing.purpose == LOCAL_DESIGN:
        return local.plan_design(problem, ledger, standing.designs)
    if standing.anchors is not None:
        return plan_sets(problem, ledger, standing.anchors)
    if standing.purpose == SEARCH:
        return _plan_search(problem, ledger, standing.survey, count)

    assert standing.survey is not None
    fitted = standing.survey.fitted
    if fitted.local_region and not problem.options.batch and not problem.options.asynchronous:
        least = _LEAST_GROWTH * sum(len(runs.done.rows) for runs in fitted.runs.values())
        count *= max(round(least / count), 1)
    if runs_left(problem, ledger) < 1:  # What is left might buy cheaper runs, but those could not be tested.
        return np.empty(0, dtype=int)
    most = max(runs_left(of_level, ledger) for of_level in problem.by_level)
    return picking.plan_round(problem, ledger, standing.survey, standing.purpose or PICK, count, most)


def _plan_search(problem: Problem, ledger: Ledger, survey: Survey | None, count: int) -> Array:
    """Plan the search's next parameter sets. If it lacks starts, the best that a `survey` knows are among them."""
    search = Search.read(problem, ledger)  # Runs may have ended since the standing was assessed.
    rng = generator(problem.seed, "search", len(ledger))
    setting_count = len(search_settings(problem))
    size = len(problem.prior.parameters)
    values = np.empty((0, size))
    if search.lacks_starts:
        known = np.vstack([survey.best, survey.fitted.best_runs()])[:, :size] if survey else values
        values = np.vstack([search.latest, known, starts.over_prior(problem, rng)])
    if not has_begun(problem, ledger):
        values = np.vstack([values, starts.towards_zero(problem, rng)])

    if not len(values):
        if not problem.options.batch:
            whole_waves = math.ceil(_SHARE_OF_ROUND * count / problem.slots) * problem.slots
            count = min(count, max(whole_waves, _SMALLEST_ROUND))
        values = search.next_values(math.ceil(count / setting_count))
    cheapest = problem.cheapest
    return plan_sets(cheapest, ledger, values[: runs_left(cheapest, ledger) // setting_count])
