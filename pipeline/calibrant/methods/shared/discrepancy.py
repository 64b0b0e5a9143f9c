"""Drawing the discrepancy at the measurements, once the parameters have been sampled with it integrated out."""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest, generator
from calibrant.learn.problem import Problem
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 2
_TASKS = 4  # Fixed, so that the draws do not depend on the number of workers.


def draw_discrepancies(
    problem: Problem, values: Array, simulated: Mapping[str, Array], stages: Stages
) -> dict[str, Array]:
    """Return draws of each output's discrepancy, if it has one, with the shape (rows, measured values).

    `values` holds draws of the posterior as rows, and `simulated` each output at those draws.
    """
    names = list(problem.model.errors.with_discrepancy)
    if not names:
        return {}

    tasks = []
    for rows in np.array_split(np.arange(len(values)), _TASKS):
        tasks.append((values[rows], {name: simulated[name][rows] for name in names}))

    depends = digest(VERSION, problem.seed, problem.prior.names, problem.data, tasks)
    results = stages.each("discrepancy", depends, _draw_on_worker, problem, tasks)
    return {name: np.vstack([result[name] for result in results]) for name in names}


def _draw_on_worker(problem: Problem, task: tuple[Array, dict[str, Array]]) -> Record:
    """Return each output's discrepancy for some rows of values, given the simulator's outputs there."""
    values, simulated = task
    rng = generator(problem.seed, "discrepancy", digest(values))
    with_discrepancy = problem.model.errors.with_discrepancy
    return {name: errors.sample(simulated[name], values, rng) for name, errors in with_discrepancy.items()}
