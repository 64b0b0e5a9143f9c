"""How many runs go into the first design, a round and the whole campaign.

The first design fills the prior. Each round after it adds *picks*: runs chosen where the posterior lies.
"""

import math

from calibrant.forward.emulators.cokriging import FEWEST_GAP_RUNS
from calibrant.forward.emulators.region import Region
from calibrant.learn.design.regions import region_of
from calibrant.learn.design.selection import planned, planned_cost
from calibrant.learn.emulator.training import fewest_runs
from calibrant.learn.problem import Problem
from calibrant.learn.rounds import Sizes, require_emulable
from calibrant.learn.search.evaluations import search_settings
from calibrant.store.ledger import Ledger

# An emulator's inputs beyond the tenth count for a quarter in the first design and in a round. No design that can be
# afforded fills so many dimensions, and a run at the posterior teaches far more than one in a corner of the prior.
_FEW_INPUTS = 10
_WEIGHT_OF_FURTHER_INPUTS = 0.25
# Scatter falls only as the root of the runs. So it takes a larger budget, in fewer and larger rounds.
_BUDGET_FACTOR_FOR_SCATTER = 4
_ROUNDS_IN_BUDGET = 25
_ROUNDS_IN_BUDGET_FOR_SCATTER = 10
# Specimens spread over a population, which is far wider than one posterior.
_BUDGET_FACTOR_FOR_SPECIMENS = 2
_ROUNDS_IN_BUDGET_FOR_SPECIMENS = 12
# A search gets so many parameter sets for each parameter. With many parameters both its steps and their cost grow.
_SEARCH_SETS = 40
_SEARCH_SETS_PER_PARAMETER = 8
# For one emulator. A fit costs the cube of the runs, and beyond this each round takes minutes.
_LARGEST_DEFAULT_BUDGET = 1500
# However cheap a level is, it gets only so many times the default budget's runs. More would only add rounds.
_BUDGET_FACTOR_FOR_CHEAP_LEVEL = 2
# With cheaper levels, a round that need not fill slots ends once it costs this share of its usual runs. Each run of the
# finest level may move the posterior far, so the next ones had better wait for it.
_SHARE_OF_ROUND_WITH_LEVELS = 0.25


def emulator_sizes(problem: Problem, imported: int = 0) -> Sizes:
    """Return the runs to make in the first design, in a round and in all: the campaign's own numbers, or defaults.

    They are runs of the problem's level. The defaults fill a cluster's slots. `imported` runs, from a table, count
    towards the first design. Raises `InputError` if the budget is too small or too large for the emulators.
    """
    options = problem.options
    regions = [region_of(problem, case) for case in problem.cases]
    input_count = sum(len(region.names) for region in regions)
    fewest = sum(fewest_runs(region) for region in regions)

    budget = _budget(problem, input_count)
    least = (FEWEST_GAP_RUNS + 1) * len(regions) if problem.simulator.fidelity else fewest
    if budget < least and not problem.has_table and problem.level.is_finest:
        raise problem.error(["method", "budget"], f"this campaign needs at least {least} runs. Raise it.")
    require_emulable(problem, budget // len(regions), ["method", "budget"])

    if problem.options.predicts_unmeasured_outputs and not options.initial and not problem.has_table:
        # Picks improve only the emulators of measured outputs, so the others need a design that is good everywhere.
        initial = max(budget // 2, fewest)
        batch = options.batch or max(len(regions), budget // 10)
        return Sizes(initial, batch, budget).filling(problem.slots, problem)

    # What the budget holds beyond this is for a search, and leaves the other sizes as they are.
    usual_budget = min(budget, options.runs_per_input * input_count) if may_search(problem) else budget
    share = sum(_weighted_input_count(region) for region in regions) / input_count
    # A larger first design is likelier to see every mode, and leaves fewer runs for the posterior.
    default_initial = max(round(4 * share * input_count), fewest + 3, round(share * usual_budget) // 5)
    design_size = max(options.initial or default_initial, fewest)
    still_to_run = max(design_size - imported, 0)
    # Larger batches take fewer rounds and keep more workers busy, but each pick knows fewer results.
    rounds = _ROUNDS_IN_BUDGET_FOR_SCATTER if problem.stochastic else _ROUNDS_IN_BUDGET
    if problem.prior.populations:
        rounds = _ROUNDS_IN_BUDGET_FOR_SPECIMENS
    batch = options.batch or max(4, round(share * usual_budget) // rounds)
    return Sizes(min(still_to_run, budget), batch, budget).filling(problem.slots, problem)


def finest_runs_in_round(problem: Problem) -> int:
    """Return the most runs of the finest level that a round has."""
    batch = emulator_sizes(problem.cheapest).batch
    must_fill = problem.options.batch or problem.slots > 1 or problem.simulator.is_manual
    if must_fill or len(problem.levels) == 1:
        return batch
    return math.floor(_SHARE_OF_ROUND_WITH_LEVELS * batch)


def budget_left(problem: Problem, ledger: Ledger) -> float:
    """Return what will be left of the budget once the waiting runs have ended, in runs of the finest level."""
    finest = problem.at(problem.simulator.levels()[-1])
    return emulator_sizes(finest).budget - planned_cost(problem, ledger)


def runs_left(problem: Problem, ledger: Ledger) -> int:
    """Return how many more runs the budget allows at the problem's level, each with one at all its cheaper levels."""
    cost = sum(level.cost for level in problem.levels)
    affordable = math.floor(round(budget_left(problem, ledger) / cost, 6))
    return min(affordable, emulator_sizes(problem).budget - planned(problem, ledger))


def may_search(problem: Problem) -> bool:
    """Say whether least squares on single runs can lead to the posterior, and the posterior is all that is wanted."""
    options = problem.options
    if problem.stochastic or problem.prior.populations or not problem.simulator.exists:
        return False
    return options.searches and options.pick != "expected-improvement"


def is_fixed(problem: Problem) -> bool:
    """Say whether the design is fixed, so that no run will be picked at the posterior."""
    sizes = emulator_sizes(problem)
    if sizes.budget == 0:
        return True
    return sizes.initial == sizes.budget and not problem.has_table


def _weighted_input_count(region: Region) -> float:
    """Count a region's inputs, of which all but the first few count for less than one."""
    further_inputs = max(len(region.names) - _FEW_INPUTS, 0)
    return len(region.names) - (1 - _WEIGHT_OF_FURTHER_INPUTS) * further_inputs


def _budget(problem: Problem, input_count: int) -> int:
    """Return the most runs to make. `input_count` is the number of the emulators' inputs, summed over the cases."""
    options = problem.options
    if not problem.simulator.exists:
        return 0
    default = _default_budget(problem, input_count)
    budget = default if options.budget is None else options.budget
    if problem.level.is_finest:
        return budget
    most = min(_BUDGET_FACTOR_FOR_CHEAP_LEVEL * default, _LARGEST_DEFAULT_BUDGET * len(problem.cases))
    return min(int(budget / problem.level.cost), max(budget, most))


def _default_budget(problem: Problem, input_count: int) -> int:
    options = problem.options
    runs_per_input = options.runs_per_input
    if problem.stochastic:
        runs_per_input *= _BUDGET_FACTOR_FOR_SCATTER
    elif problem.prior.populations:
        runs_per_input *= _BUDGET_FACTOR_FOR_SPECIMENS
    budget = runs_per_input * input_count
    if may_search(problem):
        size = len(problem.prior.parameters)
        budget += max(_SEARCH_SETS, _SEARCH_SETS_PER_PARAMETER * size) * size * len(search_settings(problem))
        budget = min(budget, _LARGEST_DEFAULT_BUDGET * len(problem.cases))
    return max(budget, 2 * (options.initial or 0))
