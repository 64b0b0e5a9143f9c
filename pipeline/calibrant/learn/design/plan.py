"""Adding space-filling runs to the ledger.

A case's *region* is the box of simulator inputs that its runs fill, the calibrated parameters first; *unit* points lie
in that box scaled to a cube.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.forward.emulators.region import Region
from calibrant.hashing import generator
from calibrant.learn.design.following import following_prior
from calibrant.learn.design.hypercube import space_filling
from calibrant.learn.design.regions import parameter_region, region_of
from calibrant.learn.design.selection import Selection, compatible_runs, runs_spent, waiting
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Case
from calibrant.simulators.simulator import Inputs
from calibrant.store.ledger import KEY, STATUS, UNCOUNTED_PURPOSES, Ledger, replicate_key, run_key

# Up to this share of the prior may lie outside the range of the runs before any of the budget is spent on filling it.
_TOLERATED_UNVISITED = 0.1


def fill_to(problem: Problem, ledger: Ledger, total: int) -> Array:
    """Return the ledger's rows to run so that `total` runs will have been spent.

    Rows that wait already come first. If they are too few, a new space-filling batch is written down.
    """
    allowed = max(total - runs_spent(problem, ledger), 0)
    missing = allowed - len(waiting(problem, ledger))
    if missing > 0:
        if problem.options.pick == "expected-improvement":
            inputs = _batch_of_sets(problem, ledger, missing)
        else:
            inputs = _batch_over_cases(problem, ledger, missing)
        write_down(problem, ledger, inputs, "design")
    return waiting(problem, ledger)[:allowed]


def _batch_over_cases(problem: Problem, ledger: Ledger, count: int) -> list[Inputs]:
    """Return the inputs of `count` runs that fill the cases' regions, away from the runs that have ended or wait.

    Each case's share follows its number of inputs, less the runs that it has.
    """
    waiting_rows = waiting(problem, ledger)
    existing = []
    for case in problem.cases:
        runs = compatible_runs(problem, ledger, case)
        has_ended = ledger[STATUS][runs.rows] != "pending"
        existing.append(runs.where(has_ended | np.isin(runs.rows, waiting_rows)))

    regions = [region_of(problem, case) for case in problem.cases]
    run_counts = [len(runs.rows) for runs in existing]
    weights = [len(region.names) + 1 for region in regions]
    shares = _share_out(count, run_counts, weights)

    batches = []
    for index, share in enumerate(shares):
        if share > 0:
            rng = generator(problem.seed, "design", len(ledger), index)
            batches.append(fill_box(problem, regions[index], share, existing[index].unit, rng))
    return _interleaved(batches)


def _share_out(count: int, run_counts: list[int], weights: list[int]) -> list[int]:
    """Return how many of `count` new runs each case gets. Each goes to the case with the fewest runs for its weight."""
    shares = [0] * len(run_counts)
    for _ in range(count):
        loads = [(runs + share) / weight for runs, share, weight in zip(run_counts, shares, weights, strict=True)]
        shares[loads.index(min(loads))] += 1
    return shares


def _interleaved(batches: Sequence[Sequence[Inputs]]) -> list[Inputs]:
    """Join the cases' batches by taking a run from each in turn, so that any first part has runs of them all."""
    return [inputs for turn in zip_longest(*batches) for inputs in turn if inputs is not None]


def _batch_of_sets(problem: Problem, ledger: Ledger, count: int) -> list[Inputs]:
    """Return the inputs of at least `count` runs: parameter sets, each on every experiment (Perrin's eq. 44)."""
    settings = [setting for case in problem.cases for setting in settings_of(problem, case)]
    # Every case is run on the same sets, so the first one's runs show which there are.
    runs = compatible_runs(problem, ledger, next(iter(problem.cases)))

    enough_for_count = -(-count // len(settings))  # Rounded up.
    set_count = max(enough_for_count, runs.region.parameters + 4)
    rng = generator(problem.seed, "design", len(ledger))
    parameter_sets = fill_box(problem, parameter_region(problem), set_count, runs.unit, rng)
    return [{**parameters, **setting} for parameters in parameter_sets for setting in settings]


def settings_of(problem: Problem, case: Case) -> list[dict[str, float | str]]:
    """Return the distinct settings of the controls in a case's experiments, each with the fixed parameters."""
    distinct = {tuple(problem.data.experiments[index].controls.items()) for index in problem.cases[case]}
    return [{**problem.prior.fixed, **dict(setting)} for setting in sorted(distinct)]


def fill_box(
    problem: Problem, region: Region, count: int, existing: Array, rng: np.random.Generator, outside: bool = False
) -> list[dict[str, float | str]]:
    """Return the inputs of `count` runs that fill a region, or the joint prior in it, and meet the constraints.

    They keep away from the `existing` runs, which are rows of unit points. With `outside`, each also has a parameter
    outside the range of those runs. Raises `InputError` if that leaves too little of the region.
    """

    parameters = parameter_region(problem)

    def feasible(unit: Array) -> Array:
        allowed = problem.prior.feasible(parameters.from_unit(unit[:, : region.parameters]))
        if outside:
            return np.asarray(allowed & _is_outside(unit[:, : region.parameters], existing, margin=0))
        return allowed

    try:
        if problem.prior.dependences:
            unit = following_prior(problem.prior, region, count, existing[:, : len(region.names)], feasible, rng)
        else:
            unit = space_filling(count, existing[:, : len(region.names)], feasible, rng)
    except ValueError as error:
        raise problem.error(["constraints"], f"{error}. Narrow the priors to suit them.") from None

    points = np.clip(region.from_unit(unit), region.lower, region.upper)
    return [region.inputs(point) for point in points]


def fill_gaps(problem: Problem, ledger: Ledger, density: int, most: int) -> Array:
    """Write down up to `most` runs in the part of the prior that no run has visited, and return their rows.

    They are as dense there as `density` runs would be over all of the prior. A small such part gets none.
    """
    if most <= 0:
        return np.empty(0, dtype=int)
    share = unvisited_share(problem, ledger)
    if share <= _TOLERATED_UNVISITED:
        return np.empty(0, dtype=int)

    count_per_case = max(2, int(np.ceil(density * share / len(problem.cases))))
    batches = []
    for index, case in enumerate(problem.cases):
        rng = generator(problem.seed, "gaps", len(ledger), index)
        existing = _ended_runs(problem, ledger, case).unit
        with suppress(InputError):  # This case may have no gap.
            batches.append(fill_box(problem, region_of(problem, case), count_per_case, existing, rng, outside=True))
    return write_down(problem, ledger, _interleaved(batches)[:most], "design")


def unvisited_share(problem: Problem, ledger: Ledger) -> float:
    """Return the share of the prior that lies well outside the range of the runs, in the case where that is largest.

    There is such a share after a prior has been widened.
    """
    prior = problem.prior
    prior_draws = prior.values(prior.draw(1000, generator(0, "unvisited")))
    parameters = prior_draws[:, : len(prior.parameters)]

    shares = []
    for case in problem.cases:
        runs = _ended_runs(problem, ledger, case)
        # Runs that do fill the box still stop short of its ends, by about 1 / (runs + 1).
        margin = max(0.1, 2 / (len(runs.rows) + 1))
        is_unvisited = _is_outside(runs.region.to_unit(parameters), runs.unit, margin)
        shares.append(is_unvisited.mean())
    return float(max(shares))


def _ended_runs(problem: Problem, ledger: Ledger, case: Case) -> Selection:
    """Return the case's runs that are done or have failed."""
    runs = compatible_runs(problem, ledger, case)
    return runs.where(ledger[STATUS][runs.rows] != "pending")


def _is_outside(points: Array, runs: Array, margin: float) -> Array:
    """Return which points lie over `margin` outside the range of the runs in some column; all do if there is no run.

    Both are rows of unit points. Further columns of the runs are ignored.
    """
    runs = runs[:, : points.shape[1]]
    low = runs.min(axis=0, initial=np.inf) - margin
    high = runs.max(axis=0, initial=-np.inf) + margin
    return np.asarray(((points < low) | (points > high)).any(axis=1))


def write_down(
    problem: Problem, ledger: Ledger, inputs: Sequence[Inputs], purpose: str, context: object = None
) -> Array:
    """Add runs to the ledger with the values that will really be run, and return their rows.

    A run is known by its inputs and its `context`, which is whatever else it depends on. A known run keeps its row.
    For a stochastic simulator, equal inputs in one call are *replicates*: runs that differ only in their seed. So are
    those that the ledger has already, if the purpose counts against the budget.
    """
    as_run = [_as_written(problem, run_inputs) for run_inputs in inputs]
    if not problem.stochastic:
        keys = [run_key(run_inputs, context) for run_inputs in as_run]
    elif purpose in UNCOUNTED_PURPOSES:
        keys = _distinct_keys(as_run, context, taken=set())
    else:
        keys = _distinct_keys(as_run, context, taken=set(ledger[KEY].tolist()))
    return ledger.plan(as_run, purpose, keys)


def _as_written(problem: Problem, inputs: Inputs) -> Inputs:
    """Return a run's inputs after any rounding, with the problem's level unless they name another."""
    level = {name: inputs.get(name, value) for name, value in problem.level.inputs.items()}
    return {**rounded(problem, inputs), **level}


def _distinct_keys(inputs: Sequence[Inputs], context: object, taken: set[str]) -> list[str]:
    """Return a key for each run that is not among those `taken`, and add it to them. The first is a run's usual one."""
    keys = []
    for run_inputs in inputs:
        key = run_key(run_inputs, context)
        while key in taken:
            key = replicate_key(key)
        taken.add(key)
        keys.append(key)
    return keys


def rounded(problem: Problem, inputs: Inputs) -> Inputs:
    """Return a run's inputs as the simulator will get them, after any rounding by its templates.

    Where rounding would take the parameters out of the prior, they first move towards a point that is inside: by a
    millionth of the way, and then twice as far each time, until the rounded ones are allowed or the way is at its end.
    """
    prior = problem.prior
    as_run = problem.as_run(inputs)
    if as_run == inputs:
        return as_run

    for share in 2.0 ** np.arange(-20, 1):
        parameters = np.array([[as_run[name] for name in prior.parameters]])
        if prior.allows(parameters)[0]:
            break

        inside = prior.values(prior.draw(16, generator(0, "inside"))).mean(axis=0)
        moved = dict(inputs)
        for index, name in enumerate(prior.parameters):
            moved[name] = float((1 - share) * float(inputs[name]) + share * inside[index])
        as_run = problem.as_run(moved)
    return as_run
