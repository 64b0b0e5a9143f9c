"""Replicates: runs of a stochastic simulator at inputs that it has had before, with another seed."""

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.design.nearness import nearest_first
from calibrant.learn.design.plan import write_down
from calibrant.learn.design.selection import compatible_runs
from calibrant.learn.emulator.survey import Survey
from calibrant.learn.emulator.training import CaseRuns
from calibrant.learn.problem import Problem
from calibrant.store.ledger import STATUS, Ledger

# So many of the places that have been run, those nearest to the posterior, are candidates for a replicate.
_CANDIDATES = 96


def plan_first_replicates(problem: Problem, ledger: Ledger, survey: Survey, most: int) -> Array:
    """Write down a replicate for each of up to `most` cases that have none yet, and return their rows.

    It shows whether the simulator heeds its seed. Picks replicate only once that is known.
    """
    if not problem.stochastic:
        return np.empty(0, dtype=int)

    inputs = []
    for case, runs in survey.fitted.runs.items():
        planned = compatible_runs(problem, ledger, case)
        values = planned.values[ledger[STATUS][planned.rows] != "failed"]
        allowed = runs.done.where(problem.prior.allows(runs.done.values[:, : runs.done.region.parameters]))
        if len(np.unique(values, axis=0)) == len(values) and len(allowed.rows):
            nearest = nearest_first(allowed.region, allowed.unit, survey.values)[0]
            inputs.append(ledger.inputs(int(allowed.rows[nearest])))
    return write_down(problem, ledger, inputs[:most], "design")


def runs_to_replicate(runs: CaseRuns, draws: Array) -> Array:
    """Return the distinct points (points, inputs) of the runs within the priors that lie nearest to some draws."""
    done = runs.done
    is_allowed = runs.problem.prior.allows(done.values[:, : done.region.parameters])
    points = np.unique(done.unit[is_allowed], axis=0)
    return np.asarray(points[nearest_first(done.region, points, draws)[:_CANDIDATES]])
