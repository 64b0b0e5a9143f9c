"""The charts of what `validate` and `sensitivity` have left in the store."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from calibrant.report.charts.chart import BLUE, ORANGE, Chart, Panel, draw_against_known, short
from calibrant.report.numbers import ROUGH

_MOST_PARAMETERS = 10
"""More bars would not fit a panel."""


def validation(scores: Mapping[str, Any]) -> Chart:
    """Return a chart of each output's predictions for left-out experiments against its measured or true values."""
    known = "true" if scores["against"] == "truth" else "measured"
    panels = []
    for name, points in scores["points"].items():
        value, mean, low, high = np.array([points["value"], points["mean"], points["low"], points["high"]])
        panels.append(Panel(partial(draw_against_known, value, mean, low, high), f"{name}, {known}", "predicted"))
    return Chart(
        "validation",
        "Left-out experiments",
        "Each predicted from the others, red where the 95% interval misses.",
        panels,
    )


def sensitivity(study: Mapping[str, Any]) -> Chart:
    """Return a chart of the parameters' influence on each output."""
    panels = []
    for name, indices in study["outputs"].items():
        panels.append(Panel(partial(_draw_indices, indices["parameters"]), "index", title=name))
    caption = "Over the priors: HSIC in blue and, where there is an emulator, the total Sobol index in orange."
    if study["rough"]:
        caption += f" {ROUGH}"
    return Chart("sensitivity", "Influence of the parameters", caption, panels)


def _draw_indices(parameters: Mapping[str, Mapping[str, float]], axes: Axes) -> None:
    """Draw a pair of bars for each of the most influential parameters, with the strongest on top."""
    names = sorted(parameters, key=lambda name: parameters[name]["hsic"])[-_MOST_PARAMETERS:]
    positions = np.arange(len(names))
    hsic = [parameters[name]["hsic"] for name in names]
    total_sobol = [parameters[name].get("total", 0) for name in names]
    axes.barh(positions + 0.2, hsic, height=0.4, color=BLUE)
    axes.barh(positions - 0.2, total_sobol, height=0.4, color=ORANGE)
    axes.set_yticks(positions, [short(name, longest=10) for name in names])
