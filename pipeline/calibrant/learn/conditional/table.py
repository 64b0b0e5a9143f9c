"""Planes from a table of runs. Those do not lie on the upstream points, so the sweeps are made on their emulator."""

from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulated import Emulated
from calibrant.hashing import digest, generator
from calibrant.learn.conditional.sweeps import VERSION, UpstreamPoint, coordinates, next_sweep
from calibrant.learn.emulator.fitting import Fitted, fit
from calibrant.learn.emulator.training import CaseRuns
from calibrant.learn.problem import Problem
from calibrant.learn.rounds import require_emulable
from calibrant.store.ledger import PURPOSE, TABLE, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

# So many draws of the emulator's error give its effect to about 7%.
_ERROR_DRAWS = 100


def fit_table(problem: Problem, ledger: Ledger, stages: Stages) -> Fitted:
    """Return emulators of the table's runs. Raises `InputError` if those are too few, or too many.

    The campaign's own runs are left out, or a resumed campaign would plan other sweeps than it has made.
    """
    problem = replace(problem.of_outputs(), options=replace(problem.options, trend="linear"))
    runs = {}
    for case in problem.cases:
        all_runs = CaseRuns.read(problem, ledger, case)
        runs[case] = all_runs.only(ledger[PURPOSE][all_runs.done.rows] == TABLE)
        require_emulable(problem, len(runs[case].outputs), ["simulator", "table"])
    return fit(problem, runs, stages)


def emulated_points(problem: Problem, given: Array, table: Fitted, stages: Stages) -> list[UpstreamPoint]:
    """Return an upstream point for each row of λ, with a plane and a posterior from the table's emulators."""
    depends = digest(VERSION, table.digest, problem.data.measured, problem.options.runs_per_point, problem.seed, given)
    records = stages.each("emulated-sweeps", depends, _sweep_on_worker, (problem, table.forward), list(given))
    return [UpstreamPoint(values).updated(problem, record) for values, record in zip(given, records, strict=True)]


def _sweep_on_worker(shared: tuple[Problem, Emulated], upstream_values: Array) -> Record:
    """Return the last sweep's record. There are at least two, since the emulator's error counts at the posterior."""
    problem, emulated = shared
    point = UpstreamPoint(upstream_values)
    rng = generator(problem.seed, "emulator's errors", digest(upstream_values))
    while point.sweeps < 2 or point.wants_a_sweep:
        values = next_sweep(problem, point)
        errors = emulated.sample_error(np.resize(values, (_ERROR_DRAWS, values.shape[1])), rng)
        sweep = {"points": coordinates(problem, values), "runs": emulated.mean(values), "emulator_errors": errors}
        record = point.solved(problem, sweep)
        point = replace(point.updated(problem, record), sweeps=point.sweeps + 1)
    return record
