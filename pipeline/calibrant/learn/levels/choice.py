"""Which of a simulator's cheap levels are worth learning from.

Every run of a level has a *companion* at the same inputs at each cheaper level in use. So a run that was planned
without one shows that the cheaper level had been dropped, and then it stays dropped.
"""

from typing import TypeVar

import numpy as np

from calibrant.forward.emulators.cokriging import FEWEST_GAP_RUNS
from calibrant.learn.design.selection import compatible_runs
from calibrant.learn.emulator.training import fewest_runs
from calibrant.learn.levels.comparison import compare
from calibrant.learn.problem import Problem
from calibrant.simulators.fidelity import Level
from calibrant.store.ledger import BATCH, PICK, PURPOSE, STATUS, TABLE, Ledger

P = TypeVar("P", bound=Problem)

# A level is in doubt if it misses more than this share of the next one's changes, and dropped if so many pairs agree.
_MOST_UNEXPLAINED = 0.5
_PAIRS_TO_DROP = 7
_PICKS_TO_JUDGE = 4
# A level that costs more than this share of the next would save nothing, since it is run beside that too.
_DEAREST_SHARE = 0.5


def with_useful_levels(problem: P, ledger: Ledger) -> P:
    """Return the problem with all the simulator's levels that have not been dropped."""
    if problem.simulator.fidelity is None:
        return problem
    dropped = dropped_levels(problem, ledger)
    return problem.at(*(level for level in problem.simulator.levels(ledger) if str(level) not in dropped))


def dropped_levels(problem: Problem, ledger: Ledger) -> dict[str, str]:
    """Return a clause on why each level is of no use, if it is. It is held against the next that is in use."""
    *cheap_levels, finer = problem.simulator.levels(ledger)
    dropped = {}
    for level in reversed(cheap_levels):
        if reason := _reason_to_drop(problem, ledger, level, finer):
            dropped[str(level)] = reason
        else:
            finer = level
    return dropped


def pairs_wanted(problem: Problem, ledger: Ledger) -> int:
    """Return how many runs all over the prior the problem's level needs in each case, beside the level below.

    While that is in doubt they are more. If it is dropped, they count towards this level's own first design.
    """
    comparison = compare(problem, ledger, problem.levels[-2], problem.level)
    is_in_doubt = comparison.unexplained > _MOST_UNEXPLAINED or comparison.pairs < comparison.failures
    return _PAIRS_TO_DROP + comparison.failures if is_in_doubt else FEWEST_GAP_RUNS


def follows_at_picks(problem: Problem, ledger: Ledger) -> bool | None:
    """Say whether the cheapest level follows the finest where the posterior was sought; None if too few tell."""
    comparison = compare(problem, ledger, problem.levels[0], problem.level, PICK)
    if comparison.pairs + comparison.failures < _PICKS_TO_JUDGE:
        return None
    return comparison.pairs > comparison.failures and comparison.unexplained <= _MOST_UNEXPLAINED


def _reason_to_drop(problem: Problem, ledger: Ledger, level: Level, finer: Level) -> str:
    if not problem.simulator.exists:
        return "" if _has_enough_runs(problem.at(level), ledger) else "the table has too few of its runs"
    if level.cost > _DEAREST_SHARE * finer.cost:
        return f"a run costs {level.cost / finer.cost:.0%} of one at {finer}"

    comparison = compare(problem, ledger, level, finer)
    if comparison.failures >= FEWEST_GAP_RUNS and comparison.failures > comparison.pairs:
        return f"it gave no usable result in {comparison.failures} places where {finer} did"
    if comparison.pairs >= _PAIRS_TO_DROP and comparison.unexplained > _MOST_UNEXPLAINED:
        return f"its outputs do not change from run to run as those of {finer} do"
    if _was_passed_over(problem, ledger, level, finer):
        return f"it was no guide to the posterior of {finer}"
    return ""


def _has_enough_runs(problem: Problem, ledger: Ledger) -> bool:
    selections = [compatible_runs(problem, ledger, case) for case in problem.cases]
    return all(np.sum(ledger[STATUS][runs.rows] == "done") >= fewest_runs(runs.region) for runs in selections)


def _was_passed_over(problem: Problem, ledger: Ledger, level: Level, finer: Level) -> bool:
    """Say whether the finer level's latest run was planned without a companion, although this level had been run."""
    for case in problem.cases:
        cheap, fine = (compatible_runs(problem.at(each), ledger, case) for each in (level, finer))
        cheap_batches = ledger[BATCH][cheap.rows[ledger[PURPOSE][cheap.rows] != TABLE]]
        fine = fine.where(ledger[PURPOSE][fine.rows] != TABLE)
        is_later = len(fine.rows) and len(cheap_batches) and ledger[BATCH][fine.rows[-1]] > cheap_batches.max()
        if is_later and not (cheap.values == fine.values[-1]).all(axis=1).any():
            return True
    return False
