"""Which of the ledger's runs bear on the campaign as it now stands.

A case's *region* is the box of the simulator inputs that vary in it, with the values of those that are *held*. A
*table* holds runs that were made elsewhere, and a *screening* is the runs made for `calibrant sensitivity`.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.region import Region
from calibrant.learn.design.regions import region_of
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Case
from calibrant.store.columns import Column
from calibrant.store.ledger import PURPOSE, SCREENING, STATUS, TABLE, Ledger, is_counted

# An input that is now held fixed stays in the emulator if earlier runs gave it this many values around it.
_VALUES_TO_STAY_VARIED = 4

# A table's input is taken in the logarithm if its median lies in the lowest tenth of its range, unless the logarithm
# would crowd the runs at the other end, with the median in the top fifth.
_CROWDED_LOW = 0.1
_CROWDED_HIGH = 0.8


@dataclass(frozen=True)
class Selection:
    """Some runs of one case, and the region in which an emulator sees them."""

    region: Region
    rows: Array
    """Their rows in the ledger."""
    values: Array
    """Their inputs, in the order of the region's names: (runs, inputs)."""

    def where(self, kept: Array) -> "Selection":
        """Return the runs that a mask keeps."""
        return Selection(self.region, self.rows[kept], self.values[kept])

    def elsewhere_than(self, others: "Selection") -> "Selection":
        """Return the runs at whose inputs none of the others lies."""
        taken = set(map(tuple, others.values.tolist()))
        return self.where(np.array([tuple(values) not in taken for values in self.values.tolist()], dtype=bool))

    @property
    def unit(self) -> Array:
        """The inputs, with the region scaled to the unit cube. Runs outside the region lie outside the cube."""
        return self.region.to_unit(self.values)


def given_exactly(ledger: Ledger, columns: list[Column], screened: bool = False) -> Array:
    """Return a mask of the ledger's rows that a method may learn from, and that were given these inputs and no others.

    Runs of a screening count only if `screened`, so that making them changes no posterior.
    """
    kept = is_counted(ledger)
    if screened:
        kept = kept | (ledger[PURPOSE] == SCREENING)
    kept = kept & (ledger[STATUS] != "withdrawn")

    for column in {*columns, *ledger.columns.with_role("input")}:
        was_given = ledger[column] != "" if column.kind == "text" else ~np.isnan(ledger[column])
        if column in columns:
            kept &= was_given
        else:
            kept &= ~was_given
    return np.asarray(kept)


def compatible_runs(problem: Problem, ledger: Ledger, case: Case, screened: bool = False) -> Selection:
    """Return the case's runs, whether done, failed or pending, that were given the inputs which the campaign now gives.

    A held input must have its present value, unless earlier runs varied it around that value: then the selection's
    region lets it vary. The runs are those of the problem's level, and the region suits all levels. Runs of a screening
    count only if `screened`.
    """
    region = region_of(problem, case)
    columns = {name: Column("input", name, "number") for name in region.names}
    for name, value in {**region.held, **problem.level.inputs}.items():
        columns[name] = Column.of_input(name, value)

    kept = given_exactly(ledger, list(columns.values()), screened)
    for name in problem.simulator.integers:
        kept &= ledger[columns[name]] % 1 == 0
    for name, value in case:
        if isinstance(value, str):
            kept &= ledger[columns[name]] == value
        else:
            kept &= _was_run_at(problem, ledger, name, value)

    for name, value in region.held.items():
        if isinstance(value, str) or name in dict(case):
            continue
        is_done = kept & (ledger[STATUS] == "done")
        values_run = np.unique(ledger[columns[name]][is_done])
        if len(values_run) >= _VALUES_TO_STAY_VARIED and values_run[0] <= value <= values_run[-1]:
            region = region.releasing(name, values_run[0], values_run[-1])
        else:
            kept &= _was_run_at(problem, ledger, name, value)

    rows = np.flatnonzero(kept)
    values = np.column_stack([ledger[columns[name]][rows] for name in region.names])
    selection = Selection(region, rows, values)
    # A value that is not positive has no place on a logarithmic axis.
    selection = selection.where(np.isfinite(selection.unit.sum(axis=1)))

    if not problem.simulator.exists and len(selection.rows):
        selection = replace(selection, region=_region_of_table(problem, region, selection.values))
    return selection.where(problem.level.has_run(ledger)[selection.rows])


def _was_run_at(problem: Problem, ledger: Ledger, name: str, value: float) -> Array:
    """Return a mask of the ledger's rows in which a numeric input has this value, or what templates round it to."""
    rounded = problem.as_run({name: value})[name]
    return np.isin(ledger[Column("input", name, "number")], [value, rounded])


def _region_of_table(problem: Problem, region: Region, values: Array) -> Region:
    """Return the region with the ranges of a table's inputs (runs, inputs), for a campaign that has no run to come.

    A parameter whose prior allows no negative value is taken in the logarithm where that spreads the runs far better.
    """
    low, median, high = np.quantile(values, [0, 0.5, 1], axis=0)
    with np.errstate(all="ignore"):
        median_position = (median - low) / (high - low)
        median_position_in_log = np.log(median / low) / np.log(high / low)
    is_skewed = (median_position < _CROWDED_LOW) & (median_position_in_log < _CROWDED_HIGH)

    is_positive_parameter = np.zeros(len(low), dtype=bool)
    for index, axis in enumerate(problem.prior.axes[: region.parameters]):
        is_positive_parameter[index] = axis.prior.lower >= 0
    logarithmic = region.logarithmic | (is_skewed & (low > 0) & is_positive_parameter)

    varies = low < high
    lower = np.where(varies, low, region.lower)
    upper = np.where(varies, high, region.upper)
    return replace(region, lower=lower, upper=upper, logarithmic=logarithmic)


def runs_spent(problem: Problem, ledger: Ledger) -> int:
    """Return how many runs of the problem's level have ended, compatible or not.

    Runs of a table, and those made for predictions, a reference or a screening, do not count.
    """
    is_budgeted = is_counted(ledger) & (ledger[PURPOSE] != TABLE) & problem.level.has_run(ledger)
    return int(np.sum(is_budgeted & (ledger[STATUS] != "pending")))


def imported(problem: Problem, ledger: Ledger) -> int:
    """Return how many runs of the campaign's table bear on it, and lie within its priors."""
    if not problem.has_table:
        return 0

    count = 0
    for case in problem.cases:
        runs = compatible_runs(problem, ledger, case)
        is_from_table = ledger[PURPOSE][runs.rows] == TABLE
        count += int(np.sum(_is_within_priors(problem, runs) & is_from_table))
    return count


def waiting(problem: Problem, ledger: Ledger) -> Array:
    """Return the rows, in order, that were written down, have not run, and still lie within the priors."""
    rows = []
    for case in problem.cases:
        runs = compatible_runs(problem, ledger, case)
        is_pending = ledger[STATUS][runs.rows] == "pending"
        rows.append(runs.rows[_is_within_priors(problem, runs) & is_pending])
    return np.sort(np.concatenate(rows))


def _is_within_priors(problem: Problem, runs: Selection) -> Array:
    """Return a mask of the runs whose parameters lie within the priors' bounds and meet the constraints."""
    return problem.prior.allows(runs.values[:, : runs.region.parameters])


def planned(problem: Problem, ledger: Ledger) -> int:
    """Return how many runs of the problem's level will have been spent once the waiting ones have ended."""
    return runs_spent(problem, ledger) + len(waiting(problem, ledger))


def planned_cost(problem: Problem, ledger: Ledger) -> float:
    """Return how much of the budget that is over all the simulator's levels, in runs of the finest."""
    costs = [level.cost * planned(problem.at(level), ledger) for level in problem.simulator.levels(ledger)]
    return round(sum(costs), 9)
