"""The sweeps of `conditional`: at each upstream point, runs over the calibrated parameters, and their regression.

An upstream point is one value of the upstream parameters λ. A sweep there is a few sets of the calibrated parameters θ,
each run on every experiment. The first covers θ's prior, and any later one the posterior that the last gave. The
*ledger* is the store's list of runs, with a row for each set at each *setting*, or choice of the controls.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest, generator
from calibrant.learn.design.hypercube import farthest_first
from calibrant.learn.design.sets import Sets
from calibrant.learn.stored_sets import StoredSets
from calibrant.methods.conditional.draws import draw_corrected
from calibrant.methods.conditional.linearisation import Linearisation, LocalPosterior
from calibrant.methods.conditional.points import choose_points
from calibrant.methods.conditional.split import Split
from calibrant.model.priors.prior import Prior
from calibrant.store.ledger import CHECKSUM, REASON, STATUS, SWEEP, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1

NONLINEAR_SHIFT = 0.25
"""A point is swept again while the linearisation's error may move a parameter by more than this many sds.

An error of this size widens an sd by 3%.
"""

# These bound the runs at a point that never becomes linear, and at one where too few runs work for a regression.
_MOST_SWEEPS = 5
_MOST_FAILED_SWEEPS = 2

# The sets are chosen far apart, which favours outliers. So only this central share of the candidates competes.
_CENTRAL_SHARE = 0.85


@dataclass(frozen=True)
class UpstreamPoint:
    """One value of λ, and what its sweeps have found so far."""

    values: Array
    linearisation: Linearisation | None = None
    """From the last sweep in which enough runs worked, if there has been one."""
    posterior: LocalPosterior | None = None
    """Of θ, through that linearisation."""
    sweeps: int = 0
    failure_reasons: list[str] = field(default_factory=list)
    """One for each set that could not be used."""

    @property
    def wants_a_sweep(self) -> bool:
        """Whether it lacks a good enough linearisation, and has sweeps left."""
        if self.posterior is None:
            return self.sweeps < _MOST_FAILED_SWEEPS
        return self.sweeps < _MOST_SWEEPS and self.posterior.shift > NONLINEAR_SHIFT


def upstream_points(split: Split, sets: Sets, ledger: Ledger) -> list[UpstreamPoint]:
    """Return the campaign's upstream points, before any sweep. A sweep that is stored will be found, not run again."""
    return [UpstreamPoint(values) for values in choose_points(split, sets, ledger)]


def plan(split: Split, sets: Sets, ledger: Ledger, points: Sequence[UpstreamPoint]) -> Array:
    """Write each point's next sweep into the ledger, and return the runs' rows: (points, sets, settings of controls).

    The points must all have had the same number of sweeps.
    """
    values = np.vstack([split.joined(point.values, _next_sweep(split, point)) for point in points])
    purpose = SWEEP if points[0].sweeps else "design"
    rows = sets.add(ledger, values, purpose)
    return rows.reshape(len(points), split.sets_per_sweep, -1)


def _next_sweep(split: Split, point: UpstreamPoint) -> Array:
    """Return rows of θ's values, well spread over its prior; or over its posterior, once the point has one."""
    count = split.sets_per_sweep
    rng = generator(split.campaign.seed, "sweep", digest(point.values), point.sweeps)
    if point.posterior is None:
        candidates = _candidates_from_prior(split, point, rng)
    else:
        candidates = _candidates_from_posterior(split, point, rng)
    if len(candidates) < count:
        raise split.campaign.error(["constraints"], "at some upstream values these leave no room. Loosen them.")

    # The left singular vectors are the candidates in coordinates in which their cloud is round.
    whitened, _, _ = np.linalg.svd(candidates - candidates.mean(axis=0), full_matrices=False)
    nearest_first = np.argsort(np.sum(whitened**2, axis=1))
    central_count = max(count, int(_CENTRAL_SHARE * len(candidates)))
    central = candidates[nearest_first[:central_count]]

    chosen = np.resize(farthest_first(central, count), count)  # It repeats some if too few are distinct.
    return split.calibrated_prior.values(central[chosen])


def _candidates_from_prior(split: Split, point: UpstreamPoint, rng: np.random.Generator) -> Array:
    """Draw θ from its prior, in the samplers' coordinates, and keep the draws that the constraints allow here."""
    candidates = split.calibrated_prior.draw(40 * split.sets_per_sweep, rng)
    weigh = split.weigher(point.values)
    return np.asarray(candidates[np.isfinite(weigh(candidates))])


def _candidates_from_posterior(split: Split, point: UpstreamPoint, rng: np.random.Generator) -> Array:
    """Draw θ from the point's posterior, in the samplers' coordinates, but no more widely than its last sweep.

    The posterior includes the linearisation's error, and that of a poor one may exceed the whole prior.
    """
    assert point.linearisation is not None and point.posterior is not None
    last_variances = point.linearisation.points.var(axis=0)
    narrowing = np.sqrt(np.minimum(1, last_variances / point.posterior.covariance.diagonal()))
    covariance = point.posterior.covariance * np.outer(narrowing, narrowing)

    count = 20 * split.sets_per_sweep
    means = np.tile(point.posterior.mean, (count, 1))
    covariances = np.tile(covariance, (count, 1, 1))
    candidates = draw_corrected(split.calibrated_prior, split.weigher(point.values), means, covariances, rng)
    return np.asarray(candidates[np.isfinite(candidates).all(axis=1)])


class _EndedSweep(NamedTuple):
    """The sets of one sweep whose runs are all done, and why each of the others failed."""

    values: Array
    """(sets, the campaign's parameters)"""
    rows: Array
    """In the ledger: (sets, settings of the controls)."""
    failure_reasons: list[str]


def regress(
    stored_sets: StoredSets, split: Split, points: Sequence[UpstreamPoint], rows: Array, ledger: Ledger, stages: Stages
) -> list[UpstreamPoint]:
    """Fit a plane to each point's latest sweep on the workers, and return the points with their new posteriors.

    `rows` are the sweeps' runs, as `plan` gave them. Where too few worked, a point keeps the posterior that it had.
    """
    campaign = stored_sets.problem
    sweeps = [_read_sweep(split, ledger, sweep_rows) for sweep_rows in rows]
    problem_digest = digest(VERSION, campaign.data.experiments, campaign.data.observed, split.calibrated_prior)
    depends = [(problem_digest, sweep.values, sweep.rows, ledger[CHECKSUM][sweep.rows]) for sweep in sweeps]
    tasks = [(sweep, split.calibrated_prior, split.calibrated_axes) for sweep in sweeps]
    results = stored_sets.on_workers(stages, "regression", depends, _regression_task, tasks)

    updated_points = []
    for point, sweep, result in zip(points, sweeps, results, strict=True):
        unusable_reasons = [reason for reason in result["reasons"] if reason]
        updated = replace(
            point,
            sweeps=point.sweeps + 1,
            failure_reasons=point.failure_reasons + sweep.failure_reasons + unusable_reasons,
        )
        if result["linear"]:
            linearisation = Linearisation(**result["linear"])
            posterior = LocalPosterior.solve(campaign, split.calibrated_prior, linearisation)
            updated = replace(updated, linearisation=linearisation, posterior=posterior)
        updated_points.append(updated)
    return updated_points


def _read_sweep(split: Split, ledger: Ledger, rows: Array) -> _EndedSweep:
    """Read from the ledger how a sweep ended, given its runs' rows (sets, settings of the controls)."""
    values = []
    for row in rows[:, 0].tolist():
        inputs = ledger.inputs(row)
        values.append([inputs[name] for name in split.campaign.prior.parameters])

    has_failed = ledger[STATUS][rows] != "done"
    is_whole = ~has_failed.any(axis=1)
    reasons = []
    for index in np.flatnonzero(~is_whole):
        first_failed_row = rows[index, has_failed[index].argmax()]
        reasons.append(ledger[REASON][first_failed_row])
    return _EndedSweep(np.array(values, dtype=float)[is_whole], rows[is_whole], reasons)


def _regression_task(stored_sets: StoredSets, task: tuple[_EndedSweep, Prior, list[int]]) -> Record:
    """Fit a plane to a sweep, on a worker.

    The record's "linear" holds the fields of a `Linearisation`, or None if too few sets are usable. Its "reasons"
    say for each set why its outputs cannot be used, or are empty strings.
    """
    sweep, calibrated_prior, calibrated_axes = task
    simulated, reasons = stored_sets.simulated(stored_sets.ledger(), sweep.rows)
    is_usable = np.array([not reason for reason in reasons], dtype=bool)
    # A plane has a term for each parameter and a constant, and one set more shows its error.
    if is_usable.sum() < len(calibrated_axes) + 2:
        return {"linear": None, "reasons": reasons}

    points = calibrated_prior.points(sweep.values[is_usable][:, calibrated_axes])
    usable_runs = {name: runs[is_usable] for name, runs in simulated.items()}
    return {"linear": vars(Linearisation.regress(points, usable_runs)), "reasons": reasons}
