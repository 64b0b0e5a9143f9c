"""Judging how far the emulators' error may move the answer, and holding their own claim to the latest runs.

A parameter's *shift* is how far that error may move its posterior mean, in sds of the exact posterior.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import generator
from calibrant.learn.emulator.fitting import Fitted, fit
from calibrant.learn.emulator.jackknife import Jackknife
from calibrant.learn.emulator.linearisation import Linearisation
from calibrant.learn.emulator.reweighting import Reweighting
from calibrant.learn.emulator.sizes import finest_runs_in_round
from calibrant.learn.emulator.training import CaseRuns
from calibrant.learn.problem import Problem
from calibrant.learn.response import jackknife_groups
from calibrant.learn.rounds import TooFewRuns, latest_picks
from calibrant.model.data.measurements import Case
from calibrant.store.ledger import BATCH, PICK, PURPOSE, Ledger
from calibrant.store.stages import Stages

CLEAR_SHIFT = 1
"""The posterior is clear while every shift is below a whole sd. Beyond that, where it lies is itself in doubt."""

# An untested shift is at least that without the nearest run, divided by this. Any emulator gets worse without its
# nearest run, so a lower divisor would warn of sound designs; a higher one would trust a lucky run.
_WITHOUT_NEAREST_DIVISOR = 3
# A model of physical scatter is fitted to each half of the runs, if they are at least so many.
_RUNS_TO_HALVE = 60
# Beyond so many picks for each input, the shift at which to stop grows with them, since each buys ever less.
_PICKS_BEFORE_EASING = 8
# With cheap levels it is so many times as large. Each further run of the finest is a large share of the cost.
_EASING_WITH_LEVELS = 2


class Limits(NamedTuple):
    """The shifts at which something is decided."""

    stop: float
    """Below this, more runs are not worth making. A lower one would buy a closer answer with more of them."""
    probe: float
    """Runs look elsewhere for a better fit only below this. Most simulators fit poorly, and if the budget runs out on
    that search, the posterior in hand should be nearly right already."""
    warn: float
    """A lower one would warn of answers that are as good as exact; a higher one would pass some that more runs would
    visibly change."""


def limits_of(problem: Problem, ledger: Ledger, fitted: Fitted) -> Limits:
    """Return the limits. Scatter falls only as the root of the runs, and the intervals count it, so its are wider."""
    if problem.stochastic:
        return Limits(stop=0.1, probe=0.4, warn=0.35)
    if problem.prior.populations:  # The shift is then the largest of many.
        return Limits(stop=0.08, probe=0.2, warn=0.25)
    limits = Limits(stop=0.05, probe=0.15, warn=0.3 if fitted.local_region else 0.2)
    easing = max(picks_per_input(problem, ledger, fitted) / _PICKS_BEFORE_EASING, 1)
    if len(problem.levels) > 1:
        easing *= _EASING_WITH_LEVELS
    return limits._replace(stop=min(easing * limits.stop, limits.probe))


def picks_per_input(problem: Problem, ledger: Ledger, fitted: Fitted, first_row: int = 0) -> float:
    """Return the number of picks from a row on, over that of the emulators' inputs in all cases.

    A pick at any level is also run at the cheapest, and counts there.
    """
    input_count = sum(len(runs.done.region.names) for runs in fitted.runs.values())
    is_pick = (ledger[PURPOSE] == PICK) & problem.levels[0].has_run(ledger)
    return float(np.sum(is_pick[first_row:]) / input_count)


class ShiftEstimate(NamedTuple):
    """The shifts, and what the last batch of runs showed of the emulators that had not seen it."""

    shift: Array
    """For each parameter, and multiplied by any surprise above 1."""
    surprise: float | None
    """How many times their errors on that batch exceeded their predicted size. None if no picks tested them."""
    moved: float | None
    """How far learning from that batch moved the answer, in the units of `shift`. None likewise."""


def estimate_shift(
    problem: Problem, ledger: Ledger, fitted: Fitted, draws: Array, best: Array, stages: Stages
) -> ShiftEstimate:
    """Estimate each parameter's shift at some `draws` of the posterior (rows), whose best draw of all is `best`."""
    rng = generator(problem.seed, "shift")
    estimator: Linearisation | Reweighting
    if problem.stochastic or problem.prior.populations:
        estimator = Reweighting(fitted, draws, best)
    else:
        # The posterior favours places where the emulators are sure, so judge them around it as well as on it.
        around = Linearisation(fitted, draws[::2]).scattered_draws(rng)
        estimator = Linearisation(fitted, np.vstack([draws[1::2], around]))
    shift = estimator.expected_shift(rng)

    earlier = _fit_before_last_picks(problem, ledger, fitted, stages)
    moved = None if earlier is None else float(estimator.shift_from(earlier).max())
    if isinstance(estimator, Reweighting) and problem.stochastic:
        if fitted.scatter and min(len(of_case.rows) for of_case in fitted.scatter.values()) >= _RUNS_TO_HALVE:
            shift = np.hypot(shift, estimator.scatter_model_shift(rng))
        return ShiftEstimate(np.maximum(shift, estimator.jackknife_shift(rng)), surprise=None, moved=moved)
    if earlier is not None:
        surprise = _surprise(earlier, fitted)
        return ShiftEstimate(shift * max(surprise, 1), surprise, moved)

    # No pick has tested the emulators here, and a run that fell on the posterior by luck proves no slope.
    if isinstance(estimator, Linearisation) and shift.max() < CLEAR_SHIFT and not fitted.is_large:
        without_nearest = _fit_without_nearest_runs(problem, fitted, best, stages)
        if without_nearest is not None:
            if fitted.is_through_mean:
                without_nearest = without_nearest.through_mean()
            shift_without_nearest = Linearisation(without_nearest, around).expected_shift(rng)
            shift = np.maximum(shift, shift_without_nearest / _WITHOUT_NEAREST_DIVISOR)
    return ShiftEstimate(shift, surprise=None, moved=None)


def estimate_local_shift(problem: Problem, ledger: Ledger, fitted: Fitted, draws: Array, power: float) -> ShiftEstimate:
    """Estimate each parameter's shift under local emulators, at draws with the likelihood raised to `power`."""
    jackknife = Jackknife(fitted, draws, power)
    groups = []
    for level in problem.levels:
        rows = fitted.rows[level.has_run(ledger)[fitted.rows]]
        groups += [rows[group] for group in jackknife_groups(len(rows), generator(problem.seed, "shift"))]
    shift = jackknife.shift(groups)

    latest_picks = rows[ledger[PURPOSE][rows] == PICK][-finest_runs_in_round(problem) :]
    moved = float(jackknife.move_without(latest_picks).max()) if latest_picks.size else None
    return ShiftEstimate(shift, surprise=None, moved=moved)


def _surprise(earlier: Fitted, later: Fitted) -> float:
    """Return how many times larger than predicted the earlier emulators' errors were, on the runs that came since.

    It is the root of the mean, over those runs, of squared error over predicted variance, for the worst emulator.
    """
    mean_ratios = [0.0]
    for earlier_training, link, training in zip(earlier.trainings, earlier.links, later.trainings, strict=True):
        is_new = ~np.isin(training.rows, earlier_training.rows)
        if not is_new.any():
            continue
        mean, variance = link.emulator.predict(training.x[is_new])
        transform = link.emulator.transform
        scale = training.scale_under(transform)
        squared_errors = np.sum(((transform.compress(training.curves[is_new]) - mean) / scale) ** 2, axis=1)
        predicted = np.sum(variance / scale**2, axis=1)
        # The small terms cap the surprise at 1000, and keep it at 0 where there is neither error nor variance.
        ratios = squared_errors / (predicted + 1e-6 * squared_errors + 1e-300)
        mean_ratios.append(np.mean(ratios))
    return float(np.sqrt(max(mean_ratios)))


def _fit_before_last_picks(problem: Problem, ledger: Ledger, fitted: Fitted, stages: Stages) -> Fitted | None:
    """Return the emulators as they were before the last batch; None unless that was picked at the posterior.

    Only a batch with runs of the finest level counts. After rounds this is quick, since their fits are stored stages.
    """
    rows = np.concatenate([training.rows for training in fitted.trainings])
    if problem.options.asynchronous:
        is_in_batch = latest_picks(ledger, rows, finest_runs_in_round(problem))
    else:
        is_in_batch = (ledger[BATCH][rows] == ledger[BATCH][rows.max()]) & (ledger[PURPOSE][rows] == PICK)
    if not is_in_batch.any():
        return None

    first_row_of_batch = int(np.flatnonzero(ledger[BATCH] == ledger[BATCH][rows[is_in_batch].min()])[0])
    earlier_runs = {case: runs.among(np.arange(first_row_of_batch)) for case, runs in fitted.runs.items()}
    return _fit_if_enough(problem, earlier_runs, stages)


def _fit_without_nearest_runs(problem: Problem, fitted: Fitted, best: Array, stages: Stages) -> Fitted | None:
    """Fit the emulators without each case's run whose parameters lie nearest to the draw `best`."""
    remaining_runs = {}
    for case, runs in fitted.runs.items():
        region = runs.done.region
        offsets = runs.done.unit[:, : region.parameters] - region.to_unit(best[: region.parameters])
        nearest = np.sum(offsets**2, axis=1).argmin()
        remaining_runs[case] = runs.only(np.arange(len(offsets)) != nearest)
    return _fit_if_enough(problem, remaining_runs, stages)


def _fit_if_enough(problem: Problem, runs: Mapping[Case, CaseRuns], stages: Stages) -> Fitted | None:
    """Fit the emulators to some runs, or return None if those are too few."""
    try:
        return fit(problem, runs, stages)
    except TooFewRuns:
        return None
