"""A count of the likelihood's evaluations that knows in which experiments they failed."""

from dataclasses import dataclass, field

import numpy as np

from calibrant.arrays import Array
from calibrant.infer.target import Tally
from calibrant.store.records import Record


@dataclass
class ExperimentTally(Tally):
    """Counts the evaluations of single experiments. One specimen's failures would be lost among all the others."""

    by_experiment: list[list[int]] = field(default_factory=list)
    """Each experiment's evaluations and failures. It is empty until something has been counted."""

    def count_experiments(self, values: Array, is_wanted: Array, has_failed: Array) -> None:
        """Count the evaluations at those `values` (rows, experiments, axes) that a mask (rows, experiments) marks."""
        self.count(values[is_wanted], has_failed[is_wanted])
        failures = (has_failed & is_wanted).sum(axis=0)
        self._add_counts(np.column_stack([is_wanted.sum(axis=0), failures]))

    def add(self, record: Record) -> None:
        """Add another tally, in the form in which stages store it."""
        super().add(record)
        if record.get("by_experiment"):
            self._add_counts(np.array(record["by_experiment"]))

    def failing_shares(self) -> Array:
        """Return the share of each experiment's evaluations that failed."""
        evaluations, failures = np.array(self.by_experiment).T
        return np.asarray(failures / np.maximum(evaluations, 1))

    def _add_counts(self, counts: Array) -> None:
        if self.by_experiment:
            counts = counts + self.by_experiment
        self.by_experiment = counts.tolist()
