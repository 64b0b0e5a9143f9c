"""The measurements against their predictions: bands, residuals, and any discrepancy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from calibrant.arrays import Array, evenly
from calibrant.report.charts.chart import BLUE, GREY, INK, MOST_PANELS, PALE, Chart, Panel, labelled

_MOST_CURVES = 12


@dataclass(frozen=True)
class _Output:
    name: str
    unit: str
    measured: Array
    experiment: Array
    along: Array
    """The coordinate; for a scalar, the one control that varies, or else the experiment's number."""
    across: str
    is_curve: bool
    predicted: Array

    @cached_property
    def residuals(self) -> Array:
        low, middle, high = np.nanpercentile(self.predicted, [15.9, 50, 84.1], axis=0)
        return np.asarray((self.measured - middle) / np.where(self.measured > middle, high - middle, middle - low))

    def parts(self, most: int) -> Iterator[tuple[int | None, Array]]:
        """Each panel's experiment and points. Of many curves, the worst fit and an even spread of the others."""
        if not self.is_curve:
            yield None, np.argsort(self.along)
            return
        experiments, which = np.unique(self.experiment, return_inverse=True)
        worst = (np.bincount(which, np.nan_to_num(self.residuals) ** 2) / np.bincount(which)).argmax()
        others = np.delete(experiments, worst)
        for one in sorted([experiments[worst], *others[evenly(len(others), most - 1)]]):
            points = np.flatnonzero(self.experiment == one)
            yield int(one), points[np.argsort(self.along[points])]


def charts(
    observed: xr.Dataset, predictive: xr.Dataset, constants: xr.Dataset, discrepancy: xr.Dataset | None
) -> Iterator[Chart]:
    outputs, names = list(_outputs(observed, predictive, constants)), constants["experiment_name"].to_numpy()
    most = int(np.clip(MOST_PANELS // len(outputs), 1, _MOST_CURVES if len(outputs) == 1 else 3))
    is_partial = any(one.is_curve and len(np.unique(one.experiment)) > most for one in outputs)
    which = f" Of each output's curves {most} are shown, its worst fit among them." * is_partial

    def panels(one: _Output, draws: Array, measured: Array | None, label: str) -> list[Panel]:
        return [
            Panel(partial(_band, one, draws, measured, points), one.across, label, "" if at is None else str(names[at]))
            for at, points in one.parts(most)
        ]

    yield Chart(
        "Measurements and predictions",
        f"The measurements in black, and the posterior's median and 95% band, noise included, in blue.{which}",
        [p for one in outputs for p in panels(one, one.predicted, one.measured, labelled(one.name, one.unit))],
    )
    yield Chart(
        "Residuals",
        "Of all experiments, in sds of the prediction. About 95% should lie between the lines, with no pattern.",
        [Panel(partial(_residuals, one), one.across, one.name) for one in outputs],
    )
    if discrepancy is not None:
        drawn = [(one, _rows(discrepancy[one.name])) for one in outputs if one.name in discrepancy]
        yield Chart(
            "Discrepancy",
            f"The real system less the simulator, on the output's transformed scale: median and 95% band.{which}",
            [panel for one, draws in drawn for panel in panels(one, draws, None, one.name)],
        )


def _outputs(observed: xr.Dataset, predictive: xr.Dataset, constants: xr.Dataset) -> Iterator[_Output]:
    controls = [own for own in constants.values() if own.dtype.kind == "f" and np.ptp(own.to_numpy()) > 0]
    for dimension in sorted(observed.dims, key=str):
        # An output's labels have its name and more.
        arrays = {own.attrs.get("name", key): own for key, own in observed.variables.items() if dimension in own.dims}
        name = str(min(arrays, key=len))
        measured, experiment = arrays.pop(name), arrays.pop(f"{name}_experiment").to_numpy()
        across, along = "experiment", experiment + 1
        if arrays:
            ((label, coordinate),) = arrays.items()
            across, along = label.removeprefix(f"{name}_"), coordinate.to_numpy()
        elif len(controls) == 1:
            across = labelled(str(controls[0].name), controls[0].attrs.get("unit"))
            along = controls[0].to_numpy()[experiment]
        elif not experiment.any():
            across, along = "measurement", np.arange(len(experiment)) + 1
        unit, predicted = measured.attrs.get("unit", ""), _rows(predictive[name])
        yield _Output(name, unit, measured.to_numpy(), experiment, along, across, bool(arrays), predicted)


def _rows(draws: xr.DataArray) -> Array:
    rows = draws.to_numpy().reshape(-1, draws.shape[-1])
    return np.asarray(rows[evenly(len(rows), 400)])


def _band(output: _Output, draws: Array, measured: Array | None, points: Array, axes: Axes) -> None:
    points = points[evenly(len(points), 300)]
    x, (low, middle, high) = output.along[points], np.nanpercentile(draws[:, points], [2.5, 50, 97.5], axis=0)
    if output.is_curve and len(points) > 1:
        axes.fill_between(x, low, high, color=PALE, linewidth=0)
        axes.plot(x, middle, color=BLUE, linewidth=1)
    else:
        axes.vlines(x, low, high, color=PALE, linewidth=5 if len(x) < 40 else 1.5)
        axes.plot(x, middle, "_", color=BLUE, markersize=7 if len(x) < 40 else 2)
        if len(np.unique(x)) == 1:
            axes.set_xticks(x[:1])
    if measured is None:
        axes.axhline(0, color=GREY, linewidth=0.8)
    else:
        axes.plot(x, measured[points], ".", color=INK, markersize=6 if len(x) < 30 else 3, markeredgewidth=0)


def _residuals(output: _Output, axes: Axes) -> None:
    points = np.sort(np.random.default_rng(0).permutation(len(output.along))[:800])
    size = 6 if len(points) < 50 else 3
    axes.plot(output.along[points], output.residuals[points], ".", color=BLUE, markersize=size, markeredgewidth=0)
    for level in (-1.96, 1.96):
        axes.axhline(level, color=GREY, linewidth=0.8, linestyle="--")
