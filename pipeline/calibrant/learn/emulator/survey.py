"""The rounds of `emulator`: survey where the posterior is, judge the emulators there, and decide what comes next.

A round depends on the ledger of runs alone, so a resumed campaign takes up at its last one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest, generator
from calibrant.infer import job
from calibrant.infer.diagnostics import effective_share
from calibrant.infer.goodness_of_fit import may_be_wrong_mode
from calibrant.infer.job import Job, Settings
from calibrant.infer.posterior import explore
from calibrant.infer.target import Target
from calibrant.infer.tmcmc import temper
from calibrant.learn.emulator.active_set import on_active_sets
from calibrant.learn.emulator.fitting import Fitted
from calibrant.learn.emulator.local import has_missed_members
from calibrant.learn.emulator.misspecification import explains_misfit
from calibrant.learn.emulator.other_modes import CLOSE_MISFIT, DISTANT_MISFIT, OtherMode, find_other_modes
from calibrant.learn.emulator.shift import CLEAR_SHIFT, Limits, estimate_local_shift, estimate_shift, limits_of
from calibrant.learn.emulator.sizes import emulator_sizes
from calibrant.learn.emulator.specimens import explore_specimens
from calibrant.learn.problem import Problem
from calibrant.learn.sampling import has_slow_errors
from calibrant.store.ledger import PICK, PROBE, PURPOSE, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 3

# Where the emulator's error dominates, its Gaussian model claims about this many times the information that it has:
# real errors resemble a change of the parameters more than it allows. The value was set for coverage on the pendulum.
_OVERCONFIDENCE = 2.2
# The rounds stop only if the last batch moved the answer by less than this many sds.
_STOP_MOVED = 0.4
# Below this shift, the draws of the emulators' mean are wide enough to pick from, which saves exploring again.
_WIDENING_SHIFT = 0.7
# The emulators and the fit are judged at this many draws. More would steady the shift, but each needs its slopes.
JUDGED_DRAWS = 128
_REWEIGHTED_DRAWS = 256
_JACKKNIFE_DRAWS = 800
# An active set passes if weighing either posterior's draws towards the other keeps this share of their effective
# size. Each try explores the posterior anew, so after a few it is better to sample through all the runs.
_SAME_POSTERIOR = 0.8
_ACTIVE_SET_TRIES = 4
# The rounds stop only if less than this share of the draws lies outside the neighbourhoods.
_STOP_OUTSIDE = 0.01
WARNING_OUTSIDE = 0.05
"""More than this share is warned of: what a 95% interval leaves out."""


@dataclass(frozen=True)
class Survey:
    """Where the posterior lies given the runs so far, and how far the emulators can be trusted there."""

    fitted: Fitted
    values: Array
    """Draws of the posterior, as rows."""
    best: Array
    """The draw with the highest posterior density."""
    broad: Array
    """Draws of the prior, and from a third of the way to that posterior."""
    modes_to_visit: list[OtherMode]
    """Optima elsewhere that deserve a run."""
    close_modes: list[OtherMode]
    """Those of them that fit nearly as well as the posterior does."""
    shift: Array
    """For each parameter, how far the emulators' error may move its mean, in exact sds; surprise included."""
    surprise: float | None
    """How many times the last batch's errors exceeded their predicted size. None unless they were picks."""
    moved: float | None
    """How far learning from that batch moved the answer, in the units of `shift`."""
    may_be_wrong_mode: bool
    """Whether the residuals contradict the errors in a way that a better fit elsewhere might mend."""
    limits: Limits
    is_cut_short: bool = False
    """Whether the search had to stop while it was descending, or at a poor fit that only one start had reached."""
    needs_finest: bool = False
    """Whether the next picks must include one at the simulator's finest level, whatever it costs."""
    is_rough_enough: bool = False
    """Whether it fits so poorly that the errors will be enlarged, and runs of the finest level should wait for that."""

    @cached_property
    def share_outside(self) -> float:
        """The share of the draws that have left the neighbourhoods of local emulators.

        It is 1 if the draws have missed runs that fit as well as they do, for then they say nothing of that.
        """
        region = self.fitted.local_region
        if region is None:
            return 0.0
        if has_missed_members(self.fitted.model, region, self.values):
            return 1.0
        return float(np.mean(region.remoteness(self.values) > 1))

    @property
    def power(self) -> float:
        """The power to raise the likelihood to: 1 where the emulators' error is negligible, and less where it is not.

        For the largest shift s, it is 1 / (1 + (_OVERCONFIDENCE − 1) s⁴ / (1 + s⁴)). A likelihood of the
        emulators' mean knows nothing of their error, so its power is 1 / (1 + s²), which adds that error's variance.
        """
        if self.shift.max() < self.limits.stop:
            return 1.0
        if self.fitted.is_through_mean:
            return _widening_power(self.shift)
        error_share = 1 - 1 / (1 + float(self.shift.max()) ** 4)
        return round(1 / (1 + (_OVERCONFIDENCE - 1) * error_share), 2)

    @property
    def is_clear(self) -> bool:
        """Whether the emulators' error moves no parameter by a whole sd, so that the fit can be judged."""
        return bool(self.shift.max() < CLEAR_SHIFT) and not self.is_cut_short

    @property
    def is_astray(self) -> bool:
        """Whether local emulators are far from knowing the posterior."""
        return self.fitted.local_region is not None and (not self.is_clear or self.share_outside > WARNING_OUTSIDE)

    @property
    def is_settled(self) -> bool:
        """Whether more runs would not change the answer, the last picks bore that out, and no other mode waits."""
        if self.is_rough_enough:
            return not self.modes_to_visit
        has_stood_still = self.moved is not None and self.moved < _STOP_MOVED
        is_precise = bool(self.shift.max() < self.limits.stop)
        is_inside = self.share_outside < _STOP_OUTSIDE
        is_tried = has_stood_still and not self.fitted.has_untried_gap
        return is_tried and is_precise and is_inside and not self.modes_to_visit


class _Exploration(NamedTuple):
    """A rough sample of the posterior, from tempering without chains. The first three fields are as in `Survey`."""

    values: Array
    best: Array
    broad: Array
    peaks: list[Record]
    """The optima that the sampler's search for modes reached."""


def survey(problem: Problem, ledger: Ledger, fitted: Fitted, stages: Stages) -> Survey:
    """Draw roughly from the posterior through some emulators of a ledger's runs, and judge them there."""
    fitted, exploration = _explore_soundly(problem, fitted, stages)

    is_reweighted = problem.stochastic or problem.prior.populations
    judged_draws = exploration.values[: _REWEIGHTED_DRAWS if is_reweighted else JUDGED_DRAWS]
    if fitted.local_region:
        draws = exploration.values[:_JACKKNIFE_DRAWS]
        estimate = estimate_local_shift(problem, ledger, fitted, draws, _flattening_power(problem))
    else:
        estimate = estimate_shift(problem, ledger, fitted, judged_draws, exploration.best, stages)

    # While the posterior itself is in doubt, neither its fit nor other modes mean much.
    is_clear = estimate.shift.max() < CLEAR_SHIFT
    peaks = exploration.peaks if is_clear else []
    is_doubtful = bool(is_clear) and may_be_wrong_mode(fitted.model, judged_draws)
    modes = find_other_modes(problem, fitted.model, peaks, exploration.values, exploration.best)
    limits = limits_of(problem, ledger, fitted)
    is_rough_enough = is_doubtful and problem.is_provisional and len(problem.levels) > 1
    if is_rough_enough:
        limits = limits._replace(probe=CLEAR_SHIFT)
    elif is_doubtful and problem.options.misfit == "estimate" and not problem.data.allowance:
        limits = limits._replace(stop=limits.probe)  # The errors are about to be enlarged, and the shift to shrink.
    has_runs_to_spare = estimate.shift.max() < limits.stop
    worst_misfit_to_visit = DISTANT_MISFIT if has_runs_to_spare else CLOSE_MISFIT
    to_visit = [mode for mode in modes if mode.misfit < worst_misfit_to_visit]

    values = exploration.values
    if fitted.is_through_mean:
        fitted = fitted.through_mean(anchor=exploration.best)
        if estimate.shift.max() > _WIDENING_SHIFT and not fitted.local_region:
            values = _explore(problem, fitted, stages, _widening_power(estimate.shift)).values

    return Survey(
        fitted=fitted,
        values=values,
        best=exploration.best,
        broad=exploration.broad,
        modes_to_visit=to_visit,
        close_modes=[mode for mode in modes if mode.misfit < CLOSE_MISFIT],
        shift=estimate.shift,
        surprise=estimate.surprise,
        moved=estimate.moved,
        may_be_wrong_mode=is_doubtful,
        limits=limits,
        needs_finest=bool(has_runs_to_spare) and not to_visit,  # Emulators that seem good enough are tested there.
        is_rough_enough=is_rough_enough,
    )


def next_purpose(problem: Problem, ledger: Ledger, survey: Survey) -> str | None:
    """Return what the next round is for: `PICK` at the posterior, `PROBE` elsewhere, or None if none is needed.

    A posterior that has settled on a poor fit may be the wrong mode. It is believed only after as many runs
    again as the first design have looked elsewhere.
    """
    if survey.may_be_wrong_mode and survey.shift.max() < survey.limits.probe:
        probes_made = np.sum(ledger[PURPOSE] == PROBE) + problem.probes_in_table
        if probes_made < emulator_sizes(problem.cheapest).initial:
            return PROBE
    if problem.stochastic and any(runs.replicates_differ is None for runs in survey.fitted.runs.values()):
        return PICK  # Runs that were kept or imported may share one seed, and so hide the scatter.
    return None if survey.is_settled else PICK


def final_target(problem: Problem, survey: Survey, stages: Stages) -> Target:
    """Return what the chains sample once the rounds have ended.

    Large emulators are cut down to the runs that matter, if a trial shows that the posterior stays the same.
    """
    whole_target = survey.fitted.target(survey.power)
    # Where runs scatter every one of them matters, and specimens lie all over them.
    if not survey.fitted.is_large or problem.stochastic or problem.prior.populations or survey.fitted.local_region:
        return whole_target

    near = survey.values
    for _ in range(_ACTIVE_SET_TRIES):
        trial = on_active_sets(survey.fitted, near, survey.broad, stages)
        trial_target = trial.target(survey.power)
        trial_draws = _explore(problem, trial, stages, survey.power).values
        whole_draws = survey.values[: len(trial_draws) // 4]
        if _is_same_posterior(whole_target, whole_draws, trial_target, trial_draws):
            return trial_target

        # The next try also keeps the runs that matter where this one's posterior went.
        rng = generator(problem.seed, "active-set")
        near = rng.permutation(np.vstack([near, trial_draws]))
    return whole_target


def _is_same_posterior(whole: Target, whole_draws: Array, trial: Target, trial_draws: Array) -> bool:
    """Say whether each target's draws (rows) keep most of their effective size when weighed towards the other."""
    log_weights_to_whole = whole.likelihood(trial_draws) - trial.likelihood(trial_draws)
    log_weights_to_trial = trial.likelihood(whole_draws) - whole.likelihood(whole_draws)
    return min(effective_share(log_weights_to_whole), effective_share(log_weights_to_trial)) > _SAME_POSTERIOR


def _explore_soundly(problem: Problem, fitted: Fitted, stages: Stages) -> tuple[Fitted, _Exploration]:
    """Draw roughly from the posterior, and return the emulators with the likelihood that was used.

    That is eq. 8, with the emulators' covariance added to the noise, unless it explains misfit or some output does
    not allow it. Then it is the likelihood of the emulators' mean.
    """
    if not fitted.is_through_mean:
        exploration = _explore(problem, fitted, stages, power=1.0)
        if not explains_misfit(fitted, exploration.values[:JUDGED_DRAWS], exploration.best):
            return fitted, exploration

    of_mean = fitted.through_mean()
    power = _flattening_power(problem) if fitted.local_region else 1.0
    return of_mean, _explore(problem, of_mean, stages, power)


def _flattening_power(problem: Problem) -> float:
    """Return the power under which local emulators' draws reach about one sd further out, to learn the tails."""
    return float(1 - 1 / np.sqrt(len(problem.prior.parameters) + 5))


def _widening_power(shift: Array) -> float:
    """Return the power that widens a posterior by the largest of the shifts, rounded to two digits."""
    return float(f"{1 / (1 + float(shift.max()) ** 2):.2g}")


def _explore(problem: Problem, fitted: Fitted, stages: Stages, power: float) -> _Exploration:
    """Draw roughly from the posterior with the likelihood raised to `power`, as one stored task."""
    is_slow = fitted.is_large or has_slow_errors(problem.data)
    particles_per_axis = 60 if is_slow else 120
    particles = int(np.clip(particles_per_axis * len(problem.prior.axes), 500, 2000))
    moves = (1, 2) if is_slow or problem.cheap_model else (2, 4)
    task = (Settings(particles=particles, particle_tasks=1, moves=moves), problem.seed)

    target = fitted.target(power)
    depends = digest(VERSION, job.VERSION, target.digest, task)
    (record,) = stages.each("survey", depends, _explore_on_worker, target, [task])
    return _Exploration(**record)


def _explore_on_worker(target: Target, task: tuple[Settings, int]) -> Record:
    """Temper from the prior to the posterior with some settings and a seed, and return an `_Exploration`'s fields."""
    settings, seed = task
    prior = target.prior
    if prior.populations:
        return explore_specimens(target, seed)

    job = Job(target, settings, seed)
    tempered = temper(job) if target.reference else explore(job)

    values = prior.values(tempered.walkers.points)
    log_posterior = prior.log_density(values) + tempered.walkers.log_likelihood
    best = values[np.argmax(log_posterior)]

    trail = tempered.trail  # The particles at each level of tempering, from the prior on.
    broad = prior.values(np.vstack([trail[0], trail[len(trail) // 3]]))
    return {"values": values, "best": best, "broad": broad, "peaks": tempered.peaks}
