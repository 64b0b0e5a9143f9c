"""Adding a space-filling batch to the ledger."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case
from calibrant.design.hypercube import space_filling
from calibrant.design.selection import Selection, compatible, started, waiting
from calibrant.emulators.region import Region
from calibrant.errors import InputError
from calibrant.hashing import generator
from calibrant.simulators.simulator import Inputs
from calibrant.store.ledger import STATUS, Ledger, run_key


def fill_to(campaign: Campaign, ledger: Ledger, total: int) -> Array:
    """The rows to run so that `total` runs will have been started: those that wait, then a new batch."""
    allowed = max(total - started(ledger), 0)
    if (missing := allowed - len(waiting(campaign, ledger))) > 0:
        batch = _sets if campaign.keys.method.pick == "expected-improvement" else _batch
        write_down(campaign, ledger, batch(campaign, ledger, missing), "design")
    return waiting(campaign, ledger)[:allowed]


def write_down(
    campaign: Campaign, ledger: Ledger, inputs: Sequence[Inputs], purpose: str, context: object = None
) -> Array:
    """Add runs to the ledger with the values that will really be run, and return their rows."""
    inputs = [rounded(campaign, one) for one in inputs]
    return ledger.plan(inputs, purpose, [run_key(one, context) for one in inputs])


def rounded(campaign: Campaign, inputs: Inputs) -> Inputs:
    """Where rounding would take a point out of the prior, it first moves towards one that is inside."""
    space, as_run = campaign.space, campaign.as_run(inputs)
    for share in () if as_run == inputs else 2.0 ** np.arange(-20, 1):
        if space.allows(np.array([[as_run[name] for name in space.parameters]]))[0]:
            break
        inside = space.values(space.draw(16, generator(0, "inside"))).mean(axis=0)
        moved = {
            name: float((1 - share) * float(inputs[name]) + share * inside[i])
            for i, name in enumerate(space.parameters)
        }
        as_run = campaign.as_run({**inputs, **moved})
    return as_run


def unvisited_share(campaign: Campaign, ledger: Ledger) -> float:
    """The share of the prior that lies well outside the range of the runs, as it does after a prior is widened."""
    space = campaign.space
    values = space.values(space.draw(1000, generator(0, "unvisited")))[:, : len(space.parameters)]
    shares = []
    for case in campaign.cases:
        runs = _ended(campaign, ledger, case)
        shares.append(_is_outside(runs.region.to_unit(values), runs.unit, max(0.1, 2 / (len(runs.rows) + 1))).mean())
    return float(max(shares))


def fill_gaps(campaign: Campaign, ledger: Ledger, density: int, most: int) -> Array:
    """Rows for up to `most` runs in the unvisited part of the prior, as dense there as `density` over all of it."""
    if most <= 0 or (share := unvisited_share(campaign, ledger)) <= 0.1:
        return np.empty(0, dtype=int)
    count, inputs = max(2, int(np.ceil(density * share / len(campaign.cases)))), []
    for index, case in enumerate(campaign.cases):
        rng, existing = generator(campaign.keys.seed, "gaps", len(ledger), index), _ended(campaign, ledger, case).unit
        with suppress(InputError):  # This case may have no gap.
            inputs.append(fill_box(campaign, Region.of(campaign, case), count, existing, rng, outside=True))
    return write_down(campaign, ledger, [one for turn in zip(*inputs, strict=True) for one in turn][:most], "design")


def _ended(campaign: Campaign, ledger: Ledger, case: Case) -> Selection:
    runs = compatible(campaign, ledger, case)
    return runs.where(ledger[STATUS][runs.rows] != "pending")


def _is_outside(points: Array, runs: Array, margin: float) -> Array:
    own = runs[:, : points.shape[1]]
    low, high = own.min(axis=0, initial=np.inf) - margin, own.max(axis=0, initial=-np.inf) + margin
    return np.asarray(((points < low) | (points > high)).any(axis=1))


def settings_of(campaign: Campaign, case: Case) -> list[dict[str, float | str]]:
    """The distinct settings of the controls in a case's experiments, with the fixed parameters."""
    distinct = {tuple(campaign.experiments[index].controls.items()) for index in campaign.cases[case]}
    return [{**campaign.space.fixed, **dict(setting)} for setting in sorted(distinct)]


def _sets(campaign: Campaign, ledger: Ledger, count: int) -> list[dict[str, float | str]]:
    """Parameter sets, each on every experiment (Perrin's eq. 44)."""
    settings = [setting for case in campaign.cases for setting in settings_of(campaign, case)]
    runs = compatible(campaign, ledger, next(iter(campaign.cases)))
    region, size = Region.of_parameters(campaign), runs.region.parameters
    sets = fill_box(
        campaign,
        region,
        max(-(-count // len(settings)), size + 4),
        runs.unit,
        generator(campaign.keys.seed, "design", len(ledger)),
    )
    return [{**one, **setting} for one in sets for setting in settings]


def fill_box(
    campaign: Campaign, region: Region, count: int, existing: Array, rng: np.random.Generator, outside: bool = False
) -> list[dict[str, float | str]]:
    def feasible(unit: Array) -> Array:
        allowed = campaign.space.feasible(region.from_unit(unit)[:, : region.parameters])
        return allowed & _is_outside(unit[:, : region.parameters], existing, 0) if outside else allowed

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
        fill_box(campaign, region, share, selection.unit, generator(campaign.keys.seed, "design", len(ledger), index))
        for index, (region, selection, share) in enumerate(zip(regions, selections, shares, strict=True))
        if share
    ]
    return [inputs for turn in zip_longest(*batches) for inputs in turn if inputs is not None]


def _shares(count: int, have: list[int], weights: list[int]) -> list[int]:
    shares = [0] * len(have)
    for _ in range(count):
        shares[min(range(len(have)), key=lambda i: (have[i] + shares[i]) / weights[i])] += 1
    return shares
