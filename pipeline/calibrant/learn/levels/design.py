"""The first design of a simulator with levels: the usual one at the cheapest, and a few of its runs at the others."""

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.design.hypercube import farthest_first
from calibrant.learn.design.plan import fill_to, write_down
from calibrant.learn.design.selection import compatible_runs, imported, planned, waiting
from calibrant.learn.emulator.sizes import emulator_sizes, runs_left
from calibrant.learn.emulator.training import CaseRuns, fewest_runs
from calibrant.learn.levels.choice import pairs_wanted
from calibrant.learn.levels.comparison import measured_curves
from calibrant.learn.problem import Problem
from calibrant.simulators.simulator import Inputs
from calibrant.store.ledger import AIMED_PURPOSES, DESIGN, PURPOSE, STATUS, Ledger


def plan_first_design(problem: Problem, ledger: Ledger) -> Array:
    """Plan what the first design lacks, and return the rows of all the runs that wait, the finest first."""
    cheapest = problem.cheapest
    already_planned = min(planned(cheapest, ledger), emulator_sizes(cheapest).budget)
    rows = [fill_to(cheapest, ledger, already_planned + _missing_at_cheapest(cheapest, ledger))]

    for of_level in reversed(problem.by_level[1:]):
        write_down(of_level, ledger, _missing_pairs(of_level, ledger), DESIGN)
    if len(problem.levels) > 1:
        rows = [waiting(of_level, ledger) for of_level in reversed(problem.by_level)]
    return np.concatenate(rows)


def lacks_first_design(problem: Problem, ledger: Ledger) -> bool:
    """Say whether more of it is due and can be afforded: after failures, or as a level is in doubt or was dropped."""
    if problem.simulator.fidelity is None:
        return False
    if _missing_at_cheapest(problem.cheapest, ledger):
        return True
    return any(_missing_pairs(of_level, ledger) for of_level in problem.by_level[1:])


def _missing_at_cheapest(problem: Problem, ledger: Ledger) -> int:
    """Return how many runs the design still needs. Those from a table count towards it."""
    initial = emulator_sizes(problem, imported(problem, ledger)).initial
    return max(min(initial - planned(problem, ledger), runs_left(problem, ledger)), 0)


def _missing_pairs(problem: Problem, ledger: Ledger) -> list[Inputs]:
    """Return the inputs of the runs that a level above the cheapest lacks, each with its companions at those below.

    Its runs that were made without companions, as in a table, get those too.
    """
    below = problem.by_level[-2]
    least = pairs_wanted(problem, ledger)
    new: list[Inputs] = []
    alone: list[Inputs] = []
    for case in problem.cases:
        own = compatible_runs(problem, ledger, case)
        own_runs = CaseRuns.read(problem.at(problem.level), ledger, case)
        usable = list(measured_curves(own_runs))
        working = own.where(np.isin(own.rows, usable) | (ledger[STATUS][own.rows] == "pending"))
        companions = compatible_runs(below, ledger, case)
        alone += [own.region.inputs(values) for values in working.elsewhere_than(companions).values]

        wanted = least if problem.level.is_finest else max(least, fewest_runs(own.region))
        cheapest = compatible_runs(problem.cheapest, ledger, case).elsewhere_than(own)
        is_spread = ~np.isin(ledger[PURPOSE], AIMED_PURPOSES) & (ledger[STATUS] != "failed")
        spread = cheapest.where(is_spread[cheapest.rows])
        if wanted > len(working.rows) and len(spread.rows):
            chosen = farthest_first(np.vstack([own.unit, spread.unit]), wanted - len(working.rows), len(own.rows))
            new += [own.region.inputs(values) for values in spread.values[chosen - len(own.rows)]]

    affordable = problem.at_all_levels(new[: max(runs_left(problem, ledger), 0)])
    return affordable + below.at_all_levels(alone[: max(runs_left(below, ledger) - len(new), 0)])
