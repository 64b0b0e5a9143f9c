"""The measurements against their predictions: bands, residuals, and any discrepancy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D

from calibrant.arrays import Array, even_indices
from calibrant.io.tables.dates import datetimes_at
from calibrant.report.charts.chart import (
    BLUE,
    GREY,
    INK,
    MOST_PANELS,
    NORMAL_95,
    PALE,
    PALETTE,
    Chart,
    Panel,
    conditions,
    labelled,
    short,
)

# Limits on what is drawn, which keep the page small however large the campaign is.
_MOST_CURVES_OF_A_SOLE_OUTPUT = 12
_MOST_CURVES_OF_EACH_OUTPUT = 3
_MOST_DRAWS = 400
_MOST_POINTS_IN_A_BAND = 300
_MOST_RESIDUALS = 800
_MOST_BANDS_IN_A_PANEL = 12

_LEAST_SD_OF_A_COUNT = 0.5


@dataclass(frozen=True)
class _Output:
    """One output's measured values and their predictions. Each array runs along those values."""

    name: str
    unit: str
    measured: Array
    experiment: Array
    x: Array
    """Where each value is drawn: its coordinate; for a scalar, the one control that varies, or else a number."""
    x_label: str
    is_curve: bool
    series: Array
    """Values with the same number here form one band: a leg of a path, or a field along `x` alone."""
    predicted: Array
    """Draws of the posterior predictive, noise included: (draws, values)."""
    censored: Array
    """1 where the true value lies above the measured one, −1 where it lies below, and else 0."""

    @cached_property
    def residuals(self) -> Array:
        """The measured values less the predictions' medians, in sds of the prediction on that side of its median."""
        one_sd_below, median, one_sd_above = np.nanpercentile(self.predicted, [15.9, 50, 84.1], axis=0)
        sd = np.where(self.measured > median, one_sd_above - median, median - one_sd_below)
        if (self.predicted == np.round(self.predicted)).all():  # Most draws of a small count may be the same.
            sd = np.maximum(sd, _LEAST_SD_OF_A_COUNT)
        return np.asarray((self.measured - median) / sd)

    def panel_contents(self, most: int) -> Iterator[tuple[int | None, Array]]:
        """Yield each panel's experiment and the indices of its values, from left to right.

        A scalar has one panel for all experiments. Of more than `most` curves, the worst fit is shown, and an even
        spread of the others.
        """
        if not self.is_curve:
            yield None, np.argsort(self.x)
            return

        experiments, position = np.unique(self.experiment, return_inverse=True)
        misses = np.where(self.censored * self.residuals < 0, 0, np.nan_to_num(self.residuals))
        mean_squares = np.bincount(position, misses**2) / np.bincount(position)
        worst = mean_squares.argmax()
        others = np.delete(experiments, worst)
        for experiment in sorted([experiments[worst], *others[even_indices(len(others), most - 1)]]):
            points = np.flatnonzero(self.experiment == experiment)
            yield int(experiment), points[np.argsort(self.x[points])]


def charts(
    observed: xr.Dataset, predictive: xr.Dataset, constants: xr.Dataset, discrepancy: xr.Dataset | None
) -> Iterator[Chart]:
    """Yield the charts of the predictions, of the residuals and of any discrepancy, from the store's groups."""
    dimensions = sorted(observed.dims, key=str)
    outputs = [_read_output(str(dimension), observed, predictive, constants) for dimension in dimensions]
    experiment_names = constants["experiment_name"].to_numpy()
    titles = _titles(constants)

    limit = _MOST_CURVES_OF_A_SOLE_OUTPUT if len(outputs) == 1 else _MOST_CURVES_OF_EACH_OUTPUT
    most_curves = int(np.clip(MOST_PANELS // len(outputs), 1, limit))
    note = ""
    if any(output.is_curve and len(np.unique(output.experiment)) > most_curves for output in outputs):
        note = f" Of each output's curves {most_curves} are shown, its worst fit among them."

    def band_panels(output: _Output, draws: Array, measured: Array | None, y_label: str) -> Iterator[Panel]:
        for experiment, points in output.panel_contents(most_curves):
            title = "" if experiment is None else titles[experiment]
            yield Panel(partial(_draw_band, output, draws, measured, points), output.x_label, y_label, title)

    panels: list[Panel] = []
    for output in outputs:
        panels += band_panels(output, output.predicted, output.measured, labelled(output.name, output.unit))
    caption = f"The measurements in black, and the posterior's median and 95% band, noise included, in blue.{note}"
    on_limits = ""
    if any(output.censored.any() for output in outputs):
        on_limits = " A triangle is a censored value: the true one lies on the side to which it points."
    caption += on_limits
    yield Chart("fit", "Measurements and predictions", caption, panels)

    panels = []
    for output in outputs:
        draw = partial(_draw_residuals, output, experiment_names)
        panels.append(Panel(draw, output.x_label, f"{output.name}, in sds"))
    caption = (
        "Measured less predicted, in sds of the prediction, with a colour for each experiment. About 95% should lie "
        "between the lines, with no pattern."
    )
    yield Chart("residuals", "Residuals", caption + on_limits, panels)
    yield from _residuals_by_control(outputs, constants)

    if discrepancy is not None:
        panels = []
        for output in outputs:
            if output.name in discrepancy:
                y_label = labelled(output.name, discrepancy[output.name].attrs.get("unit"))
                panels += band_panels(output, _some_draws(discrepancy[output.name]), None, y_label)
        caption = f"The real system less the simulator: median and 95% band.{note}"
        yield Chart("discrepancy", "Discrepancy", caption, panels)


def _controls(constants: xr.Dataset) -> dict[str, xr.DataArray]:
    return {str(name): values for name, values in constants.items() if name != "experiment_name"}


def _titles(constants: xr.Dataset) -> list[str]:
    """Return each experiment's name with its controls. A name that only repeats those is left out."""
    controls = _controls(constants)
    units = {name: values.attrs.get("unit", "") for name, values in controls.items()}
    titles = []
    for index, name in enumerate(constants["experiment_name"].to_numpy().tolist()):
        setting = {control: values.to_numpy().tolist()[index] for control, values in controls.items()}
        is_repeated = any(f"{control} = " in name for control in controls)
        titles.append(": ".join(filter(None, ["" if is_repeated else name, conditions(setting, units)])))
    return titles


def _residuals_by_control(outputs: list[_Output], constants: xr.Dataset) -> Iterator[Chart]:
    """Yield a chart of each experiment's residuals against each control that varies, if one does."""
    panels = []
    for output in outputs:
        for name, control in _controls(constants).items():
            x_label = labelled(name, control.attrs.get("unit"))
            values = control.to_numpy()
            if len(set(values.tolist())) > 1 and x_label != output.x_label:
                panels.append(Panel(partial(_draw_by_control, output, values), x_label, f"{output.name}, in sds"))
    if panels:
        caption = "Each experiment's mean residual, and their range. A trend hints at a mechanism that is missing."
        yield Chart("residuals-by-control", "Residuals against the controls", caption, panels)


def _read_output(dimension: str, observed: xr.Dataset, predictive: xr.Dataset, constants: xr.Dataset) -> _Output:
    """Return the output whose values lie along one dimension of `observed`.

    Along it lie `<output>`, `<output>_experiment` and, for a curve, each `<output>_<coordinate>`. A curve is drawn
    against the coordinate that has most values.
    """
    arrays = {}
    for stored_name, array in observed.variables.items():
        if dimension in array.dims:
            arrays[array.attrs.get("name", stored_name)] = array
    name = str(min(arrays, key=len))
    measured = arrays.pop(name)
    experiment = arrays.pop(f"{name}_experiment").to_numpy()
    censored = np.zeros(len(experiment), dtype=int)
    if f"{name}_censored" in arrays:
        censored = arrays.pop(f"{name}_censored").to_numpy()

    is_curve = bool(arrays)
    series = np.zeros(len(experiment), dtype=int)
    if is_curve:
        coordinates = [label for label in sorted(arrays) if arrays[label].dtype.kind == "f"]
        coordinate_name = max(coordinates, key=lambda label: len(np.unique(arrays[label])))
        coordinate = arrays.pop(coordinate_name)
        x = coordinate.to_numpy()
        if "origin" in coordinate.attrs:
            x = datetimes_at(coordinate.attrs["origin"], x)
        x_label = labelled(coordinate_name.removeprefix(f"{name}_"), coordinate.attrs.get("unit"))
        if arrays:
            _, series = np.unique(np.column_stack(list(arrays.values())), axis=0, return_inverse=True)
    else:
        x, x_label = _scalar_axis(experiment, constants)

    unit = measured.attrs.get("unit", "")
    predicted = _some_draws(predictive[name])
    return _Output(name, unit, measured.to_numpy(), experiment, x, x_label, is_curve, series, predicted, censored)


def _scalar_axis(experiment: Array, constants: xr.Dataset) -> tuple[Array, str]:
    """Return the horizontal position of each of a scalar's measured values, and that axis's label."""
    varying = [control for control in constants.values() if control.dtype.kind == "f" and np.ptp(control.values) > 0]
    if len(varying) == 1:
        control = varying[0]
        return control.to_numpy()[experiment], labelled(str(control.name), control.attrs.get("unit"))
    if not experiment.any():  # All are replicates of the first experiment.
        return np.arange(len(experiment)) + 1, "measurement"
    return experiment + 1, "experiment"


def _some_draws(draws: xr.DataArray) -> Array:
    """Return an array of (chain, draw, values) thinned to (draws, values)."""
    rows = draws.to_numpy().reshape(-1, draws.shape[-1])
    return np.asarray(rows[even_indices(len(rows), _MOST_DRAWS)])


def _draw_band(output: _Output, draws: Array, measured: Array | None, points: Array, axes: Axes) -> None:
    """Draw the median and 95% band of some `points` of the draws, with the measured values or else a line at 0."""
    points = points[even_indices(len(points), _MOST_POINTS_IN_A_BAND)]
    x = output.x[points]
    low, median, high = np.nanpercentile(draws[:, points], [2.5, 50, 97.5], axis=0)
    series, sizes = np.unique(output.series[points], return_counts=True)
    if output.is_curve and sizes.min() > 1 and len(series) <= _MOST_BANDS_IN_A_PANEL:
        for number in series:
            in_band = output.series[points] == number
            axes.fill_between(x[in_band], low[in_band], high[in_band], color=PALE, linewidth=0)
            axes.plot(x[in_band], median[in_band], color=BLUE, linewidth=1)
    else:
        is_sparse = len(x) < 40
        axes.vlines(x, low, high, color=PALE, linewidth=5 if is_sparse else 1.5)
        axes.plot(x, median, "_", color=BLUE, markersize=7 if is_sparse else 2)
        if len(np.unique(x)) == 1:
            axes.set_xticks(x[:1])

    if measured is None:
        axes.axhline(0, color=GREY, linewidth=0.8)
    else:
        _draw_points(x, measured[points], output.censored[points], INK, 6 if len(x) < 30 else 3, axes)
    _mark_dates(x, axes)


def _draw_residuals(output: _Output, experiment_names: Array, axes: Axes) -> None:
    """Draw an output's residuals, or a random choice of them, between the lines that should hold 95%."""
    shuffled = np.random.default_rng(0).permutation(len(output.x))
    points = np.sort(shuffled[:_MOST_RESIDUALS])
    size = 6 if len(points) < 150 else 3
    for index, colour in enumerate(PALETTE):
        own = points[output.experiment[points] % len(PALETTE) == index]
        if own.size:
            _draw_points(output.x[own], output.residuals[own], output.censored[own], colour, size, axes)
    if output.is_curve and 1 < len(experiment_names) <= len(PALETTE):
        handles = [Line2D([], [], marker=".", linestyle="", color=colour) for colour in PALETTE]
        labels = [short(str(name), longest=12) for name in experiment_names]
        place: dict[str, Any] = {
            "loc": "lower right",
            "bbox_to_anchor": (1, 0.97),
            "ncols": 4 if max(map(len, labels)) < 6 else 3,
        }
        spacing: dict[str, Any] = {"handletextpad": 0, "columnspacing": 0.2, "labelspacing": 0, "borderpad": 0}
        axes.legend(handles[: len(labels)], labels, frameon=False, fontsize=7, **place, **spacing)
    for level in (-NORMAL_95, NORMAL_95):
        axes.axhline(level, color=GREY, linewidth=0.8, linestyle="--")
    _mark_dates(output.x, axes)


def _draw_by_control(output: _Output, control: Array, axes: Axes) -> None:
    experiments = np.unique(output.experiment)
    experiments = experiments[even_indices(len(experiments), _MOST_POINTS_IN_A_BAND)]
    residuals = [np.nan_to_num(output.residuals[output.experiment == index]) for index in experiments]
    x = [short(value, longest=10) if isinstance(value, str) else value for value in control[experiments].tolist()]
    colours = [PALETTE[index % len(PALETTE)] for index in experiments]
    means = [own.mean() for own in residuals]
    lowest = [own.min() for own in residuals]
    highest = [own.max() for own in residuals]
    axes.scatter(x, means, c=colours, s=16)
    axes.vlines(x, lowest, highest, colors=colours, linewidth=1)
    axes.axhline(0, color=GREY, linewidth=0.8)


def _draw_points(x: Array, y: Array, censored: Array, colour: str, size: float, axes: Axes) -> None:
    """Draw exact values as dots, and censored ones as open triangles that point to where the truth lies."""
    axes.plot(x[censored == 0], y[censored == 0], ".", color=colour, markersize=size, markeredgewidth=0)
    for side, marker in ((1, "^"), (-1, "v")):
        on_side = censored == side
        if on_side.any():
            axes.plot(x[on_side], y[on_side], marker, color=colour, markersize=max(size, 5), markerfacecolor="none")


def _mark_dates(x: Array, axes: Axes) -> None:
    """Give the horizontal axis ticks at round dates, if it shows dates."""
    if x.dtype.kind == "M":
        locator = AutoDateLocator(minticks=2, maxticks=5)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
