"""A campaign's measured values, or those in a store, in a form that does not depend on names or transforms."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.model.data.measurements import Measured, Output
from calibrant.store.layout import Layout
from calibrant.store.metadata import require_whole_results
from calibrant.store.zarr_io import open_group, read_rows
from calibrant.tables.dates import days_from

# Numbers are compared to so many digits, which forgives the rounding of a logarithm and its inverse.
DIGITS = 12
# Each campaign counts dates from an origin of its own, so they are compared as days from this one.
_COMMON_ORIGIN = "1970-01-01"
# A normal distribution's interquartile range, in sds.
_QUARTILE_RANGE = 1.349
# With fewer values than this, a fit may pass through them all, and its residuals say nothing of their scatter.
_FEWEST_RESIDUALS = 8


class Reading(NamedTuple):
    """One measured value, in the user's units."""

    experiment: int
    controls: tuple[float | str, ...]
    """The values of the controls that both campaigns have."""
    coordinates: tuple[float, ...]
    position: int
    """How many of its experiment's values come before it."""
    value: float
    scatter: float
    """The sd of new readings of the same thing. It is known only in a store, and is 0 elsewhere."""


class StoredMeasurements:
    """The measurements of a finished campaign."""

    def __init__(self, store: Path) -> None:
        self._observed = _arrays_by_name(store / "observed_data")
        self._predicted = _arrays_by_name(store / "posterior_predictive")
        self._constants = _arrays_by_name(store / "constant_data")
        self._constants.pop("experiment")
        if "experiment_" in self._constants:  # That is how the store spells a control of this name.
            self._constants["experiment"] = self._constants.pop("experiment_")

    @property
    def outputs(self) -> list[str]:
        return [name for name in self._observed if f"{name}_experiment" in self._observed]

    def has_control(self, name: str) -> bool:
        return name in self._constants

    def readings(self, output: str, control_names: Sequence[str]) -> list[Reading]:
        """Return one output's readings, with the values of some controls."""
        values = _whole(self._observed[output])
        experiments = _whole(self._observed[f"{output}_experiment"])
        controls = [_whole(self._constants[name])[experiments] for name in control_names]

        is_exact = np.ones(len(values), dtype=bool)
        if f"{output}_censored" in self._observed:
            is_exact = _whole(self._observed[f"{output}_censored"]) == 0
        scatter = _scatter(values, _whole(self._predicted[output]).reshape(-1, len(values)))
        return _readings(experiments, controls, self._coordinates(output), values, scatter, is_exact)

    def _coordinates(self, output: str) -> dict[str, Array]:
        """Return the coordinates of an output's values, by their names in the store."""
        dimensions = self._observed[output].metadata.dimension_names
        others = (output, f"{output}_experiment", f"{output}_censored", f"{output}_leg")
        coordinates = {}
        for name, array in self._observed.items():
            if array.metadata.dimension_names == dimensions and name not in others:
                coordinates[name] = _whole(array) + _days_to(array.attrs.get("origin"))
        return coordinates


def own_readings(campaign: Campaign, output: Output, measured: Measured, control_names: Sequence[str]) -> list[Reading]:
    """Return the readings of one of a campaign's outputs, with the values of some controls."""
    controls = []
    for name in control_names:
        by_experiment = np.array([experiment.controls[name] for experiment in campaign.data.experiments])
        controls.append(by_experiment[measured.experiment])

    frame = campaign.frame
    coordinates = {}
    if measured.coordinate is not None:
        coordinates = {"frequency": measured.coordinate} if output.spectrum else frame.given(measured.coordinate)
    if frame.dated in coordinates:
        coordinates[frame.dated] = coordinates[frame.dated] + _days_to(frame.origin)

    values = output.backward(measured.values)
    return _readings(measured.experiment, controls, coordinates, values, np.zeros(len(values)), measured.is_exact)


def _readings(
    experiments: Array,
    controls: Sequence[Array],
    coordinates: Mapping[str, Array],
    values: Array,
    scatter: Array,
    is_exact: Array,
) -> list[Reading]:
    """Turn columns with an entry for each value into readings. Limits of detection are left out, since they recur."""
    control_columns = [_rounded(column) for column in controls]
    coordinate_columns = [_rounded(coordinates[name]) for name in sorted(coordinates)]
    rounded_values = _rounded(values)

    readings = []
    counts: Counter[int] = Counter()
    for row in np.flatnonzero(is_exact).tolist():
        experiment = int(experiments[row])
        setting = tuple(column[row] for column in control_columns)
        place = tuple(column[row] for column in coordinate_columns)
        readings.append(Reading(experiment, setting, place, counts[experiment], rounded_values[row], scatter[row]))
        counts[experiment] += 1
    return readings


def _scatter(values: Array, predicted: Array) -> Array:
    """Return the sd of each value's predictions (draws, values), scaled down if the residuals are smaller than that."""
    low, middle, high = np.nanquantile(predicted, [0.25, 0.5, 0.75], axis=0)
    sds = (high - low) / _QUARTILE_RANGE
    scatters = sds > 0
    if scatters.sum() < _FEWEST_RESIDUALS:
        return np.asarray(sds)
    standardised = (values - middle)[scatters] / sds[scatters]
    return np.asarray(sds * min(1.0, np.sqrt(np.mean(standardised**2))))


def _rounded(column: Array) -> list[Any]:
    """Return a column as a list, with its numbers rounded to `DIGITS`."""
    return [cell if isinstance(cell, str) else float(f"{cell:.{DIGITS}g}") for cell in column.tolist()]


def _days_to(origin: str | None) -> float:
    """Return the days from the common origin to a campaign's own, or 0 if it has none."""
    return float(days_from(_COMMON_ORIGIN, np.array(np.datetime64(origin)))) if origin else 0.0


def _arrays_by_name(group: Path) -> dict[str, Any]:
    """Return the Zarr arrays of a store's group by their own names."""
    require_whole_results(Layout(group.parent), group.name)
    return {str(array.attrs.get("name")): array for _, array in open_group(group, writable=False).arrays()}


def _whole(array: Any) -> Array:
    return read_rows(array, slice(None))
