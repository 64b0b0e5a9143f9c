"""The charts of what `answer`, `predict`, `validate` and `sensitivity` have left in the store."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from calibrant.arrays import even_indices
from calibrant.report.charts.chart import (
    BLUE,
    ORANGE,
    PALE,
    RED,
    Chart,
    Panel,
    conditions,
    draw_against_known,
    labelled,
    short,
)
from calibrant.report.numbers import ROUGH, ranking_sentences

_FEWEST_POINTS = 4
_MOST_POINTS = 300

_MOST_PARAMETERS = 10
"""More bars would not fit a panel."""


def answers(by_name: Mapping[str, Any]) -> Chart:
    """Return a chart of each question's distribution."""
    panels = []
    for name, answer in by_name.items():
        at = conditions(answer["at"], {})
        panels.append(Panel(partial(_draw_answer, answer), labelled(name, answer["unit"]), "density", at))
    return Chart("questions", "Distributions", "Any limit is the dashed line, and what passes it is red.", panels)


def predictions(
    table: pd.DataFrame, asked: list[str], coordinates: list[str], units: Mapping[str, str]
) -> Chart | None:
    """Return a chart of predictions along the coordinate, or else a control; or None if neither has enough values."""
    counts = {name: table[name].nunique() for name in asked if pd.api.types.is_numeric_dtype(table[name])}
    long_enough = [name for name, count in counts.items() if count >= _FEWEST_POINTS]
    if not long_enough:
        return None
    along = max(long_enough, key=lambda name: (name in coordinates, counts[name]))
    others = [name for name in asked if name != along]

    panels = []
    for (*setting, output), rows in table.groupby([*others, "output"], sort=False):
        title = conditions(dict(zip(others, setting, strict=True)), units)
        labels = (labelled(along, units.get(along)), labelled(str(output), units.get(str(output))))
        panels.append(Panel(partial(_draw_prediction, rows.sort_values(along), along), *labels, title))
    if len(table) < _FEWEST_POINTS * len(panels):
        return None
    return Chart("predictions", "At the points last asked for", "The real system's mean and 95% band.", panels)


def validation(scores: Mapping[str, Any], units: Mapping[str, str]) -> Chart:
    """Return a chart of each output's predictions for left-out experiments against its measured or true values."""
    known = "true" if scores["against"] == "truth" else "measured"
    panels = []
    for name, points in scores["points"].items():
        value, mean, low, high = np.array([points["value"], points["mean"], points["low"], points["high"]])
        labels = (labelled(f"{name}, {known}", units.get(name)), labelled("predicted", units.get(name)))
        panels.append(Panel(partial(draw_against_known, value, mean, low, high), *labels))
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
        panels.append(Panel(partial(_draw_indices, indices), "index, from 0 to 1", title=name))
    caption = "Over the priors: HSIC in blue and, where there is an emulator, the total Sobol index in orange."
    caption += f" {ranking_sentences(study)}"
    if study["rough"]:
        caption += f" {ROUGH}"
    return Chart("sensitivity", "Influence of the parameters", caption, panels)


def _draw_answer(answer: Mapping[str, Any], axes: Axes) -> None:
    counts, edges = (np.array(answer["histogram"][key]) for key in ("counts", "edges"))
    axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.8)
    axes.set_yticks([])
    for key, side in (("above", 1), ("below", -1)):
        if key in answer:
            middles = (edges[1:] + edges[:-1]) / 2
            axes.stairs(counts * (side * (middles - answer[key]) > 0), edges, fill=True, color=RED)
            axes.axvline(answer[key], color=RED, linestyle="--", linewidth=1)


def _draw_prediction(rows: pd.DataFrame, along: str, axes: Axes) -> None:
    rows = rows.iloc[even_indices(len(rows), _MOST_POINTS)]
    axes.fill_between(rows[along], rows["q2.5"], rows["q97.5"], color=PALE, linewidth=0)
    axes.plot(rows[along], rows["mean"], color=BLUE, linewidth=1)


def _draw_indices(indices: Mapping[str, Any], axes: Axes) -> None:
    """Draw a pair of bars for each of the most influential parameters, with the strongest on top."""
    parameters = indices["parameters"]
    names = list(dict.fromkeys([*indices.get("ranking", []), *parameters]))[:_MOST_PARAMETERS][::-1]
    positions = np.arange(len(names))
    hsic = [parameters[name]["hsic"] for name in names]
    total_sobol = [parameters[name].get("total", 0) for name in names]
    axes.barh(positions + 0.2, hsic, height=0.4, color=BLUE)
    axes.barh(positions - 0.2, total_sobol, height=0.4, color=ORANGE)
    axes.set_yticks(positions, [short(name, longest=10) for name in names])
