"""The charts of the groups that single methods add to the store."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from calibrant.arrays import Array
from calibrant.checks.compensation import LEAST_AGREEMENT
from calibrant.report.charts.chart import BLUE, INK, ORANGE, PALE, RED, Chart, Panel, labelled


def surrogate(draws: xr.Dataset, summary: Mapping[str, Any]) -> Iterator[Chart]:
    """Yield the chart that shows, for each parameter, how much the surrogate's own error widens its posterior."""
    of_mean = draws["of_mean"].to_numpy()
    of_trajectories = draws["of_trajectories"].to_numpy()
    panels = []
    for index, (name, share) in enumerate(summary["emulator"]["variance_share"].items()):
        draw = partial(_draw_both_posteriors, of_mean[:, index], of_trajectories[:, index])
        panels.append(Panel(draw, _label(summary, name), title=f"{share:.0%} of its variance is the surrogate's"))
    caption = (
        "The posterior of the surrogate's trajectories in blue, and of its mean in orange. They agree once it is exact."
    )
    yield Chart("trajectories", "Mean against trajectories", caption, panels)


def conditional(group: xr.Dataset, summary: Mapping[str, Any]) -> Iterator[Chart]:
    """Yield the chart of each calibrated parameter against each upstream one, and that of their compensation."""
    upstream_values = group["given"].to_numpy()  # (upstream points, upstream parameters)
    estimates = group["estimate"].to_numpy()  # (upstream points, calibrated parameters)
    grids = group["along"].to_numpy()  # (upstream parameters, grid)
    bands = group["band"].to_numpy()  # (upstream parameters, grid, calibrated parameters, statistics)
    upstream_names = summary["conditional"]["upstream"]
    calibrated_names = list(summary["conditional"]["interpolation_share"])

    panels = []
    for calibrated, calibrated_name in enumerate(calibrated_names):
        for upstream, upstream_name in enumerate(upstream_names):
            band = bands[upstream, :, calibrated]
            draw = partial(
                _draw_function, grids[upstream], band, upstream_values[:, upstream], estimates[:, calibrated]
            )
            panels.append(Panel(draw, _label(summary, upstream_name), _label(summary, calibrated_name)))
    caption = "The mean and 95% band given each upstream value, and the estimates at the upstream points."
    if len(upstream_names) > 1:
        caption += " The other upstream parameters follow as they do on average, so the points scatter."
    yield Chart("upstream", "Calibrated against upstream parameters", caption, panels)

    caption = (
        "For each measured value, how often two upstream points' predictions of it agree. Where the calibration "
        "makes up for the upstream parameters, that is above the line on average."
    )
    draw = partial(_draw_agreement, group["compensation"].to_numpy())
    yield Chart("compensation", "Compensation", caption, [Panel(draw, "measured value", "share that agree")])


SECTIONS = {"surrogate": ("The likelihood's surrogate", surrogate), "conditional": ("Upstream parameters", conditional)}
"""By the name of a group in the store: the title of its section of the report, and the function that charts it."""


def _label(summary: Mapping[str, Any], name: str) -> str:
    return labelled(name, summary["parameters"][name].get("unit"))


def _draw_both_posteriors(of_mean: Array, of_trajectories: Array, axes: Axes) -> None:
    """Draw two histograms of one parameter on the same bins."""
    edges = np.histogram_bin_edges(np.append(of_mean, of_trajectories), 30)
    axes.stairs(*np.histogram(of_trajectories, edges, density=True), fill=True, color=BLUE, alpha=0.8)
    axes.stairs(*np.histogram(of_mean, edges, density=True), color=ORANGE, linewidth=1.5)
    axes.set_yticks([])


def _draw_function(grid: Array, band: Array, upstream_values: Array, estimates: Array, axes: Axes) -> None:
    """Draw a calibrated parameter's band over a grid of one upstream parameter, and its estimates as dots."""
    mean, _sd, low, high = band.T
    axes.fill_between(grid, low, high, color=PALE, linewidth=0)
    axes.plot(grid, mean, color=BLUE)
    axes.plot(upstream_values, estimates, ".", color=INK, markersize=4)


def _draw_agreement(shares: Array, axes: Axes) -> None:
    """Draw each measured value's share of agreeing predictions, with the line that their mean should be above."""
    axes.plot(np.arange(len(shares)) + 1, shares, ".", color=BLUE)
    axes.axhline(LEAST_AGREEMENT, color=RED, linewidth=0.8)
    axes.set_ylim(0, 1.05)
