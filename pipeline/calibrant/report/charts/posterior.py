"""The posterior: beside the prior, in pairs, and along the chains."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from calibrant.arrays import Array, even_indices
from calibrant.report.charts.chart import BLUE, GREY, ORANGE, RED, Chart, Panel, labelled

# Limits on what is drawn, which keep the page small however large the campaign is.
_MOST_PAIRS = 9
_MOST_POINTS_IN_A_PAIR = 500
_MOST_STEPS_IN_A_TRACE = 200

_PRIOR_BINS = 12
"""Where a prior's density must be estimated from its draws, that is in so many bins of equal weight."""


def charts(posterior: xr.Dataset, prior: xr.Dataset | None, densities: xr.Dataset | None) -> Iterator[Chart]:
    """Yield the charts of each quantity's distribution, of the most correlated pairs, and of the chains."""
    yield marginals(posterior, prior, densities)
    draws_by_label = {_label(variable): variable.to_numpy() for variable in posterior.values()}
    if len(draws_by_label) > 1:
        yield _pairs(draws_by_label)
    traces = [Panel(partial(_draw_trace, draws), "draw", label) for label, draws in draws_by_label.items()]
    yield Chart("traces", "Traces", "Four of the chains. They should overlap, and show no drift.", traces)


def marginals(posterior: xr.Dataset, prior: xr.Dataset | None, densities: xr.Dataset | None = None) -> Chart:
    """Return a chart of each quantity's posterior, beside its prior where the store has draws of that."""
    panels = []
    for name, variable in posterior.items():
        draws = variable.to_numpy().ravel()
        density = None
        title = ""
        if prior is not None and name in prior:
            prior_draws = prior[name].to_numpy().ravel()
            title = f"{_width(draws) / _width(prior_draws):.2g} times the prior's width"
            density = densities[name].to_numpy() if densities and name in densities else _density_of(prior_draws)
        panels.append(Panel(partial(_draw_histogram, draws, density), _label(variable), title=title))
    caption = "The posterior in blue, and the prior's density in orange. Widths are of 95% intervals."
    return Chart("posterior", "Prior and posterior", caption, panels)


def _pairs(draws_by_label: dict[str, Array]) -> Chart:
    """Return a chart of the draws of the most correlated pairs of quantities against each other."""
    labels = list(draws_by_label)
    draws = np.array([chains.ravel() for chains in draws_by_label.values()])
    correlations = np.nan_to_num(np.corrcoef(draws))
    shown = draws[:, even_indices(draws.shape[1], _MOST_POINTS_IN_A_PAIR)]
    pairs = sorted(combinations(range(len(labels)), 2), key=lambda pair: -abs(correlations[pair]))

    panels = []
    for first, second in pairs[:_MOST_PAIRS]:
        draw = partial(_draw_cloud, shown[first], shown[second])
        panels.append(Panel(draw, labels[first], labels[second], f"correlation {correlations[first, second]:z.2f}"))
    caption = "A narrow ridge means that two quantities trade against each other."
    if len(pairs) > _MOST_PAIRS:
        caption = f"The {_MOST_PAIRS} most correlated of {len(pairs)} pairs. {caption}"
    return Chart("pairs", "Pairs", caption, panels)


def _label(variable: xr.DataArray) -> str:
    return labelled(str(variable.name), variable.attrs.get("unit"))


def _width(draws: Array) -> float:
    """Return the length of the draws' central 95% interval, or NaN for a length of 0, so that it can divide."""
    low, high = np.quantile(draws, [0.025, 0.975])
    return float(high - low) if high > low else np.nan


def _density_of(prior_draws: Array) -> Array | None:
    """Return rows of values and of densities from a prior's draws, for one that constraints leave no formula."""
    edges = np.quantile(prior_draws, np.linspace(0, 1, _PRIOR_BINS + 1))
    if len(np.unique(edges)) < len(edges):  # A bin without width has no density.
        return None
    middles = (edges[1:] + edges[:-1]) / 2
    return np.array([[edges[0], *middles, edges[-1]], np.pad(1 / _PRIOR_BINS / np.diff(edges), 1, "edge")])


def _draw_histogram(draws: Array, prior_density: Array | None, axes: Axes) -> None:
    """Draw a posterior's histogram without its far tails, and a line for the prior's density over the same range."""
    low, high = np.quantile(draws, [0.001, 0.998])
    heights, bins = np.histogram(draws, 40, (low, high), density=True)
    axes.stairs(heights, bins, fill=True, color=BLUE, alpha=0.8)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    if prior_density is None:
        return

    axes.plot(*prior_density, color=ORANGE)
    margin = 0.25 * (high - low)
    axes.set_xlim(low - margin, high + margin)
    axes.set_ylim(0, 1.3 * heights.max())


def _draw_cloud(x: Array, y: Array, axes: Axes) -> None:
    axes.plot(x, y, ".", color=BLUE, markersize=4, alpha=0.45, markeredgewidth=0)


def _draw_trace(draws: Array, axes: Axes) -> None:
    """Draw four of the chains in an array of (chain, draw), each in its own colour."""
    colours = (BLUE, ORANGE, GREY, RED)
    steps = even_indices(draws.shape[1], _MOST_STEPS_IN_A_TRACE)
    for chain, colour in zip(even_indices(len(draws), len(colours)), colours, strict=False):
        axes.plot(steps, draws[chain, steps], color=colour, linewidth=0.6, alpha=0.7)
