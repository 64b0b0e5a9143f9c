"""Where outputs are wanted, and the runs that were made for that.

An array called `inputs` has a row for each run or draw: the calibrated parameters, and then the numeric controls.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.cokriging import FEWEST_GAP_RUNS
from calibrant.forward.emulators.region import Region
from calibrant.hashing import digest
from calibrant.learn.design.plan import write_down
from calibrant.learn.levels.choice import with_useful_levels
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Output
from calibrant.simulators.fidelity import Level
from calibrant.simulators.simulator import digests_of_named_files
from calibrant.store.columns import Column
from calibrant.store.ledger import KEY, PREDICTION, PURPOSE, STATUS, Ledger, run_key
from calibrant.studies.aimed.cloud import Cloud


def input_names(problem: Problem) -> list[str]:
    return [*problem.prior.parameters, *problem.data.numeric_controls]


def inputs_at(problem: Problem, values: Array, controls: Mapping[str, Any]) -> Array:
    """Return the inputs for rows of the posterior's `values`. Each control has one value, or one for each row."""
    columns = [np.broadcast_to(controls.get(name, 0.0), len(values)) for name in problem.data.numeric_controls]
    inputs = np.column_stack([values[:, : len(problem.prior.parameters)], *columns])
    whole = [index for index, name in enumerate(input_names(problem)) if name in problem.simulator.integers]
    inputs[:, whole] = np.rint(inputs[:, whole])
    return inputs


@dataclass(frozen=True)
class Aim:
    """Some outputs, and the inputs at which they are wanted."""

    problem: Problem
    place: str
    """Where the user asked for them, for messages."""
    inputs: Array
    """A sample of those inputs."""
    texts: Mapping[str, str]
    """The values of the text controls."""
    outputs: tuple[Output, ...]
    coordinates: Array | None
    """Where the curves are wanted, sorted and distinct."""
    use: str = ""
    """Tells apart the runs of aims that are otherwise alike."""
    tail_share: float = 0.0
    """This share of the inputs may lie beyond the runs on either side, as a prior's tails do."""

    @cached_property
    def cloud(self) -> Cloud:
        axes = self.problem.prior.axes[: len(self.problem.prior.parameters)]
        logarithmic = np.zeros(self.inputs.shape[1], dtype=bool)
        logarithmic[: len(axes)] = [axis.prior.is_logarithmic for axis in axes]
        return Cloud.of(input_names(self.problem), len(axes), self.inputs, logarithmic)

    @cached_property
    def coordinates_to_run(self) -> Array | None:
        """The wanted coordinates with the measured ones, since a simulator's results may depend on all that it gets."""
        measured = self.problem.data.grid_at(self.texts)
        if measured is None or self.coordinates is None:
            return self.coordinates if measured is None else measured
        return np.union1d(measured, self.coordinates)

    def control_range(self, column: int) -> tuple[float, float]:
        """Return the lowest and highest value of an input that an emulator must reach."""
        lowest, highest = np.quantile(self.inputs[:, column], [self.tail_share, 1 - self.tail_share])
        return float(lowest), float(highest)

    def unit_points(self, region: Region, inputs: Array) -> Array:
        """Return rows of inputs in a region's unit cube."""
        columns = {**self.problem.prior.fixed, **dict(zip(input_names(self.problem), inputs.T, strict=True))}
        return region.to_unit(np.column_stack([np.broadcast_to(columns[name], len(inputs)) for name in region.names]))

    def by_name(self, inputs: Array) -> list[dict[str, Any]]:
        """Return all that the simulator is given, for each row of inputs."""
        names = input_names(self.problem)
        held = {**self.problem.prior.fixed, **self.texts}
        return [{**dict(zip(names, row, strict=True)), **held} for row in inputs.tolist()]

    def write_down(self, ledger: Ledger, inputs: Array, levels: Sequence[Level]) -> Array:
        """Add runs for this aim at each of some levels, outside the campaign's budget, and return their rows."""
        runs = self.problem.at(*levels).at_all_levels(self.by_name(inputs))
        return write_down(self.problem, ledger, runs, PREDICTION, self._context)

    def levels(self, ledger: Ledger) -> tuple[Level, ...]:
        """Return the simulator's levels that serve the campaign, less any cheap one that mostly fails here."""
        levels = []
        for level in with_useful_levels(self.problem, ledger).levels:
            has_failed = ledger[STATUS][self.own_rows(ledger, level)] == "failed"
            if level.is_finest or has_failed.sum() < max(len(has_failed) / 2, FEWEST_GAP_RUNS):
                levels.append(level)
        return tuple(levels)

    def cost(self, ledger: Ledger) -> float:
        """Return what its runs count for in a budget, which is in runs of the finest level."""
        levels = self.problem.simulator.levels(ledger)
        return round(sum(level.cost * len(self.own_rows(ledger, level)) for level in levels), 9)

    def own_rows(self, ledger: Ledger, level: Level | None = None) -> Array:
        """Return the rows of the runs that were written down for this aim, at one level or all, however they went."""
        rows = np.flatnonzero((ledger[PURPOSE] == PREDICTION) & (level or Level()).has_run(ledger)).tolist()
        keys = ledger[KEY]
        return np.array([row for row in rows if keys[row] == run_key(ledger.inputs(row), self._context)], dtype=int)

    def inputs_of(self, ledger: Ledger, rows: Array) -> Array:
        """Return the inputs of the runs in some rows."""
        return np.column_stack([ledger[Column("input", name, "number")][rows] for name in input_names(self.problem)])

    @cached_property
    def _context(self) -> str:
        simulator = self.problem.simulator
        files = digests_of_named_files(simulator.folder, self.texts.values())
        # In single precision, so that another machine's rounding leaves it the same.
        return digest(self.use, self.inputs.astype(np.float32), self.coordinates_to_run, files, simulator.outputs)
