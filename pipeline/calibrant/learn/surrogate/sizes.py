"""How many parameter sets the method takes."""

from calibrant.forward.comparison import Comparison
from calibrant.learn.problem import Problem
from calibrant.learn.rounds import Sizes, require_emulable


def surrogate_sizes(problem: Problem) -> Sizes:
    """Return the numbers of sets in the first design, in a round and in all: the campaign's own, or the defaults."""
    options = problem.options
    parameter_count = len(problem.prior.parameters)
    fewest = fewest_sets(problem)

    budget = options.budget
    if budget is None:
        budget = max((140 if problem.stochastic else 70) * parameter_count, 2 * (options.initial or 0))
    if budget < fewest and not problem.has_table:
        raise problem.error(["method", "budget"], f"this campaign needs at least {fewest} sets. Raise it.")
    require_emulable(problem, budget, ["method", "budget"], of_curves=False)
    if not problem.simulator.exists:
        budget = 0

    initial = options.initial or max(10 * parameter_count, budget // 5)
    batch = options.batch or max(2 * parameter_count, budget // 10)
    sizes = Sizes(max(initial, fewest), batch, budget)
    if problem.slots == 1:
        return sizes
    return sizes.filling(max(problem.slots // runs_per_set(problem), 1), problem)


def fewest_sets(problem: Problem) -> int:
    """Return the least number of usable sets to which a surrogate is fitted."""
    return 2 * len(problem.prior.parameters) + 4


def runs_per_set(problem: Problem) -> int:
    """Return how many runs a set takes: one for each distinct setting of the controls."""
    return len(Comparison(problem.data, on_grids=True).sweep.settings)
