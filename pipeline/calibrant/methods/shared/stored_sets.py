"""Reading the stored runs of whole parameter sets on the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.errors import InputError
from calibrant.likelihoods.comparison import Comparison
from calibrant.simulators.outputs import RunFailure
from calibrant.store.layout import Layout
from calibrant.store.ledger import Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages


class _Unseen(InputError):
    """The workers' nodes cannot see the store."""


@dataclass(frozen=True)
class StoredSets:
    campaign: Campaign
    comparison: Comparison
    layout: Layout

    @classmethod
    def of(cls, campaign: Campaign, layout: Layout) -> "StoredSets":
        return cls(campaign, Comparison(campaign, on_grids=True), layout)

    def ledger(self) -> Ledger:
        """A worker's own view of the runs."""
        if not self.layout.exists:
            raise _Unseen(f"the workers cannot see {self.layout.root}, whose runs this needs. Use local workers.")
        return Ledger(self.layout, writable=False)

    def on_workers(
        self, stages: Stages, name: str, depends: Sequence[Any], function: Callable[..., Record], items: Sequence[Any]
    ) -> list[Record]:
        """Or in the driver, a task at a time, if they cannot see the store."""
        try:
            return stages.keyed(name, depends, function, self, items)
        except _Unseen:
            return Stages(stages.folder).keyed(name, depends, function, self, items)

    def simulated(self, ledger: Ledger, rows: Array) -> tuple[dict[str, Array], list[str]]:
        """Read the runs of some parameter sets, whose `rows` in the ledger have the shape (sets, settings).

        Returns each measured output, transformed, as (sets, measured values); and for each set the reason why it
        cannot be used, or an empty string. Such a set's values are NaN.
        """
        sweep = self.comparison.sweep
        simulated = np.empty((len(rows), sweep.size))
        reasons = [""] * len(rows)
        order = np.argsort(rows.ravel())  # The ledger is read fastest in the order of its rows.
        for place, run in zip(order.tolist(), ledger.outputs(rows.ravel()[order]), strict=True):
            index, setting = divmod(place, rows.shape[1])
            try:
                sweep.settings[setting].read(run, simulated[index])
            except RunFailure as failure:
                reasons[index] = str(failure)

        by_output = self.comparison.by_output(simulated)
        for index in range(len(rows)):
            try:
                for output, _ in self.campaign.observed:
                    output.require_logarithm(by_output[output.name][index])
            except RunFailure as failure:
                reasons[index] = reasons[index] or str(failure)

        simulated[[bool(reason) for reason in reasons]] = np.nan
        return self.comparison.by_output(simulated), reasons
