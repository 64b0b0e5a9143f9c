"""What the runs so far say: the log-likelihood's surrogate, where it matters, and whether it is good enough.

A survey depends on the ledger of runs alone, so a resumed campaign takes up at its last round.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.forward.emulators.kriging import Hyperparameters
from calibrant.forward.emulators.region import Region
from calibrant.hashing import digest, generator
from calibrant.infer.job import VERSION as SAMPLER_VERSION
from calibrant.infer.job import Job, Settings
from calibrant.infer.posterior import explore
from calibrant.infer.target import Target
from calibrant.infer.tmcmc import temper
from calibrant.learn.design.regions import parameter_region
from calibrant.learn.design.sets import Sets
from calibrant.learn.problem import Problem
from calibrant.learn.response import moves_of_means
from calibrant.learn.rounds import TooFewRuns, latest_picks
from calibrant.learn.stored_sets import StoredSets
from calibrant.learn.surrogate.likelihoods import Likelihoods, stored_likelihoods
from calibrant.learn.surrogate.outputs import SetOutputs
from calibrant.learn.surrogate.sizes import fewest_sets, surrogate_sizes
from calibrant.learn.surrogate.smoothing import Smoothed
from calibrant.learn.surrogate.surrogate import (
    RegionOfInterest,
    Surrogate,
    fit_surrogate_hyperparameters,
    posterior_depth,
)
from calibrant.model.priors.prior import Prior
from calibrant.store.ledger import REASON, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 2

# The rounds stop once `Survey.shift` and `Survey.error` are below these. Lower limits buy accuracy with runs.
_SETTLED_SHIFT = 0.1
_SETTLED_ERROR = 0.5

# The shift is judged on so many draws and trajectories. Its cost grows as the cube of the draws.
_SHIFT_DRAWS = 400
_SHIFT_TRAJECTORIES = 200

# With fewer sets than this, an experiment whose runs have all failed may only have been unlucky.
_SETS_TO_BLAME_AN_EXPERIMENT = 8


@dataclass(frozen=True)
class Survey:
    """The surrogate of the sets run so far, with rough draws through it and measures of its error."""

    sets: Sets
    usable: Array
    """The indices of the sets that have a likelihood, in the order of the surrogate's points."""
    outputs: SetOutputs
    """Their outputs."""
    error_draws: Array
    """Draws (usable sets, draws, quantities) of what is estimated of the errors, given each of them."""
    reasons: dict[int, str]
    """Why each other set that has ended is left out, by its index."""
    surrogate: Surrogate
    digest: str
    """Stands for the surrogate in the hashes of later stages."""
    posterior_draws: Array
    """Draws (draws, parameters) of the posterior through the surrogate's mean."""
    interest_draws: Array
    """Draws of the prior within the region of interest, where the surrogate cannot rule out a good fit."""
    shift: Array
    """For each parameter, how far the surrogate's error may move its mean, in the posterior's sds."""
    error: float | None
    """How far the earlier sets missed the last batch's log-likelihoods near the top, or None if too few can tell."""
    smoothed: Smoothed | None = None
    """For a stochastic simulator, the usable sets' curves without their scatter. All else here comes from those."""

    @property
    def is_settled(self) -> bool:
        """Whether the surrogate is accurate enough that more sets would hardly change the posterior."""
        is_accurate = self.error is not None and self.error < _SETTLED_ERROR
        return is_accurate and not self.surrogate.contradictions and bool(self.shift.max() < _SETTLED_SHIFT)


def survey_sets(stored_sets: StoredSets, sets: Sets, ledger: Ledger, stages: Stages) -> Survey:
    """Fit the surrogate to the sets whose runs all worked, and sample roughly through it.

    Raises `TooFewRuns` if there are too few such sets, or `CampaignError` if that is since an experiment always fails.
    """
    problem = stored_sets.problem
    seed = problem.seed
    region = parameter_region(problem)
    all_x = region.to_unit(sets.values)

    is_complete = sets.has_status(ledger, "done").all(axis=1) & np.isfinite(all_x).all(axis=1)
    complete = np.flatnonzero(is_complete)
    records, reasons_of_complete = stored_likelihoods(stored_sets, sets, complete, ledger, stages)
    has_likelihood = np.array([not reason for reason in reasons_of_complete], dtype=bool)
    usable = complete[has_likelihood]

    reasons = _reasons_of_failed_sets(sets, ledger)
    for index, reason in zip(complete.tolist(), reasons_of_complete, strict=True):
        if reason:
            reasons[index] = reason
    if len(usable) < fewest_sets(problem):
        raise _too_few_error(problem, sets, ledger, len(usable), reasons)

    x = all_x[usable]
    likelihoods = Likelihoods.joined(records).take(has_likelihood)
    smoothed = None
    scatter_errors = None
    if problem.stochastic:
        simulated, _ = stored_sets.simulated(ledger, sets.rows[usable])
        smoothed = Smoothed.fit(problem, x, simulated, stages)
        likelihoods = smoothed.likelihoods(stages)
        scatter_errors = smoothed.errors_of_log_likelihoods(likelihoods)

    y = likelihoods.log_likelihoods
    survey_digest = digest(VERSION, SAMPLER_VERSION, x, y, region, problem.prior, seed)
    training = _Training(problem.prior.of_parameters(), region, x, y, seed, scatter_errors)
    (record,) = stages.each("surrogate", survey_digest, _fit_and_explore, None, [training])

    surrogate = Surrogate.create(region, Hyperparameters(**record["hyperparameters"]), x, y)
    return Survey(
        sets=sets,
        usable=usable,
        outputs=SetOutputs(stored_sets, surrogate, sets.rows[usable], smoothed.simulated() if smoothed else None),
        error_draws=likelihoods.error_draws,
        reasons=reasons,
        surrogate=replace(surrogate, scatter_errors=scatter_errors),
        digest=survey_digest,
        posterior_draws=record["values"],
        interest_draws=record["interest"],
        shift=record["shift"],
        error=_last_batch_error(surrogate, _is_in_last_batch(sets, usable, ledger)),
        smoothed=smoothed,
    )


def _is_in_last_batch(sets: Sets, usable: Array, ledger: Ledger) -> Array:
    """Return which of the `usable` sets are to test the surrogate of the others."""
    if sets.problem.options.asynchronous:
        return latest_picks(ledger, sets.rows[usable].min(axis=1), surrogate_sizes(sets.problem).batch)
    batches = sets.batch[usable]
    return np.asarray(batches == batches.max())


def _reasons_of_failed_sets(sets: Sets, ledger: Ledger) -> dict[int, str]:
    """Return, by the index of each set that has a failed run, the reason of its first such run."""
    has_failed = sets.has_status(ledger, "failed")
    reasons = {}
    for index in np.flatnonzero(has_failed.any(axis=1)).tolist():
        first_failed_row = sets.rows[index, has_failed[index].argmax()]
        reasons[index] = ledger[REASON][first_failed_row]
    return reasons


class _Training(NamedTuple):
    """What a worker needs to fit the surrogate and sample through it."""

    prior: Prior
    """The prior of the parameters alone."""
    region: Region
    x: Array
    """The usable sets on the region's unit cube: (sets, parameters)."""
    log_likelihoods: Array
    seed: int
    scatter_errors: Array | None


def _fit_and_explore(_: None, training: _Training) -> Record:
    """Fit the surrogate on a worker, and draw from its posterior and from its region of interest."""
    prior = training.prior
    hyperparameters = fit_surrogate_hyperparameters(training.x, training.log_likelihoods)
    surrogate = Surrogate.create(training.region, hyperparameters, training.x, training.log_likelihoods)
    surrogate = replace(surrogate, scatter_errors=training.scatter_errors)

    particles = int(np.clip(100 * len(prior.axes), 600, 2000))
    settings = Settings(particles, particle_tasks=1, moves=(1, 3))
    posterior_job = Job(Target(prior, surrogate, ""), settings, training.seed)
    in_posterior = explore(posterior_job).walkers
    posterior_draws = prior.values(in_posterior.points)
    peak = prior.values(in_posterior.points[in_posterior.log_likelihood.argmax()])

    interest_job = Job(Target(prior, RegionOfInterest(surrogate, peak), ""), settings, training.seed)
    near_region = temper(interest_job).walkers
    # The region is where that log-likelihood is 0. If under half of the particles lie there, keep the nearer half.
    is_kept = near_region.log_likelihood >= min(0, np.median(near_region.log_likelihood))
    interest_draws = np.unique(prior.values(near_region.points[is_kept]), axis=0)

    shift = _shift_of_means(surrogate, posterior_draws, training.seed)
    return {
        "hyperparameters": vars(hyperparameters),
        "values": posterior_draws,
        "interest": interest_draws,
        "shift": shift,
    }


def _shift_of_means(surrogate: Surrogate, posterior_draws: Array, seed: int) -> Array:
    """XX"""
    draws = posterior_draws[:_SHIFT_DRAWS]
    rng = generator(seed, "shift")
    errors = surrogate.draw_errors(draws, _SHIFT_TRAJECTORIES, rng)
    errors += surrogate.draw_scatter_errors(_SHIFT_TRAJECTORIES, rng).mean(surrogate.region.to_unit(draws))
    return np.asarray(np.sqrt(np.mean(moves_of_means(draws, errors.T) ** 2, axis=0)))


def _last_batch_error(surrogate: Surrogate, is_last: Array) -> float | None:
    """Return how well the earlier sets predict the last batch's log-likelihoods, or None if too few sets can tell.

    `is_last` marks those of the surrogate's sets. Only sets near the best fit count, whether they are there
    or are predicted to be. The result is the errors' sd, since a constant error changes no posterior.
    """
    kriging = surrogate.kriging
    earlier = np.flatnonzero(~is_last)
    trend_size = kriging.trend_basis.shape[1]
    if len(earlier) < trend_size + 3 or not is_last.any():
        return None

    predicted = kriging.on_runs(earlier).mean(kriging.x[is_last])
    actual = kriging.y[is_last]
    # Both are relative to the best set's log-likelihood.
    is_near_top = np.maximum(predicted, actual) > -2 * posterior_depth(kriging.x.shape[1])
    if is_near_top.sum() < 3:
        return None
    return float(np.std((predicted - actual)[is_near_top], ddof=1))


def _too_few_error(
    problem: Problem, sets: Sets, ledger: Ledger, usable_count: int, reasons: dict[int, str]
) -> Exception:
    """Return the error that says why too few sets are usable. It names an experiment if that one always fails."""
    first_reason = next(iter(reasons.values()), "")
    has_failed = sets.has_status(ledger, "failed")
    always_failing = np.flatnonzero(has_failed.all(axis=0))
    if len(has_failed) >= _SETS_TO_BLAME_AN_EXPERIMENT and always_failing.size:
        setting = sets.settings[always_failing[0]]
        controls = ", ".join(f"{name} = {value!r}" for name, value in setting.items())
        return CampaignError(
            f"every run at {controls} has failed, so no parameter set has a likelihood. Mend it and "
            f"resume with {spelling.flag('retry_failed')}, or drop that experiment:\n{first_reason}"
        )

    message = f"only {usable_count} parameter sets have a run of every experiment"
    if reasons:
        message += f" ({len(reasons)} have a failed one: {first_reason.splitlines()[0]})"
    message += f", and {fewest_sets(problem)} are needed. Allow more, or set `retries` if runs fail by chance."
    key = ["method", "budget"] if problem.simulator.exists else ["simulator", "table"]
    return TooFewRuns(problem.error(key, message))
