"""Each specimen's value beside its population."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from calibrant.report.charts.chart import BLUE, ORANGE, Chart, Panel, labelled, short

# More specimens than this have no room for their labels, and are shown in the order of their medians.
_MOST_LABELLED = 16


def chart(posterior: xr.Dataset, summary: Mapping[str, Any]) -> Chart:
    """Return one chart, with a panel for each parameter that has specimens."""
    panels = []
    for name, population in summary["specimens"].items():
        label = labelled(name, posterior[name].attrs.get("unit"))
        panels.append(Panel(partial(_draw_intervals, posterior[name], population), population["per"], label))
    caption = "Each specimen's median and 95% interval in blue. Those of a new one from the same population in orange."
    return Chart("specimens", "Specimens", caption, panels)


def _draw_intervals(draws: xr.DataArray, population: Mapping[str, Any], axes: Axes) -> None:
    low, median, high = np.percentile(draws.to_numpy(), [2.5, 50, 97.5], axis=(0, 1))
    places = np.arange(len(median))
    if len(places) > _MOST_LABELLED:
        places = np.argsort(np.argsort(median))
        axes.set_xticks([])
    else:
        labels = [short(label, longest=6) for label in population["labels"]]
        axes.set_xticks(places, labels, rotation=90 if max(map(len, labels)) > 2 else 0, fontsize=6.5)

    new = population["new"]
    axes.axhspan(new["q2.5"], new["q97.5"], color=ORANGE, alpha=0.15, linewidth=0)
    axes.axhline(new["q50"], color=ORANGE, linewidth=0.8)
    axes.vlines(places, low, high, color=BLUE, linewidth=0.9)
    axes.plot(places, median, ".", color=BLUE, markersize=4)
