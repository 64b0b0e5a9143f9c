"""A campaign's runs for `sensitivity`: which stored ones can be compared, which to add, and the indices from them.

Runs are named by their rows in the ledger, the store's list of runs.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from calibrant.arrays import Array, even_indices, thinned
from calibrant.hashing import generator
from calibrant.learn.design.plan import fill_box, settings_of, write_down
from calibrant.learn.design.regions import parameter_region
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Control, Output
from calibrant.simulators.outputs import RunFailure, output_at
from calibrant.store.columns import Column
from calibrant.store.ledger import AIMED_PURPOSES, PURPOSE, SCREENING, SEARCH, STATUS, TABLE, Ledger
from calibrant.studies.sensitivity.indices import hsic

FEWEST_RUNS = 10
"""The fewest runs in a group. A lower limit would spare new runs, but rank the parameters mostly by chance."""

MOST_GROUPS = 6
"""The most settings or cases that the indices average over, which bounds their cost."""

# With fewer runs than this in all, the ranking is called rough.
_PLENTY = 30
# Sobol indices count if the emulator explains this share of left-out runs, and from the second figure up. HSIC counts
# up to this p-value, which is strict because there is one for each parameter and output.
_GOOD_EMULATOR = 0.8
_LEAST_INDEX = 0.001
_SIGNIFICANT = 0.01

# The purposes of runs that are spread over the priors. Aimed runs crowd at the posterior.
_SPREAD = ["design", TABLE, SCREENING]
# Each new parameter set costs a run on so many experiments.
_SCREENED_EXPERIMENTS = 3

# These bound the memory of one group's curves.
_MOST_RUNS_READ = 1000
_MOST_COORDINATES = 500


def comparable_groups(problem: Problem, ledger: Ledger) -> list[Array]:
    """Return groups of finished rows that can be compared with each other, or none if there are too few.

    They are grouped by setting where settings repeat often enough, and else by case. Runs that crowd at the posterior
    say little of the prior, so they count only where the others are few, and never after a search.
    """
    is_usable = (ledger[STATUS] == "done") & problem.level.has_run(ledger)
    for name in [*problem.prior.parameters, *problem.prior.fixed]:
        is_usable &= np.isfinite(ledger[Column("input", name, "number")])
    text_controls = [control for control in problem.data.controls if control.is_text]

    aimed = [] if (ledger[PURPOSE] == SEARCH).any() else AIMED_PURPOSES
    for purposes, fewest_in_all in ((_SPREAD, _PLENTY), ([*_SPREAD, *aimed], FEWEST_RUNS)):
        has_purpose = np.isin(ledger[PURPOSE], np.array(purposes, dtype=ledger[PURPOSE].dtype))
        rows = np.flatnonzero(is_usable & has_purpose)
        for controls in (problem.data.controls, text_controls):
            large_groups = _large_groups(ledger, rows, controls)
            if sum(len(group) for group in large_groups) >= fewest_in_all:
                return thinned(large_groups, MOST_GROUPS)
    return []


def _large_groups(ledger: Ledger, rows: Array, controls: Sequence[Control]) -> list[Array]:
    """Return the groups of at least `FEWEST_RUNS` rows that share their values of some controls."""
    columns = []
    for control in controls:
        column = Column("input", control.name, "text" if control.is_text else "number")
        columns.append(ledger[column][rows].tolist())

    rows_by_values: dict[tuple[Any, ...], list[int]] = {}
    for row, *control_values in zip(rows.tolist(), *columns, strict=True):
        rows_by_values.setdefault(tuple(control_values), []).append(row)
    return [np.array(group) for group in rows_by_values.values() if len(group) >= FEWEST_RUNS]


def plan(problem: Problem, ledger: Ledger, sets: int | None) -> Array:
    """Return the rows of newly planned runs: so many parameter sets all over the priors, each on a few experiments."""
    region = parameter_region(problem)
    count = sets or 20 * (len(region.names) + 1)
    no_points = np.empty((0, len(region.names)))
    parameter_sets = fill_box(problem, region, count, no_points, generator(problem.seed, SCREENING))

    settings = [setting for case in problem.cases for setting in settings_of(problem, case)]
    screened = [settings[index] for index in even_indices(len(settings), _SCREENED_EXPERIMENTS)]
    inputs = [{**parameters, **setting} for parameters in parameter_sets for setting in screened]
    return write_down(problem, ledger, inputs, SCREENING, SCREENING)


def indices(
    problem: Problem, ledger: Ledger, row_groups: list[Array], sobol: Iterable[tuple[str, tuple[Array, float]]]
) -> dict[str, Any]:
    """Return the answer of `sensitivity`: the parameters' ranking, each output's indices, and whether they are rough.

    The ranking is by each parameter's greatest influence on any output, and leaves out those that show none.
    `sobol` gives, for each output that has an emulator, its name, the parts of its variance as `sobol_parts` returns
    them, and the share of its runs' variance that the emulator explains.
    """
    names = problem.prior.parameters
    outputs: dict[str, Any] = {}
    for output in problem.data.outputs:
        entry = _hsic_entry(problem, ledger, row_groups, output)
        if entry is not None:
            outputs[output.name] = entry

    for output_name, (parts, explained) in sobol:
        first_order, total, whole = parts
        if output_name in outputs and whole[0] > 0:
            entry = outputs[output_name]
            shares = _by_parameter(names, {"first_order": first_order / whole, "total": total / whole})
            for name in names:
                entry["parameters"][name] |= shares[name]
            entry["emulator_explains"] = explained

    greatest: dict[str, float] = {}
    for entry in outputs.values():
        influences = _influences(entry)
        entry["ranking"] = sorted(influences, key=influences.__getitem__, reverse=True)
        greatest |= {name: max(influence, greatest.get(name, 0)) for name, influence in influences.items()}

    rows = np.concatenate(row_groups)
    is_rough = len(rows) < _PLENTY or not np.isin(ledger[PURPOSE][rows], _SPREAD).all()
    answer = {
        "ranking": sorted(greatest, key=greatest.__getitem__, reverse=True),
        "unranked": [name for name in names if name not in greatest],
        "outputs": outputs,
        "rough": bool(is_rough),
    }

    # The runs follow a joint prior, so a parameter without any effect inherits the index of one that it depends on.
    dependent = [
        name for dependence in problem.prior.dependences if len(dependence.names) > 1 for name in dependence.names
    ]
    if dependent:
        answer["dependent"] = dependent
    return answer


def _influences(entry: Mapping[str, Any]) -> dict[str, float]:
    """Return the best index that there is of each parameter's influence on an output, unless it may be chance.

    That is the total Sobol index through a good emulator, as far as it exceeds what that emulator's error could
    feign. Otherwise it is a significant Hilbert–Schmidt dependence (HSIC).
    """
    parameters = entry["parameters"]
    significant = [name for name, of_one in parameters.items() if of_one["p_value"] <= _SIGNIFICANT]
    explained = entry.get("emulator_explains", 0)
    if explained < _GOOD_EMULATOR:
        return {name: parameters[name]["hsic"] for name in significant}
    least = max((1 - explained) / 2, _LEAST_INDEX)
    return {name: of_one["total"] for name, of_one in parameters.items() if of_one["total"] > least}


def _hsic_entry(problem: Problem, ledger: Ledger, row_groups: list[Array], output: Output) -> dict[str, Any] | None:
    """Return an output's count of runs and each parameter's HSIC, or None if no group has enough runs that give it."""
    samples = []
    for rows in row_groups:
        values, curves = _read_runs(problem, ledger, rows, output)
        if len(values) >= FEWEST_RUNS:
            samples.append((values, curves))
    if not samples:
        return None

    dependence, p_values = hsic(samples, generator(problem.seed, "hsic"))
    parameters = _by_parameter(problem.prior.parameters, {"hsic": dependence, "p_value": p_values})
    return {"runs": sum(len(values) for values, _ in samples), "parameters": parameters}


def _by_parameter(names: list[str], columns: Mapping[str, Array]) -> dict[str, dict[str, float]]:
    """Return a row for each parameter, clipped to [0, 1], from named columns with a number for each."""
    rows = {}
    for index, name in enumerate(names):
        rows[name] = {key: float(np.clip(column[index], 0, 1)) for key, column in columns.items()}
    return rows


def _read_runs(problem: Problem, ledger: Ledger, rows: Array, output: Output) -> tuple[Array, Array]:
    """Return the parameters (runs, parameters) and one transformed output (runs, coordinates) of a group's runs.

    `rows` must ascend. Runs that cannot give the output, or give one that is not finite, are left out.
    """
    coordinates = None
    if output.shape != "scalar":
        case = problem.case_of_run(ledger.inputs(int(rows[0])))
        coordinates = problem.data.grids.get(case)
    if coordinates is not None:
        coordinates = thinned(coordinates, _MOST_COORDINATES)

    rows = rows[:_MOST_RUNS_READ]
    values = []
    curves = []
    for row, run in zip(rows.tolist(), ledger.outputs(rows), strict=True):
        try:
            curve = output.forward(output_at(run, output.name, problem.data.coordinate, coordinates))
        except RunFailure:
            continue
        if np.isfinite(curve).all():
            inputs = ledger.inputs(row)
            values.append([inputs[name] for name in problem.prior.parameters])
            curves.append(curve)
    return np.array(values), np.array(curves)
