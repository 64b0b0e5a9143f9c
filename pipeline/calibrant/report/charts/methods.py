"""What single methods, `validate` and `sensitivity` add."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from calibrant.arrays import Array
from calibrant.methods.conditional.result import COMPENSATED
from calibrant.report.charts.chart import BLUE, INK, ORANGE, PALE, RED, Chart, Panel, against, labelled, short
from calibrant.report.numbers import ROUGH


def surrogate(draws: xr.Dataset, summary: Mapping[str, Any]) -> Iterator[Chart]:
    panels = [
        Panel(
            partial(_both, draws["of_mean"].to_numpy()[:, index], draws["of_trajectories"].to_numpy()[:, index]),
            _label(summary, name),
            title=f"{share:.0%} of its variance is the surrogate's",
        )
        for index, (name, share) in enumerate(summary["emulator"]["variance_share"].items())
    ]
    caption = (
        "The posterior of the surrogate's trajectories in blue, and of its mean in orange. They agree once it is exact."
    )
    yield Chart("Mean against trajectories", caption, panels)


def conditional(swept: xr.Dataset, summary: Mapping[str, Any]) -> Iterator[Chart]:
    given, estimate, along, band = (swept[key].to_numpy() for key in ("given", "estimate", "along", "band"))
    details = summary["conditional"]
    panels = [
        Panel(
            partial(_function, along[i], band[i, :, j], given[:, i], estimate[:, j]),
            _label(summary, upstream),
            _label(summary, name),
        )
        for j, name in enumerate(details["interpolation_share"])
        for i, upstream in enumerate(details["upstream"])
    ]
    others = " The other upstream parameters follow as they do on average, so the points scatter." * (len(along) > 1)
    caption = f"The mean and 95% band given each upstream value, and the estimates at the upstream points.{others}"
    yield Chart("Calibrated against upstream parameters", caption, panels)
    caption = (
        "For each measured value, how often two upstream points' predictions of it agree. Where the calibration "
        "makes up for the upstream parameters, that is above the line on average."
    )
    draw = partial(_agreement, swept["compensation"].to_numpy())
    yield Chart("Compensation", caption, [Panel(draw, "measured value", "share that agree")])


def validation(found: Mapping[str, Any]) -> Iterator[Chart]:
    known = "true" if found["against"] == "truth" else "measured"
    panels = []
    for name, own in found["points"].items():
        value, mean, low, high = (np.array(own[key]) for key in ("value", "mean", "low", "high"))
        panels.append(Panel(partial(against, value, mean, low, high), f"{name}, {known}", "predicted"))
    yield Chart("Left-out experiments", "Each predicted from the others, red where the 95% interval misses.", panels)


def sensitivity(found: Mapping[str, Any]) -> Iterator[Chart]:
    panels = [
        Panel(partial(_indices, own["parameters"]), "index", title=name) for name, own in found["outputs"].items()
    ]
    caption = "Over the priors: HSIC in blue and, where there is an emulator, the total Sobol index in orange."
    yield Chart("Influence of the parameters", caption + f" {ROUGH}" * found["rough"], panels)


def _label(summary: Mapping[str, Any], name: str) -> str:
    return labelled(name, summary["parameters"][name].get("unit"))


def _both(of_mean: Array, of_trajectories: Array, axes: Axes) -> None:
    edges = np.histogram_bin_edges(np.append(of_mean, of_trajectories), 30)
    axes.stairs(*np.histogram(of_trajectories, edges, density=True), fill=True, color=BLUE, alpha=0.8)
    axes.stairs(*np.histogram(of_mean, edges, density=True), color=ORANGE, linewidth=1.5)
    axes.set_yticks([])


def _function(along: Array, band: Array, given: Array, estimate: Array, axes: Axes) -> None:
    axes.fill_between(along, band[:, 2], band[:, 3], color=PALE, linewidth=0)
    axes.plot(along, band[:, 0], color=BLUE)
    axes.plot(given, estimate, ".", color=INK, markersize=4)


def _agreement(shares: Array, axes: Axes) -> None:
    axes.plot(np.arange(len(shares)) + 1, shares, ".", color=BLUE)
    axes.axhline(COMPENSATED, color=RED, linewidth=0.8)
    axes.set_ylim(0, 1.05)


def _indices(parameters: Mapping[str, Mapping[str, float]], axes: Axes) -> None:
    names = sorted(parameters, key=lambda name: parameters[name]["hsic"])[-10:]
    for key, colour, aside in (("hsic", BLUE, 0.2), ("total", ORANGE, -0.2)):
        axes.barh(np.arange(len(names)) + aside, [parameters[name].get(key, 0) for name in names], 0.4, color=colour)
    axes.set_yticks(np.arange(len(names)), [short(name, 10) for name in names])
