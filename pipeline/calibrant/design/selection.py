"""Which of the ledger's runs bear on the campaign as it now stands."""

from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case
from calibrant.emulators.region import Region
from calibrant.store.columns import Column
from calibrant.store.ledger import PURPOSE, SCREENING, STATUS, TABLE, Ledger, is_counted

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


def given_exactly(ledger: Ledger, columns: list[Column], screened: bool = False) -> Array:
    """Which of the runs that a method may learn from were given these inputs and no others.

    Those of a screening count only on request, so that making them changes no posterior.
    """
    kept = (is_counted(ledger) | (screened & (ledger[PURPOSE] == SCREENING))) & (ledger[STATUS] != "withdrawn")
    for column in {*columns, *ledger.columns.having("input")}:
        given = ledger[column] != "" if column.kind == "text" else ~np.isnan(ledger[column])
        kept &= given == (column in columns)
    return np.asarray(kept)


def compatible(campaign: Campaign, ledger: Ledger, case: Case, screened: bool = False) -> Selection:
    """The case's runs, of any status, that were given the inputs which the campaign now gives."""
    region = Region.of(campaign, case)
    columns = {name: Column("input", name, "number") for name in region.names}
    for name, value in region.held.items():
        columns[name] = Column("input", name, "text" if isinstance(value, str) else "number")
    kept = given_exactly(ledger, list(columns.values()), screened)
    for name, value in case:
        kept &= ledger[columns[name]] == value if isinstance(value, str) else _is_at(campaign, ledger, name, value)
    for name, value in region.held.items():
        if not isinstance(value, str) and name not in dict(case):
            seen = np.unique(ledger[columns[name]][kept & (ledger[STATUS] == "done")])
            if len(seen) >= _VARIED and seen[0] <= value <= seen[-1]:
                region = region.releasing(name, seen[0], seen[-1])
            else:
                kept &= _is_at(campaign, ledger, name, value)
    rows = np.flatnonzero(kept)
    selection = Selection(region, rows, np.column_stack([ledger[columns[name]][rows] for name in region.names]))
    selection = selection.where(np.isfinite(selection.unit.sum(axis=1)))
    if campaign.simulator.exists or not len(selection.rows):
        return selection
    return replace(selection, region=_around(campaign, region, selection.values))


def _is_at(campaign: Campaign, ledger: Ledger, name: str, value: float) -> Array:
    return np.isin(ledger[Column("input", name, "number")], [value, campaign.as_run({name: value})[name]])


def _around(campaign: Campaign, region: Region, values: Array) -> Region:
    """With no run to come, the box is the table's own; in the logarithm where that spreads its runs far better."""
    low, middle, high = np.quantile(values, [0, 0.5, 1], axis=0)
    positive = [axis.prior.lower >= 0 for axis in campaign.space.axes[: region.parameters]]
    with np.errstate(all="ignore"):
        is_skewed = ((middle - low) / (high - low) < 0.1) & (np.log(middle / low) / np.log(high / low) < 0.8)
    is_skewed &= (low > 0) & np.pad(positive, (0, len(low) - len(positive)))
    lower, upper = np.where(low < high, low, region.lower), np.where(low < high, high, region.upper)
    return replace(region, lower=lower, upper=upper, logarithmic=region.logarithmic | is_skewed)


def started(ledger: Ledger) -> int:
    """How much of the budget is spent: every run that ended, compatible or not, but for predictions and tables."""
    return int(np.sum(is_counted(ledger) & (ledger[PURPOSE] != TABLE) & (ledger[STATUS] != "pending")))


def imported(campaign: Campaign, ledger: Ledger) -> int:
    """How many runs of the table bear on the campaign, and lie within its priors."""
    count = 0
    for runs in (compatible(campaign, ledger, case) for case in campaign.cases if campaign.table):
        inside = campaign.space.allows(runs.values[:, : runs.region.parameters])
        count += int(np.sum(inside & (ledger[PURPOSE][runs.rows] == TABLE)))
    return count


def waiting(campaign: Campaign, ledger: Ledger) -> Array:
    """The rows that were written down, have not run, and still lie within the priors and constraints."""
    rows = []
    for case in campaign.cases:
        runs = compatible(campaign, ledger, case)
        allowed = campaign.space.allows(runs.values[:, : runs.region.parameters])
        rows.append(runs.rows[allowed & (ledger[STATUS][runs.rows] == "pending")])
    return np.sort(np.concatenate(rows))


def planned(campaign: Campaign, ledger: Ledger) -> int:
    """How much will be spent once the waiting runs have ended."""
    return started(ledger) + len(waiting(campaign, ledger))
