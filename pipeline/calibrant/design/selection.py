"""Which of the ledger's runs bear on the campaign as it now stands."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.observations import Case
from calibrant.emulators.region import Region
from calibrant.store.columns import Column
from calibrant.store.ledger import PREDICTION, PURPOSE, STATUS, Ledger

# An input that is now held fixed stays in the emulator if earlier runs gave it this many values around it.
_VARIED = 4


@dataclass(frozen=True)
class Selection:
    region: Region
    rows: Array
    values: Array
    """The rows' inputs, in the order of the region's names."""

    def where(self, kept: Array) -> "Selection":
        return Selection(self.region, self.rows[kept], self.values[kept])

    @property
    def unit(self) -> Array:
        return self.region.to_unit(self.values)


def compatible(campaign: Campaign, ledger: Ledger, case: Case) -> Selection:
    """The case's runs, of any status, that were given the inputs which the campaign now gives."""
    region = Region.of(campaign, case)
    columns = {name: Column("input", name, "number") for name in region.names}
    for name, value in region.held.items():
        columns[name] = Column("input", name, "text" if isinstance(value, str) else "number")
    kept = ledger[PURPOSE] != PREDICTION
    for column in {*columns.values(), *ledger.columns.having("input")}:
        given = ledger[column] != "" if column.kind == "text" else ~np.isnan(ledger[column])
        kept &= given == (column in columns.values())
    for name, text in case:
        kept &= ledger[columns[name]] == text
    for name, value in region.held.items():
        if not isinstance(value, str):
            seen = np.unique(ledger[columns[name]][kept & (ledger[STATUS] == "done")])
            if len(seen) >= _VARIED and seen[0] <= value <= seen[-1]:
                region = region.releasing(name, seen[0], seen[-1])
            else:
                kept &= ledger[columns[name]] == value
    rows = np.flatnonzero(kept)
    selection = Selection(region, rows, np.column_stack([ledger[columns[name]][rows] for name in region.names]))
    return selection.where(np.isfinite(selection.unit.sum(axis=1)))


def started(ledger: Ledger) -> int:
    """How much of the budget is spent: every run that ended, compatible or not, but for predictions."""
    return int(np.sum((ledger[PURPOSE] != PREDICTION) & (ledger[STATUS] != "pending")))


def waiting(campaign: Campaign, ledger: Ledger) -> Array:
    """The rows that were written down, have not run, and still lie within the priors and constraints."""
    rows = []
    priors = [axis.prior for axis in campaign.space.axes if not axis.is_noise]
    lower, upper = np.array([[prior.lower, prior.upper] for prior in priors]).T
    for case in campaign.cases:
        runs = compatible(campaign, ledger, case)
        parameters = runs.values[:, : len(priors)]
        allowed = ((parameters >= lower) & (parameters <= upper)).all(axis=1) & campaign.space.feasible(parameters)
        rows.append(runs.rows[allowed & (ledger[STATUS][runs.rows] == "pending")])
    return np.sort(np.concatenate(rows))


def planned(campaign: Campaign, ledger: Ledger) -> int:
    """How much will be spent once the waiting runs have ended."""
    return started(ledger) + len(waiting(campaign, ledger))
