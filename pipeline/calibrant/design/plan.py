"""Adding a space-filling batch to the ledger."""

from itertools import zip_longest

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.hypercube import space_filling
from calibrant.design.selection import compatible, started, waiting
from calibrant.emulators.region import Region
from calibrant.hashing import generator
from calibrant.store.ledger import STATUS, Ledger


def fill_to(campaign: Campaign, ledger: Ledger, total: int) -> Array:
    """The rows to run so that `total` runs will have been started: those that wait, then a new batch."""
    allowed = max(total - started(ledger), 0)
    if (missing := allowed - len(waiting(campaign, ledger))) > 0:
        ledger.plan(_batch(campaign, ledger, missing), "design")
    return waiting(campaign, ledger)[:allowed]


def _batch(campaign: Campaign, ledger: Ledger, count: int) -> list[dict[str, float | str]]:
    """Each case's share follows its number of inputs, less the runs that it has."""
    to_run = waiting(campaign, ledger)
    selections = [compatible(campaign, ledger, case) for case in campaign.cases]
    selections = [s.where((ledger[STATUS][s.rows] != "pending") | np.isin(s.rows, to_run)) for s in selections]
    regions = [Region.of(campaign, case) for case in campaign.cases]
    shares = _shares(count, [len(s.rows) for s in selections], [len(region.names) + 1 for region in regions])
    batches = []
    for index, (region, selection, share) in enumerate(zip(regions, selections, shares, strict=True)):
        rng = generator(campaign.keys.seed, "design", len(ledger), index)

        def feasible(unit: Array, region: Region = region) -> Array:
            return campaign.space.feasible(region.from_unit(unit)[:, : region.parameters])

        try:
            unit = (
                space_filling(share, selection.unit[:, : len(region.names)], feasible, rng)
                if share
                else selection.unit[:0]
            )
        except ValueError as error:
            raise campaign.source.error(["constraints"], f"{error}. Narrow the priors to suit them.") from None
        values = np.clip(region.from_unit(unit[:, : len(region.names)]), region.lower, region.upper)
        batches.append([region.inputs(point) for point in values])
    return [inputs for turn in zip_longest(*batches) for inputs in turn if inputs is not None]


def _shares(count: int, have: list[int], weights: list[int]) -> list[int]:
    shares = [0] * len(have)
    for _ in range(count):
        shares[min(range(len(have)), key=lambda i: (have[i] + shares[i]) / weights[i])] += 1
    return shares
