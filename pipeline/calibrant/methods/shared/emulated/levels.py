"""What the summary holds under `fidelity`: each level's runs, and how far it lies from the finest."""

from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.noisy_simulator import noise_sds
from calibrant.learn.emulator.survey import Survey
from calibrant.learn.emulator.training import CaseRuns
from calibrant.learn.levels.choice import dropped_levels
from calibrant.learn.levels.comparison import paired_rows
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Output
from calibrant.simulators.fidelity import Level
from calibrant.store.ledger import STATUS, Ledger, is_counted


def levels_summary(problem: Problem, ledger: Ledger, survey: Survey) -> dict[str, Any]:
    """Return the runs of each level that have ended, their cost in runs of the finest, and what they have shown."""
    assert problem.simulator.fidelity is not None
    levels = problem.simulator.levels(ledger)
    has_ended = is_counted(ledger) & np.isin(ledger[STATUS], ["done", "failed"])
    runs = {str(level): int(np.sum(has_ended & level.has_run(ledger))) for level in levels}
    return {
        "name": problem.simulator.fidelity.name,
        "runs": runs,
        "costs": {str(level): level.cost for level in levels},
        "cost": round(sum(level.cost * runs[str(level)] for level in levels), 6),
        "dropped": dropped_levels(problem, ledger),
        "gaps": {str(level): _gaps(problem, ledger, level, survey) for level in levels[:-1]},
    }


def _gaps(problem: Problem, ledger: Ledger, level: Level, survey: Survey) -> dict[str, dict[str, float]]:
    """Return how far each output differs from the finest level's, in the pair of runs nearest to the posterior."""
    prior = problem.prior.of_parameters()
    count = len(prior.axes)
    centre = prior.points(survey.best[:count])
    sds = noise_sds(problem, survey.best)

    gaps: dict[str, dict[str, float]] = {}
    for case in problem.cases:
        cheap = CaseRuns.read(problem.at(level), ledger, case)
        fine = CaseRuns.read(problem, ledger, case)
        pairs = paired_rows(cheap, fine)
        pairs = pairs[np.isin(pairs[:, 0], cheap.done.rows)]
        if not len(pairs):
            continue
        with np.errstate(all="ignore"):  # Runs may lie outside a prior that was edited since.
            offsets = prior.points(fine.among(pairs[:, 1]).done.values[:, :count]) - centre
        cheap_row, fine_row = pairs[np.nan_to_num(np.sum(offsets**2, axis=1), nan=np.inf).argmin()]

        for output in problem.data.outputs:
            gap = _gap(output, cheap.among(cheap_row), fine.among(fine_row), sds.get(output.name))
            if gap and (output.name not in gaps or _size(gap) > _size(gaps[output.name])):
                gaps[output.name] = gap
    return gaps


def _gap(output: Output, cheap: CaseRuns, fine: CaseRuns, noise_sds: Array | None) -> dict[str, float]:
    """Return an output's value in two single runs where they differ most, and their rms difference in noise sds."""
    problem = fine.problem
    is_curve = np.ndim(fine.outputs[0].get(output.name, 0)) > 0
    coordinates = problem.data.grid_at(dict(fine.case)) if is_curve else None
    if output.measured and output.measured.coordinate is not None:
        is_of_case = np.isin(output.measured.experiment, problem.cases[fine.case])
        coordinates = np.unique(output.measured.coordinate[is_of_case])
    elif output.spectrum or (is_curve and coordinates is None):
        return {}

    curves = [runs.observed(output, coordinates)[0] for runs in (cheap, fine)]
    if not all(curve.size for curve in curves):
        return {}
    (at_cheap,), (at_fine,) = curves
    worst = np.abs(at_cheap - at_fine).argmax()
    gap = {"value": float(output.backward(at_cheap)[worst]), "finest": float(output.backward(at_fine)[worst])}
    if noise_sds is not None and np.median(noise_sds) > 0:
        gap["noise_sds"] = float(
            np.hypot.reduce(np.abs(at_cheap - at_fine)) / np.sqrt(len(at_fine)) / np.median(noise_sds)
        )
    return gap


def _size(gap: dict[str, float]) -> float:
    return abs(gap["value"] - gap["finest"])
