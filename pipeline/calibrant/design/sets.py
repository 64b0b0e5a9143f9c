"""Parameter sets that are each run on every experiment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.plan import fill_box, rounded
from calibrant.design.selection import given_exactly
from calibrant.emulators.region import Region
from calibrant.hashing import generator
from calibrant.likelihoods.comparison import Comparison
from calibrant.simulators.simulator import Inputs
from calibrant.store.columns import Column
from calibrant.store.ledger import BATCH, PURPOSE, STATUS, TABLE, Ledger


@dataclass(frozen=True)
class Sets:
    """In the order in which they were first written down."""

    campaign: Campaign
    settings: Sequence[Inputs]
    values: Array
    rows: Array
    """The ledger's row for each set and setting of the controls, or −1."""
    is_own: Array
    """Whether it counts against the budget, as a table's do not."""
    batch: Array

    @classmethod
    def read(cls, campaign: Campaign, ledger: Ledger) -> "Sets":
        settings = [setting.controls for setting in Comparison(campaign, on_grids=True).sweep.settings]
        kinds = dict.fromkeys(campaign.keys.parameters, False) | {one.name: one.is_text for one in campaign.controls}
        columns = {name: Column("input", name, "text" if is_text else "number") for name, is_text in kinds.items()}
        kept = given_exactly(ledger, list(columns.values()))
        for name, value in campaign.as_run(campaign.space.fixed).items():
            kept &= np.isin(ledger[columns[name]], [value, campaign.space.fixed[name]])
        rows = np.flatnonzero(kept)
        values = np.column_stack([ledger[columns[name]][rows] for name in campaign.space.parameters])
        values, first, which = np.unique(values, axis=0, return_index=True, return_inverse=True)
        names = [control.name for control in campaign.controls]
        known = {
            tuple(form[name] for name in names): index
            for index, setting in enumerate(settings)
            for form in (campaign.as_run(setting), setting)
        }
        controls = (
            zip(*(ledger[columns[name]][rows].tolist() for name in names), strict=True) if names else [()] * len(rows)
        )
        setting = np.array([known.get(one, -1) for one in controls], dtype=int)
        table = np.full((len(values), len(settings) + 1), -1)
        for part in (np.ones(len(rows), dtype=bool), ledger[STATUS][rows] == "done"):
            table[which[part], setting[part]] = rows[part]
        order = np.argsort(first)
        order = order[(table[order, :-1] >= 0).any(axis=1)]  # Not the sets of other experiments altogether.
        starts = rows[first[order]]
        return cls(
            campaign,
            settings,
            values[order],
            table[order, :-1],
            ledger[PURPOSE][starts] != TABLE,
            ledger[BATCH][starts],
        )

    @property
    def spent(self) -> int:
        return int(self.is_own.sum())

    def having(self, ledger: Ledger, status: str) -> Array:
        """For each set and setting."""
        return (
            np.asarray((self.rows >= 0) & (ledger[STATUS][np.maximum(self.rows, 0)] == status))
            if len(self.rows)
            else self.rows > 0
        )

    def unfinished(self, ledger: Ledger) -> Array:
        """The rows that the campaign's own sets still need, written down where experiments have been added."""
        wanted = self.campaign.space.allows(self.values) & self.is_own & self.campaign.simulator.exists
        lacking = np.argwhere((self.rows < 0) & wanted[:, None])
        inputs = [{**self._inputs(self.values[one]), **self.campaign.as_run(self.settings[at])} for one, at in lacking]
        return np.append(self.rows[self.having(ledger, "pending") & wanted[:, None]], ledger.plan(inputs, "design"))

    def add(self, ledger: Ledger, values: Array, purpose: str) -> Array:
        """Write down more sets, and return their rows."""
        settings = [self.campaign.as_run(setting) for setting in self.settings]
        sets = [self._inputs(one) for one in values]
        return ledger.plan([{**one, **setting} for one in sets for setting in settings], purpose)

    def space_filling(self, ledger: Ledger, count: int) -> Array:
        """Rows for `count` more sets all over the prior."""
        if count <= 0:
            return np.empty(0, dtype=int)
        region, rng = Region.of_parameters(self.campaign), generator(self.campaign.keys.seed, "sets", len(self.values))
        existing = region.to_unit(self.values)
        sets = fill_box(self.campaign, region, count, existing[np.isfinite(existing).all(axis=1)], rng)
        return self.add(ledger, np.array([[one[name] for name in region.names] for one in sets]), "design")

    def _inputs(self, values: Array) -> Inputs:
        return rounded(self.campaign, self.campaign.space.inputs(values))
