"""Sweeps and their regressions. A sweep is a few sets of θ at one upstream point, each run on every experiment.

The first covers θ's prior, and any later one the posterior that the last gave.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.plane import Plane
from calibrant.hashing import digest, generator
from calibrant.infer.cut.local import LocalPosterior
from calibrant.infer.cut.posterior import CutPosterior
from calibrant.infer.cut.split import Split
from calibrant.learn.design.hypercube import farthest_first
from calibrant.learn.design.sets import Sets
from calibrant.learn.problem import Problem
from calibrant.learn.stored_sets import StoredSets
from calibrant.model.errors.errors import Errors
from calibrant.model.model import Model
from calibrant.store.ledger import BATCH, CHECKSUM, REASON, STATUS, SWEEP, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 2

NONLINEAR_SHIFT = 0.25
"""A point is swept again while the plane's error may move a quantity by more sds. That widens an sd by 3%."""

# These bound the runs at a point that never becomes linear, and at one where too few runs work for a regression.
_MOST_SWEEPS = 5
_MOST_FAILED_SWEEPS = 2
# The sets are chosen far apart, which favours outliers. So only this central share of the candidates competes.
_CENTRAL_SHARE = 0.85


@dataclass(frozen=True)
class UpstreamPoint:
    """One value of λ, and what its sweeps have found so far."""

    values: Array
    plane: Plane | None = None
    """Of the observed outputs, from the last sweep in which enough runs worked."""
    posterior: LocalPosterior | None = None
    sweeps: int = 0
    batch: int = -1
    """The ledger's batch that holds its last sweep."""
    failure_reasons: list[str] = field(default_factory=list)
    """One for each set that could not be used."""

    @property
    def wants_a_sweep(self) -> bool:
        """Whether it lacks a good enough plane, and has sweeps left."""
        if self.posterior is None or self.sweeps == 0:
            return self.sweeps < _MOST_FAILED_SWEEPS
        return self.sweeps < _MOST_SWEEPS and self.posterior.shift > NONLINEAR_SHIFT

    def model(self, problem: Problem) -> Model:
        """Return the model of θ here, through the plane."""
        assert self.plane is not None
        prior = Split(problem.prior).given(self.values)
        return Model(prior, self.plane.compared(problem.data), Errors(prior, problem.data), problem.data)

    def solved(self, problem: Problem, sweep: Record) -> Record:
        """Return what `updated` takes: a sweep, as the arrays of a `Plane`, and the posterior through that."""
        model = replace(self, plane=_plane(problem, sweep)).model(problem)
        rng = generator(problem.seed, "local posterior", digest(self.values), self.sweeps)
        return {"sweep": sweep, "posterior": vars(LocalPosterior.solve(model, rng))}

    def updated(self, problem: Problem, record: Record) -> "UpstreamPoint":
        """Return the point with the plane and the posterior of a record."""
        return replace(self, plane=_plane(problem, record["sweep"]), posterior=LocalPosterior(**record["posterior"]))


def _plane(problem: Problem, sweep: Record) -> Plane:
    return Plane(Split(problem.prior).calibrated.of_parameters(), problem.of_outputs().data, **sweep)


def sets_per_sweep(problem: Problem) -> int:
    """Return the number of values of θ in a sweep."""
    return problem.options.runs_per_point or 3 * len(problem.prior.with_role(None)) + 3


def fewest_sets(problem: Problem) -> int:
    """Return the sets that a regression needs: one for each parameter and the intercept, and one to show its error."""
    return len(problem.prior.with_role(None)) + 2


def next_sweep(problem: Problem, point: UpstreamPoint) -> Array:
    """Return rows of the parameters' values, well spread over θ's prior; or over its posterior, once there is one."""
    split = Split(problem.prior)
    count = sets_per_sweep(problem)
    rng = generator(problem.seed, "sweep", digest(point.values), point.sweeps)
    if point.plane is None or point.posterior is None:
        values = split.joined(point.values, split.calibrated.values(split.calibrated.draw(40 * count, rng)))
        values = values[problem.prior.feasible(values)]
    else:
        posterior = _no_wider_than(point.plane, point.posterior)
        values = CutPosterior.of(split, point.values[None], [posterior]).draw_at_points(20 * count, rng)
    if len(values) < count:
        raise problem.error(["constraints"], "at some upstream values these leave no room. Loosen them.")

    # The left singular vectors are the candidates in coordinates in which their cloud is round.
    candidates = coordinates(problem, values)
    whitened, _, _ = np.linalg.svd(candidates - candidates.mean(axis=0), full_matrices=False)
    nearest_first = np.argsort(np.sum(whitened**2, axis=1))
    central = nearest_first[: max(count, int(_CENTRAL_SHARE * len(candidates)))]

    chosen = np.resize(farthest_first(candidates[central], count), count)  # It repeats some if too few are distinct.
    return np.asarray(values[central[chosen], : len(problem.prior.parameters)])


def coordinates(problem: Problem, values: Array) -> Array:
    """Return the samplers' coordinates of the calibrated parameters in rows of values."""
    prior = problem.prior.of_parameters()
    return np.asarray(prior.points(values)[:, ~Split(prior).is_upstream])


def _no_wider_than(plane: Plane, posterior: LocalPosterior) -> LocalPosterior:
    """Return a posterior narrowed to the spread of a plane's runs. A poor plane's error may exceed the whole prior."""
    variances = posterior.covariance.diagonal()
    size = plane.points.shape[1]
    narrowing = np.ones(len(variances))
    narrowing[:size] = np.sqrt(np.minimum(1, plane.points.var(axis=0) / variances[:size]))
    return replace(posterior, covariance=posterior.covariance * np.outer(narrowing, narrowing))


def plan(sets: Sets, ledger: Ledger, points: Sequence[UpstreamPoint]) -> Array:
    """Write each point's next sweep into the ledger, and return the runs' rows: (points, sets, settings of controls).

    The points must all have had the same number of sweeps.
    """
    values = [_stored_instead(sets, point, next_sweep(sets.problem, point)) for point in points]
    rows = sets.add(ledger, np.vstack(values), SWEEP if points[0].sweeps else "design")
    return rows.reshape(len(points), sets_per_sweep(sets.problem), -1)


def _stored_instead(sets: Sets, point: UpstreamPoint, planned: Array) -> Array:
    """Return the point's next stored sweep that lies about where a planned one does, or else the planned one.

    So rounding, or a small edit, repeats no run. Their centres must agree within an sd, and their sds within twofold.
    """
    problem = sets.problem
    wanted = coordinates(problem, planned)
    is_here = (sets.values[:, np.flatnonzero(Split(problem.prior).is_upstream)] == point.values).all(axis=1)
    is_later = is_here & (sets.batch > point.batch)
    for batch in np.unique(sets.batch[is_later]):
        stored = sets.values[is_later & (sets.batch == batch)]
        if len(stored) != len(planned) or not problem.prior.allows(stored).all():
            continue
        found = coordinates(problem, stored)
        is_centred = np.abs(found.mean(axis=0) - wanted.mean(axis=0)) <= wanted.std(axis=0)
        is_as_wide = (found.std(axis=0) <= 2 * wanted.std(axis=0)) & (wanted.std(axis=0) <= 2 * found.std(axis=0))
        if (is_centred & is_as_wide).all():
            return np.asarray(stored)
    return planned


def regress(
    stored_sets: StoredSets, points: Sequence[UpstreamPoint], rows: Array, ledger: Ledger, stages: Stages
) -> list[UpstreamPoint]:
    """Fit a plane to each point's latest sweep on the workers, and return the points with their new posteriors.

    `rows` are the sweeps' runs, as `plan` gave them. Where too few worked, a point keeps the posterior that it had.
    """
    problem = stored_sets.problem
    is_done = ledger[STATUS][rows] == "done"
    problem_digest = digest(
        VERSION, problem.seed, problem.prior, problem.data.experiments, problem.data.measured, problem.data.observed
    )
    tasks = []
    depends = []
    for point, sweep_rows, is_whole in zip(points, rows, is_done.all(axis=2), strict=True):
        tasks.append((UpstreamPoint(point.values, sweeps=point.sweeps), sweep_rows[is_whole]))
        depends.append((problem_digest, point.sweeps, sweep_rows, ledger[CHECKSUM][sweep_rows[is_whole]]))
    records = stored_sets.on_workers(stages, "regression", depends, _regress_on_worker, tasks)

    swept = []
    for point, sweep_rows, has_failed, record in zip(points, rows, ~is_done, records, strict=True):
        failed_rows = [runs[failed][0] for runs, failed in zip(sweep_rows, has_failed, strict=True) if failed.any()]
        reasons = [*point.failure_reasons, *ledger[REASON][failed_rows], *record["reasons"]]
        point = replace(point, sweeps=point.sweeps + 1, batch=ledger[BATCH][sweep_rows].min(), failure_reasons=reasons)
        swept.append(point.updated(problem, record) if "sweep" in record else point)
    return swept


def _regress_on_worker(stored_sets: StoredSets, task: tuple[UpstreamPoint, Array]) -> Record:
    """Return the "reasons" why some of a sweep's sets are unusable, and the point `solved` if enough are left."""
    point, rows = task
    problem = stored_sets.problem
    ledger = stored_sets.ledger()
    simulated, reasons = stored_sets.simulated(ledger, rows)
    is_usable = np.array([not reason for reason in reasons], dtype=bool)
    record = {"reasons": [reason for reason in reasons if reason]}
    if is_usable.sum() < fewest_sets(problem):
        return record

    inputs = [ledger.inputs(row) for row in rows[is_usable, 0].tolist()]
    values = np.array([[of_run[name] for name in problem.prior.parameters] for of_run in inputs])
    runs = {name: outputs[is_usable] for name, outputs in simulated.items()}
    return record | point.solved(problem, {"points": coordinates(problem, values), "runs": runs})
