"""A campaign's stored runs, arranged for `sensitivity`."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from calibrant.arrays import Array, evenly, thinned
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output, case_of
from calibrant.design.plan import fill_box, settings_of, write_down
from calibrant.emulators.region import Region
from calibrant.hashing import generator
from calibrant.simulators.outputs import RunFailure, at
from calibrant.store.columns import Column
from calibrant.store.ledger import AIMED, PURPOSE, SCREENING, STATUS, TABLE, Ledger
from calibrant.studies.sensitivity.indices import hsic

FEWEST = 10
_SPREAD = ["design", TABLE, SCREENING]
_PLENTY, MOST_GROUPS, _SCREENED_EXPERIMENTS = 30, 6, 3


def groups(campaign: Campaign, ledger: Ledger) -> list[Array]:
    """Finished rows that can be compared: by setting where those repeat, and else by case.

    Runs that crowd at the posterior say little of the prior, so they count only where the others are few.
    """
    kept = ledger[STATUS] == "done"
    for name in campaign.keys.parameters:
        kept &= np.isfinite(ledger[Column("input", name, "number")])
    for purposes, fewest in ((_SPREAD, _PLENTY), ([*_SPREAD, *AIMED], FEWEST)):
        rows = np.flatnonzero(kept & np.isin(ledger[PURPOSE], np.array(purposes, dtype=ledger[PURPOSE].dtype)))
        columns = {
            one: ledger[Column("input", one.name, "text" if one.is_text else "number")][rows].tolist()
            for one in campaign.controls
        }
        for parting in (list(columns.values()), [own for one, own in columns.items() if one.is_text]):
            found: dict[tuple[Any, ...], list[int]] = {}
            for row, *key in zip(rows.tolist(), *parting, strict=True):
                found.setdefault(tuple(key), []).append(row)
            large = [np.array(own) for own in found.values() if len(own) >= FEWEST]
            if sum(map(len, large)) >= fewest:
                return thinned(large, MOST_GROUPS)
    return []


def plan(campaign: Campaign, ledger: Ledger, sets: int | None) -> Array:
    """Parameter sets all over the priors, each on up to three of the experiments."""
    region = Region.of_parameters(campaign)
    count = sets or 20 * (len(region.names) + 1)
    values = fill_box(
        campaign, region, count, np.empty((0, len(region.names))), generator(campaign.keys.seed, SCREENING)
    )
    settings = [setting for case in campaign.cases for setting in settings_of(campaign, case)]
    chosen = evenly(len(settings), _SCREENED_EXPERIMENTS)
    return write_down(
        campaign, ledger, [{**one, **settings[index]} for one in values for index in chosen], SCREENING, SCREENING
    )


def indices(
    campaign: Campaign, ledger: Ledger, found: list[Array], sobol: Iterable[tuple[str, tuple[Array, float]]]
) -> dict[str, Any]:
    names, outputs = campaign.space.parameters, dict[str, Any]()
    for output in campaign.outputs:
        if data := [pair for rows in found if len((pair := _data(campaign, ledger, rows, output))[0]) >= FEWEST]:
            columns = dict(zip(("hsic", "p_value"), hsic(data, generator(campaign.keys.seed, "hsic")), strict=True))
            outputs[output.name] = {"runs": sum(len(x) for x, _ in data), "parameters": _by_name(names, columns)}
    for name, (parts, explained) in sobol:
        if name in outputs and parts[2, 0] > 0:
            for parameter, row in _by_name(
                names, {"first_order": parts[0] / parts[2], "total": parts[1] / parts[2]}
            ).items():
                outputs[name]["parameters"][parameter] |= row
            outputs[name]["emulator_explains"] = explained
    scores = {name: max((one["parameters"][name]["hsic"] for one in outputs.values()), default=0) for name in names}
    rows = np.concatenate(found)
    is_rough = len(rows) < _PLENTY or not np.isin(ledger[PURPOSE][rows], _SPREAD).all()
    return {"ranking": sorted(names, key=lambda name: -scores[name]), "outputs": outputs, "rough": bool(is_rough)}


def _by_name(names: list[str], columns: dict[str, Array]) -> dict[str, dict[str, float]]:
    return {
        name: {key: float(np.clip(own[index], 0, 1)) for key, own in columns.items()}
        for index, name in enumerate(names)
    }


def _data(campaign: Campaign, ledger: Ledger, rows: Array, output: Output) -> tuple[Array, Array]:
    where = None if output.shape == "scalar" else campaign.grids.get(case_of(ledger.inputs(int(rows[0]))))
    where = where if where is None else thinned(where, 500)
    x, y = [], []
    for row, run in zip(rows[:1000].tolist(), ledger.outputs(rows[:1000]), strict=True):
        with suppress(RunFailure):
            if np.isfinite(curve := output.forward(at(run, output.name, campaign.coordinate, where))).all():
                x.append([ledger.inputs(row)[name] for name in campaign.space.parameters])
                y.append(curve)
    return np.array(x), np.array(y)
