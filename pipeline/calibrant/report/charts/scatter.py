"""A stochastic simulator's scatter, beside the measurements' noise and the emulator's error."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from calibrant.report.charts.chart import BLUE, GREY, ORANGE, Chart, Panel

_COLOURS = {"scatter": ORANGE, "noise": GREY, "emulator": BLUE}
_MEANINGS = {
    "numerical": "The real system is taken to be the mean over seeds, so only the emulator's error counts.",
    "physical": "Each experiment is taken to scatter as a run does, so the scatter counts as the noise does.",
}


def chart(group: xr.Dataset, summary: Mapping[str, Any]) -> Chart:
    """Return the chart of the three sds along each output's curve; or as bars, for a scalar."""
    panels = []
    for name, table in group.to_dataframe().groupby("output", sort=False):
        sizes = summary["scatter"]["outputs"][name]
        title = f"scatter: {sizes['scatter'] / sizes['noise']:.2g} × the noise"
        if len(table) == 1:
            panels.append(Panel(partial(_draw_bars, table), "", f"sd of {name}", title))
        else:
            panels.append(Panel(partial(_draw_curves, table), "coordinate", f"sd of {name}", title))
    caption = (
        "Near the posterior: the scatter of one run in orange, the measurements' noise in grey, and the emulator's "
        f"error in blue. {_MEANINGS[summary['scatter']['meaning']]}"
    )
    return Chart("scatter", "Scatter, noise and emulator error", caption, panels)


def _draw_curves(table: pd.DataFrame, axes: Axes) -> None:
    for column, colour in _COLOURS.items():
        axes.plot(table["coordinate"], table[column], color=colour)
    axes.set_ylim(bottom=0)


def _draw_bars(table: pd.DataFrame, axes: Axes) -> None:
    labels = list(_COLOURS)
    axes.bar(range(len(labels)), table[labels].to_numpy()[0], color=list(_COLOURS.values()))
    axes.set_xticks(range(len(labels)), labels)
