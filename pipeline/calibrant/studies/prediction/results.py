"""What `predict` gives: a table of statistics, warnings about it, and the draws themselves."""

import logging
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from calibrant import spelling
from calibrant.arrays import Array, even_indices
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Output
from calibrant.studies.prediction.points import Block, Drawer, Points, Setting

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

_STATISTICS = ["mean", "sd", "q2.5", "q97.5"]

# An error dominates where it is over this share of the variance.
_DOMINANT_SHARE = 0.5

# An sd counts as no less than these shares of the curve's typical sd and of its largest value. A curve often starts
# from a known value, where any error would dominate.
_LEAST_SHARE_OF_SD = 0.1
_LEAST_SHARE_OF_VALUE = 1e-4


def statistics_table(problem: Problem, points: Points, draw: Drawer) -> pd.DataFrame:
    """Return a row for each point and output: the point, and the statistics of the draws there.

    It logs a warning for each output that an emulator's error dominates somewhere.
    """
    outputs = points.outputs
    point_count = sum(len(setting.rows) for setting in points.settings)
    statistics = np.empty((point_count, len(outputs), len(_STATISTICS)))
    for index, output in enumerate(outputs):
        warning = ""
        for setting in points.settings:
            of_blocks = []
            for block in setting.blocks(output, draw):
                block = block._replace(draws=block.draws[~np.isnan(block.draws[:, 0])])
                of_blocks.append(_statistics_of(block.draws))
                warning = warning or _warning(problem, setting, output, block)
            statistics[setting.rows, index] = np.vstack(of_blocks)
        if warning:
            log.warning("%s", warning)

    asked = pd.DataFrame({name: np.repeat(column, len(outputs)) for name, column in points.columns.items()})
    answers = pd.DataFrame(statistics.reshape(-1, len(_STATISTICS)), columns=_STATISTICS)
    answers.insert(0, "output", [output.name for output in outputs] * point_count)
    return pd.concat([asked, answers], axis=1)


def joint_draws(points: Points, draw: Drawer) -> "xr.Dataset":
    """Return each output on `draw` and `point`. A draw is left out if one of its runs failed."""
    import xarray as xr

    pieces = {}
    for output in points.outputs:
        for setting in points.settings:
            pieces[output.name, setting.place] = np.hstack([block.draws for block in setting.blocks(output, draw)])
    count = min(len(draws) for draws in pieces.values())

    point_count = sum(len(setting.rows) for setting in points.settings)
    joint = np.empty((len(points.outputs), count, point_count))
    for index, output in enumerate(points.outputs):
        for setting in points.settings:
            # An output with a discrepancy may have all its draws several times over.
            draws = pieces[output.name, setting.place][: len(setting.values) - setting.probe_count]
            joint[index][:, setting.rows] = draws[even_indices(len(draws), count)]

    joint = joint[:, ~np.isnan(joint).any(axis=(0, 2))]
    variables = {output.name: (("draw", "point"), draws) for output, draws in zip(points.outputs, joint, strict=True)}
    asked = {name: ("point", column) for name, column in points.columns.items()}
    return xr.Dataset(asked | variables, {"draw": np.arange(joint.shape[1]), "point": np.arange(point_count)})


def visible_variance(draws: Array) -> Array:
    """Return the variance of draws (draws, points), raised where it is too small beside the rest to matter."""
    variance = draws.var(axis=0)
    least = max(_LEAST_SHARE_OF_SD**2 * variance.mean(), (_LEAST_SHARE_OF_VALUE * np.abs(draws).max()) ** 2, 1e-300)
    return np.asarray(np.maximum(variance, least))


def _statistics_of(draws: Array) -> Array:
    """Return the mean, the sd, and the 2.5% and 97.5% quantiles of draws (draws, points), as (points, 4)."""
    low, high = np.percentile(draws, [2.5, 97.5], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0, ddof=1), low, high])


def _warning(problem: Problem, setting: Setting, output: Output, block: Block) -> str:
    """Return a message if the error of an emulator, or of interpolating its runs, dominates at some point."""
    dominant = _DOMINANT_SHARE * visible_variance(block.draws)
    if not np.any(block.emulator_variance + block.interpolation_variance > dominant):
        return ""

    cause = "is the emulator's error"
    if np.sum(block.interpolation_variance / dominant) > np.sum(block.emulator_variance / dominant):
        cause = f"comes from interpolating between the values of {problem.data.coordinate} that the runs were given"
    mend = "add runs there to the table"
    if problem.simulator.exists:
        mend = f"allow runs for these points with {spelling.option('budget')}, or raise that"
    return (
        f"{setting.place}: most of the uncertainty of '{output.name}' here {cause}. The interval allows for that. To "
        f"narrow it, {mend}."
    )
