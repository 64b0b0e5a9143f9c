"""Parameter sets that are each run on every experiment.

A *set* is a value for each calibrated parameter, and a *setting* a value for each control. Experiments with the same
setting share their runs. The *ledger*, the store's append-only list of runs, has a row for each run of a set at a
setting; `Sets` arranges those rows as a table.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.comparison import Comparison
from calibrant.hashing import generator
from calibrant.learn.design.plan import fill_box, rounded
from calibrant.learn.design.regions import parameter_region
from calibrant.learn.design.selection import given_exactly
from calibrant.learn.problem import Problem
from calibrant.simulators.simulator import Inputs
from calibrant.store.columns import Column
from calibrant.store.ledger import BATCH, PURPOSE, STATUS, TABLE, Ledger


@dataclass(frozen=True)
class Sets:
    """The ledger's parameter sets, in the order in which they were first written down. It does not see later ones."""

    problem: Problem
    settings: Sequence[Inputs]
    """Those of the campaign's experiments."""
    values: Array
    """(sets, parameters)"""
    rows: Array
    """The ledger's row for each set and setting, or −1 where there is none: (sets, settings)."""
    is_budgeted: Array
    """Whether each set counts against the budget, as those from a table of runs do not."""
    batch: Array
    """The number of the ledger's batch in which each set was first written down."""

    @classmethod
    def read(cls, problem: Problem, ledger: Ledger) -> "Sets":
        """Read the sets that have a run (done, failed or pending) at one or more of the campaign's settings."""
        settings = [setting.controls for setting in Comparison(problem.data, on_grids=True).sweep.settings]
        columns = _input_columns(problem)
        rows = _rows_with_present_inputs(problem, ledger, columns)

        parameters = np.column_stack([ledger[columns[name]][rows] for name in problem.prior.parameters])
        values, first_run, set_of_run = np.unique(parameters, axis=0, return_index=True, return_inverse=True)
        controls = {control.name: ledger[columns[control.name]][rows].tolist() for control in problem.data.controls}
        setting_of_run = _setting_indices(problem, settings, controls, len(rows))

        # Runs at no present setting have the index −1, and fall into a spare last column.
        table = np.full((len(values), len(settings) + 1), -1)
        table[set_of_run, setting_of_run] = rows
        # Where a set has several runs at one setting, one that is done wins.
        is_done = ledger[STATUS][rows] == "done"
        table[set_of_run[is_done], setting_of_run[is_done]] = rows[is_done]
        table = table[:, :-1]

        order = np.argsort(first_run)
        order = order[(table[order] >= 0).any(axis=1)]  # Not the sets of other experiments altogether.
        first_rows = rows[first_run[order]]
        is_budgeted = ledger[PURPOSE][first_rows] != TABLE
        return cls(problem, settings, values[order], table[order], is_budgeted, ledger[BATCH][first_rows])

    @property
    def spent(self) -> int:
        """How many sets count against the budget."""
        return int(self.is_budgeted.sum())

    def has_status(self, ledger: Ledger, status: str) -> Array:
        """Return whether each set has a run of this status at each setting: (sets, settings)."""
        if not len(self.rows):
            return np.zeros(self.rows.shape, dtype=bool)
        has_run = self.rows >= 0
        statuses = ledger[STATUS][np.maximum(self.rows, 0)]
        return np.asarray(has_run & (statuses == status))

    def unfinished(self, ledger: Ledger) -> Array:
        """Return the ledger's rows that are still to be run, for the budget's sets that lie within the priors.

        Where experiments have been added, the runs that those sets lack are first written down. Without a simulator
        there are no rows.
        """
        is_wanted = self.problem.prior.allows(self.values) & self.is_budgeted & self.problem.simulator.exists
        pending_rows = self.rows[self.has_status(ledger, "pending") & is_wanted[:, None]]

        lacking = []
        for set_index, setting_index in np.argwhere((self.rows < 0) & is_wanted[:, None]):
            # The set keeps the very values that its other runs have.
            stored = dict(zip(self.problem.prior.parameters, self.values[set_index].tolist(), strict=True))
            parameters = {**self._parameters_as_run(self.values[set_index]), **stored}
            setting = self.problem.as_run(self.settings[setting_index])
            lacking.append({**parameters, **setting})
        return np.append(pending_rows, ledger.plan(lacking, "design"))

    def add(self, ledger: Ledger, values: Array, purpose: str) -> Array:
        """Write down more sets (sets, parameters) at every setting, and return the ledger's rows, set by set."""
        settings = [self.problem.as_run(setting) for setting in self.settings]
        parameter_sets = [self._parameters_as_run(set_values) for set_values in values]
        inputs = [{**parameters, **setting} for parameters in parameter_sets for setting in settings]
        return ledger.plan(inputs, purpose)

    def space_filling(self, ledger: Ledger, count: int) -> Array:
        """Write down `count` more sets all over the prior, away from these, and return the ledger's rows."""
        if count <= 0:
            return np.empty(0, dtype=int)

        region = parameter_region(self.problem)
        existing = region.to_unit(self.values)
        existing = existing[np.isfinite(existing).all(axis=1)]
        rng = generator(self.problem.seed, "sets", len(self.values))
        parameter_sets = fill_box(self.problem, region, count, existing, rng)

        values = np.array([[parameters[name] for name in region.names] for parameters in parameter_sets])
        return self.add(ledger, values, "design")

    def _parameters_as_run(self, values: Array) -> Inputs:
        """Return one set's values and the fixed parameters by name, after any rounding by the simulator's templates."""
        return rounded(self.problem, self.problem.prior.inputs(values))


def _input_columns(problem: Problem) -> dict[str, Column]:
    """Return the ledger's column for each of the campaign's parameters and controls, by name."""
    columns = {name: Column("input", name, "number") for name in (*problem.prior.parameters, *problem.prior.fixed)}
    for control in problem.data.controls:
        columns[control.name] = Column("input", control.name, "text" if control.is_text else "number")
    return columns


def _rows_with_present_inputs(problem: Problem, ledger: Ledger, columns: Mapping[str, Column]) -> Array:
    """Return the ledger's rows that were given just these inputs, with the fixed parameters at their present values."""
    kept = given_exactly(ledger, list(columns.values()))
    fixed = problem.prior.fixed
    for name, rounded_value in problem.as_run(fixed).items():
        kept &= np.isin(ledger[columns[name]], [rounded_value, fixed[name]])
    return np.flatnonzero(kept)


def _setting_indices(
    problem: Problem, settings: Sequence[Inputs], controls: Mapping[str, list[float | str]], run_count: int
) -> Array:
    """Return the index of each run's setting, or −1 if it has none of them. `controls` holds the runs' values by name.

    A run may have a setting's exact values, or what the simulator's templates round them to.
    """
    index_of = {}
    for index, setting in enumerate(settings):
        for form in (problem.as_run(setting), setting):
            index_of[tuple(form[name] for name in controls)] = index

    # With no controls, every run has the one empty setting.
    run_settings = zip(*controls.values(), strict=True) if controls else [()] * run_count
    return np.array([index_of.get(setting, -1) for setting in run_settings], dtype=int)
