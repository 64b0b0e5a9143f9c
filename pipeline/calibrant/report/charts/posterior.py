"""The posterior: beside the prior, in pairs, and along the chains."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from calibrant.arrays import Array, evenly
from calibrant.report.charts.chart import BLUE, GREY, ORANGE, RED, Chart, Panel, labelled

_PAIRS = 9


def charts(posterior: xr.Dataset, prior: xr.Dataset | None) -> Iterator[Chart]:
    yield marginals(posterior, prior)
    draws = {labelled(str(name), own.attrs.get("unit")): own.to_numpy() for name, own in posterior.items()}
    if len(draws) > 1:
        yield _pairs(draws)
    traces = [Panel(partial(_trace, own), "draw", label) for label, own in draws.items()]
    yield Chart("Traces", "Four of the chains. They should overlap, and show no drift.", traces)


def marginals(posterior: xr.Dataset, prior: xr.Dataset | None) -> Chart:
    panels = []
    for name, own in posterior.items():
        draws = own.to_numpy().ravel()
        before = prior[name].to_numpy().ravel() if prior is not None and name in prior else None
        title = "" if before is None else f"{_width(draws) / _width(before):.2g} times the prior's width"
        panels.append(Panel(partial(histogram, draws, before), labelled(str(name), own.attrs.get("unit")), title=title))
    caption = "The posterior in blue, and the prior's density in orange. Widths are of 95% intervals."
    return Chart("Prior and posterior", caption, panels)


def histogram(draws: Array, prior: Array | None, axes: Axes) -> None:
    low, high = np.quantile(draws, [0.001, 0.998])
    heights, bins = np.histogram(draws, 40, (low, high), density=True)
    axes.stairs(heights, bins, fill=True, color=BLUE, alpha=0.8)
    if prior is not None and len(edges := np.unique(np.quantile(prior, np.linspace(0, 1, 13)))) == 13:
        density = 1 / 12 / np.diff(edges)
        axes.plot([edges[0], *(edges[1:] + edges[:-1]) / 2, edges[-1]], np.pad(density, 1, "edge"), color=ORANGE)
        axes.set_xlim(low - 0.25 * (high - low), high + 0.25 * (high - low))
        axes.set_ylim(0, 1.3 * heights.max())
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _width(draws: Array) -> float:
    return float(np.ptp(np.quantile(draws, [0.025, 0.975]))) or np.nan


def _pairs(draws: dict[str, Array]) -> Chart:
    labels, rows = list(draws), np.array([own.ravel() for own in draws.values()])
    correlation, shown = np.nan_to_num(np.corrcoef(rows)), rows[:, evenly(rows.shape[1], 500)]
    pairs = sorted(zip(*np.triu_indices(len(labels), 1), strict=True), key=lambda pair: -abs(correlation[pair]))
    panels = [
        Panel(partial(_cloud, shown[i], shown[j]), labels[i], labels[j], f"correlation {correlation[i, j]:z.2f}")
        for i, j in pairs[:_PAIRS]
    ]
    which = f"The {_PAIRS} most correlated of {len(pairs)} pairs. " * (len(pairs) > _PAIRS)
    return Chart("Pairs", f"{which}A narrow ridge means that two quantities trade against each other.", panels)


def _cloud(x: Array, y: Array, axes: Axes) -> None:
    axes.plot(x, y, ".", color=BLUE, markersize=4, alpha=0.45, markeredgewidth=0)


def _trace(draws: Array, axes: Axes) -> None:
    steps = evenly(draws.shape[1], 200)
    for chain, colour in zip(evenly(len(draws), 4), (BLUE, ORANGE, GREY, RED), strict=False):
        axes.plot(steps, draws[chain, steps], color=colour, linewidth=0.6, alpha=0.7)
