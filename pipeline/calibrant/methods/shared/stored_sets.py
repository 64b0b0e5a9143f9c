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
        """Each measured output for some sets' rows (sets, settings); and for each set, why not."""
        sweep, reasons = self.comparison.sweep, [""] * len(rows)
        simulated, order = np.empty((len(rows), sweep.size)), np.argsort(rows.ravel())
        for place, run in zip(order.tolist(), ledger.outputs(rows.ravel()[order]), strict=True):
            one, setting = divmod(place, rows.shape[1])
            try:
                sweep.settings[setting].read(run, simulated[one])
            except RunFailure as failure:
                reasons[one] = str(failure)
        simulated[[bool(reason) for reason in reasons]] = np.nan
        return self.comparison.by_output(simulated), reasons
