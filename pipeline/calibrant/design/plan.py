"""Adding a space-filling batch to the ledger."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.observations import Case
from calibrant.design.hypercube import space_filling
from calibrant.design.selection import compatible, started, waiting
from calibrant.emulators.region import Region
from calibrant.hashing import generator
from calibrant.store.ledger import STATUS, Ledger


def fill_to(campaign: Campaign, ledger: Ledger, total: int) -> Array:
    """The rows to run so that `total` runs will have been started: those that wait, then a new batch."""
    allowed = max(total - started(ledger), 0)
    if (missing := allowed - len(waiting(campaign, ledger))) > 0:
        batch = _sets if campaign.keys.method.pick == "expected-improvement" else _batch
        ledger.plan(batch(campaign, ledger, missing), "design")
    return waiting(campaign, ledger)[:allowed]


def settings_of(campaign: Campaign, case: Case) -> list[dict[str, float | str]]:
    """The distinct settings of the controls in a case's experiments, with the fixed parameters."""
    distinct = {tuple(campaign.experiments[index].controls.items()) for index in campaign.cases[case]}
    return [{**campaign.space.fixed, **dict(setting)} for setting in sorted(distinct)]


def _sets(campaign: Campaign, ledger: Ledger, count: int) -> list[dict[str, float | str]]:
    """Parameter sets, each on every experiment (Perrin's eq. 44)."""
    settings = [setting for case in campaign.cases for setting in settings_of(campaign, case)]
    runs = compatible(campaign, ledger, next(iter(campaign.cases)))
    size, names = runs.region.parameters, runs.region.names
    region = replace(
        runs.region,
        names=names[:size],
        lower=runs.region.lower[:size],
        upper=runs.region.upper[:size],
        logarithmic=runs.region.logarithmic[:size],
        held={},
    )
    sets = _fill(
        campaign,
        region,
        max(-(-count // len(settings)), size + 4),
        runs.unit,
        generator(campaign.keys.seed, "design", len(ledger)),
    )
    return [{**one, **setting} for one in sets for setting in settings]


def _fill(
    campaign: Campaign, region: Region, count: int, existing: Array, rng: np.random.Generator
) -> list[dict[str, float | str]]:
    def feasible(unit: Array) -> Array:
        return campaign.space.feasible(region.from_unit(unit)[:, : region.parameters])

    try:
        unit = space_filling(count, existing[:, : len(region.names)], feasible, rng)
    except ValueError as error:
        raise campaign.source.error(["constraints"], f"{error}. Narrow the priors to suit them.") from None
    return [region.inputs(point) for point in np.clip(region.from_unit(unit), region.lower, region.upper)]


def _batch(campaign: Campaign, ledger: Ledger, count: int) -> list[dict[str, float | str]]:
    """Each case's share follows its number of inputs, less the runs that it has."""
    to_run = waiting(campaign, ledger)
    selections = [compatible(campaign, ledger, case) for case in campaign.cases]
    selections = [s.where((ledger[STATUS][s.rows] != "pending") | np.isin(s.rows, to_run)) for s in selections]
    regions = [Region.of(campaign, case) for case in campaign.cases]
    shares = _shares(count, [len(s.rows) for s in selections], [len(region.names) + 1 for region in regions])
    batches = [
        _fill(campaign, region, share, selection.unit, generator(campaign.keys.seed, "design", len(ledger), index))
        for index, (region, selection, share) in enumerate(zip(regions, selections, shares, strict=True))
        if share
    ]
    return [inputs for turn in zip_longest(*batches) for inputs in turn if inputs is not None]


def _shares(count: int, have: list[int], weights: list[int]) -> list[int]:
    shares = [0] * len(have)
    for _ in range(count):
        shares[min(range(len(have)), key=lambda i: (have[i] + shares[i]) / weights[i])] += 1
    return shares
