"""How well predictions meet values that they have not seen (eq. 20–23 of Defaux et al.).

The *points* are the rows of a table of true values, and a *setting* holds those that share their controls.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.run import names_in_file
from calibrant.io.tables.form import taking_no_keys
from calibrant.model.data.measurements import describe_inputs
from calibrant.store.records import Record
from calibrant.studies.prediction.points import Points, Setting, open_points

# A table of true values may give the controls with fewer digits than the measurements do.
_CONTROLS_RELATIVE_TOLERANCE = 1e-6


def score(draws: Array, values: Array) -> Record:
    """Compare predicted draws (draws, values) with the values that they predict. Rows that are not finite are left out.

    For each "value" the record has the draws' "mean" and "sd", the "low" and "high" ends of their 95% interval, and a
    "level": the probability of the least interval about the mean that holds the value. Draws at its very ends, as
    counts often are, count half.
    """
    draws = draws[np.isfinite(draws).all(axis=1)]
    mean = draws.mean(axis=0)
    low, high = np.percentile(draws, [2.5, 97.5], axis=0)
    is_nearer = np.abs(draws - mean) < np.abs(values - mean)
    is_tie = np.abs(draws - mean) == np.abs(values - mean)
    level = is_nearer.mean(axis=0) + is_tie.mean(axis=0) / 2
    return {"value": values, "mean": mean, "sd": draws.std(axis=0), "low": low, "high": high, "level": level}


def summarised(scores: Sequence[Mapping[str, Array]]) -> dict[str, Any]:
    """Pool several records of `score` into one output's figures, which docs/checking.md explains.

    A value of 0 has no relative error, and is left out of that figure alone.
    """

    def pooled(key: str) -> Array:
        return np.concatenate([record[key] for record in scores])

    values = pooled("value")
    errors = pooled("mean") - values
    is_nonzero = values != 0
    relative_errors = errors[is_nonzero] / values[is_nonzero]
    is_covered = (pooled("low") <= values) & (values <= pooled("high"))
    with np.errstate(all="ignore"):
        log_density = float(np.mean(-0.5 * (errors / pooled("sd")) ** 2 - np.log(np.sqrt(2 * np.pi) * pooled("sd"))))
    return {
        "log_density": log_density if np.isfinite(log_density) else None,
        "rmsre": float(np.sqrt(np.mean(relative_errors**2))) if relative_errors.size else None,
        "level_q90": float(np.quantile(pooled("level"), 0.9)),
        "coverage": float(np.mean(is_covered)),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "points": len(values),
    }


def read_truth(campaign: Campaign, path: Path) -> tuple[Points, list[int], dict[str, Array]]:
    """Read a table of the outputs' true values in the campaign's experiments.

    Returns three things: the controls and coordinates of its rows, grouped by their setting of the controls; the index
    of the experiment that has each such setting; and the column of each output in the table. Columns of parameters,
    which a table made by simulation often has, are ignored.
    """
    points = Points.read(campaign, path, ignore_parameters=True)
    with taking_no_keys():
        columns = _output_columns(campaign, path, points)

    experiments = []
    for setting in points.settings:
        experiment = _experiment_of(campaign, setting)
        # Predict at the experiment's exact controls, which the table may have rounded.
        setting.controls.update(campaign.data.experiments[experiment].controls)
        experiments.append(experiment)
    return points, experiments, columns


def _output_columns(campaign: Campaign, path: Path, points: Points) -> dict[str, Array]:
    """Return the table's column of each output that it has, under the output's name or that of its measured column."""
    headings_by_output = {output.name: names_in_file(campaign, output) for output in campaign.data.outputs}
    output_headings = [heading for headings in headings_by_output.values() for heading in headings]
    table = open_points(campaign, path, [*points.columns, *output_headings])

    columns = {}
    for name, headings in headings_by_output.items():
        for heading in headings:
            if table.has(heading):
                columns[name] = table.in_unit(heading, table.numbers(heading), campaign.units.get(name))
                break
    if not columns:
        raise InputError(f"{path}: it has no column of an output. Name them {', '.join(headings_by_output)}.")
    return columns


def _experiment_of(campaign: Campaign, setting: Setting) -> int:
    """Return the index of the first experiment with a setting's controls and specimens, or raise `InputError`."""
    for index, experiment in enumerate(campaign.data.experiments):
        labels = campaign.prior.specimens.labels_of(index)
        if not setting.labels.items() <= labels.items():
            continue
        if all(_is_same(value, setting.controls[name]) for name, value in experiment.controls.items()):
            return index
    message = f"no experiment has {describe_inputs(setting.controls)}. Give true values of the experiments."
    raise InputError(f"{setting.place}: {message}")


def _is_same(of_experiment: float | str, of_table: float | str) -> bool:
    """Return whether two values of a control agree: exactly for text, and but for rounding for numbers."""
    if isinstance(of_experiment, str):
        return of_experiment == of_table
    return bool(np.isclose(of_experiment, of_table, rtol=_CONTROLS_RELATIVE_TOLERANCE, atol=0))
