"""Reading the stored runs of whole parameter sets on the workers.

A set is one value of the parameters, run at every distinct setting of the experiments' controls.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.executor import Inline
from calibrant.forward.comparison import Comparison
from calibrant.learn.problem import Problem
from calibrant.simulators.outputs import RunFailure
from calibrant.store.layout import Layout
from calibrant.store.ledger import Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages


class _StoreOutOfSight(InputError):
    """The workers' nodes cannot see the store."""


@dataclass(frozen=True)
class StoredSets:
    """Reads the runs of parameter sets from the store, on any worker, and lines them up with the measurements."""

    problem: Problem
    comparison: Comparison
    """Lists the settings of a set's runs, and knows where their outputs go among the measured values."""
    layout: Layout
    """Where the store's files lie."""

    @classmethod
    def of(cls, problem: Problem, layout: Layout) -> "StoredSets":
        return cls(problem, Comparison(problem.data, on_grids=True), layout)

    def ledger(self) -> Ledger:
        """Open the ledger, the store's table of runs, for reading in this process."""
        if not self.layout.exists:
            message = f"the workers cannot see {self.layout.root}, whose runs this needs. Use local workers."
            raise _StoreOutOfSight(message)
        return Ledger(self.layout, writable=False)

    def on_workers(
        self, stages: Stages, name: str, depends: Sequence[Any], function: Callable[..., Record], items: Sequence[Any]
    ) -> list[Record]:
        """Compute `function(self, item)` for each item, as a stored stage that depends on its entry in `depends`.

        If the workers cannot see the store, the driver computes them, one at a time.
        """
        try:
            return stages.keyed(name, depends, function, self, items)
        except _StoreOutOfSight:
            return replace(stages, executor=Inline()).keyed(name, depends, function, self, items)

    def simulated(self, ledger: Ledger, rows: Array) -> tuple[dict[str, Array], list[str]]:
        """Read the runs of some parameter sets, whose `rows` in the ledger have the shape (sets, settings).

        Returns each measured output, transformed, as (sets, measured values); and for each set the reason why it
        cannot be used, or an empty string. Such a set's values are NaN.
        """
        sweep = self.comparison.sweep
        simulated = np.empty((len(rows), sweep.size))
        reasons = [""] * len(rows)

        order = np.argsort(rows.ravel())  # The ledger yields runs in ascending order of row, however it is asked.
        runs = ledger.outputs(rows.ravel()[order])
        for flat_index, run in zip(order.tolist(), runs, strict=True):
            set_index, setting_index = divmod(flat_index, rows.shape[1])
            try:
                sweep.settings[setting_index].read(run, simulated[set_index])
            except RunFailure as failure:
                reasons[set_index] = str(failure)

        by_output = self.comparison.by_output(simulated)
        for set_index in range(len(rows)):
            try:
                for output, _ in self.problem.data.observed:
                    output.require_logarithm(by_output[output.name][set_index])
            except RunFailure as failure:
                reasons[set_index] = reasons[set_index] or str(failure)

        is_unusable = [bool(reason) for reason in reasons]
        simulated[is_unusable] = np.nan
        return self.comparison.by_output(simulated), reasons
