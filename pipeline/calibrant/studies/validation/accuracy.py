"""How well predictions meet values that they have not seen (eq. 20–23 of Defaux et al.)."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import describe
from calibrant.errors import InputError
from calibrant.imports.run import names_of
from calibrant.store.records import Record
from calibrant.studies.prediction.points import Points
from calibrant.tables.reading import read_table


def score(draws: Array, values: Array) -> Record:
    """For each value: its prediction, the level of the least interval about that which holds it, and the 95% one."""
    draws = draws[np.isfinite(draws).all(axis=1)]
    mean, (low, high) = draws.mean(axis=0), np.percentile(draws, [2.5, 97.5], axis=0)
    level = np.mean(np.abs(draws - mean) <= np.abs(values - mean), axis=0)
    return {"value": values, "mean": mean, "low": low, "high": high, "level": level}


def summarised(scores: Sequence[Mapping[str, Array]]) -> dict[str, Any]:
    """A value of 0 has no relative error, and is left out of that alone."""
    value, mean, low, high, level = (
        np.concatenate([one[key] for one in scores]) for key in ("value", "mean", "low", "high", "level")
    )
    relative = (mean - value)[value != 0] / value[value != 0]
    return {
        "rmsre": float(np.sqrt(np.mean(relative**2))) if relative.size else None,
        "level_q90": float(np.quantile(level, 0.9)),
        "coverage": float(np.mean((low <= value) & (value <= high))),
        "rmse": float(np.sqrt(np.mean((mean - value) ** 2))),
        "points": len(value),
    }


def read_truth(campaign: Campaign, path: Path) -> tuple[Points, list[int], dict[str, Array]]:
    """Its points, the experiment that each of their settings belongs to, and each output's column."""
    points = Points.read(campaign, path, may_hold_parameters=True)
    names = {output.name: names_of(campaign, output) for output in campaign.outputs}
    table = read_table(path, [*points.columns, *(name for own in names.values() for name in own)])
    columns = {name: table.numbers(one) for name, own in names.items() if (one := next(filter(table.has, own), None))}
    if not columns:
        raise InputError(f"{path}: it has no column of an output. Name them {', '.join(names)}.")
    experiments = []
    for setting in points.settings:
        found = [index for index, one in enumerate(campaign.experiments) if _is_same(one.controls, setting.controls)]
        if not found:
            raise InputError(
                f"{setting.place}: no experiment has {describe(setting.controls)}. Give true values of the experiments."
            )
        setting.controls.update(campaign.experiments[found[0]].controls)
        experiments.append(found[0])
    return points, experiments, columns


def _is_same(known: Mapping[str, float | str], given: Mapping[str, float | str]) -> bool:
    return all(
        one == given[name] if isinstance(one, str) else np.isclose(one, given[name], 1e-6, 0)
        for name, one in known.items()
    )
