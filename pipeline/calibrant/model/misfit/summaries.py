"""Weighted sums of an output's residuals, in which a term's covariance is cheap however long the curves are.

Each *summary* sums within one experiment. Few measured values are all kept. Many are summed over bins of neighbours,
and along the simulator's slopes, so that the summaries say of the parameters all that the values would. Under the
stated noise they are independent and standard normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, spatial

from calibrant.arrays import Array, even_indices
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Measured, coordinate_or_zeros
from calibrant.model.misfit.terms import Controls, Kind, Pattern, Place, correlation_across, correlation_along

# A process is taken at no more than so many of the measured coordinates, and each value gets that of the nearest.
_MOST_KNOTS = 800


@dataclass(frozen=True)
class Summaries:
    """One output's summaries, with the fit for which they were made."""

    weights: Array
    """(measured values, summaries)"""
    experiment: Array
    """The index of each one's experiment."""
    target: Array
    """The simulated values that would leave no residual."""
    fit: Array
    """The simulated values near the posterior's middle."""
    sds: Array
    """Of the stated noise there."""
    slopes: Array
    """The fit's derivatives by the parameters, in the sampler's coordinates: (measured values, parameters)."""

    def of(self, simulated: Array) -> Array:
        """Return the summaries (rows, summaries) of the residuals of some rows of simulated values."""
        return np.asarray((self.target - simulated) @ self.weights)


class Covariances:
    """Computes the covariance that a pattern of size 1 gives one output's summaries, and remembers it."""

    def __init__(self, data: Data, measured: Measured, summaries: Summaries) -> None:
        self.summaries = summaries
        self.measured = measured
        self.coordinates = coordinates_of(measured)
        self._data = data
        self._coordinate_names = list(measured.field or [str(data.coordinate)])
        self._control_names = [control.name for control in data.controls]
        rows = [[experiment.controls[name] for name in self._control_names] for experiment in data.experiments]
        self._controls = np.array(rows, dtype=object).reshape(len(rows), -1)

        self._across: dict[Pattern, Array] = {}
        self._within: dict[Pattern, Array] = {}
        self._at_knots: dict[tuple[float | None, tuple[str, ...]], Array] = {}

    def __call__(self, pattern: Pattern) -> Array:
        """Return the covariance (summaries, summaries)."""
        if pattern.kind == Kind.STATED:
            return np.eye(len(self.summaries.experiment))
        within = self._as_if_one_experiment(pattern)
        if not pattern.kernel:
            return within

        key = Pattern(pattern.kind, pattern.kernel, control_lengths=pattern.control_lengths)
        if key not in self._across:
            self._across[key] = self._between(pattern, self.summaries.experiment)
        return np.asarray(within * self._across[key])

    def _between(self, pattern: Pattern, experiments: Array) -> Array:
        """Return a pattern's correlation between the experiments with some indices, which may repeat."""
        if pattern.control_lengths is None:
            return np.asarray(experiments[:, None] == experiments, dtype=float)
        distinct, index = np.unique(experiments, return_inverse=True)
        return correlation_across(pattern, self._controls[distinct], self._controls[distinct])[np.ix_(index, index)]

    def _towards(self, pattern: Pattern, controls: Controls, experiment: int) -> Array:
        """Return its correlation (experiments,) with one at some controls, which has an index or else −1."""
        if pattern.control_lengths is None:
            return np.asarray(np.arange(len(self._controls)) == experiment, dtype=float)
        return np.asarray(correlation_across(pattern, self._rows_of([controls]), self._controls)[0])

    def _rows_of(self, settings: Sequence[Controls]) -> Array:
        rows = [[controls[name] for name in self._control_names] for controls in settings]
        return np.array(rows, dtype=object).reshape(len(rows), len(self._control_names))

    def between_new(self, pattern: Pattern, settings: Sequence[Controls]) -> Array:
        """Return a pattern's correlation between new experiments at some settings of the controls."""
        if pattern.control_lengths is None:
            return np.eye(len(settings))
        return correlation_across(pattern, self._rows_of(settings), self._rows_of(settings))

    def of_own_values(self, pattern: Pattern, experiments: Array, settings: Sequence[Controls] = ()) -> Array:
        """Return the covariance of a parameter's own values in some experiments, and then in new ones at `settings`.

        Values that follow the controls are scaled to vary about their mean as much as independent ones, and that mean
        to lie as near the common value. Otherwise they could all move far from where the simulator is linear.
        """
        count = len(experiments)
        if pattern.control_lengths is None:
            return np.eye(count + len(settings))
        rows = np.vstack([self._controls[experiments], self._rows_of(settings)])
        centring = np.eye(len(rows)) - np.append(np.full(count, 1 / count), np.zeros(len(settings)))
        centred = centring @ correlation_across(pattern, rows, rows) @ centring.T
        return np.asarray(centred * (count - 1) / np.trace(centred[:count, :count]) + 1 / count)

    def with_place(self, pattern: Pattern, place: Place) -> Array:
        """Return a process's covariance (points, summaries) between a place and the summaries."""
        across = self._towards(pattern, place.controls, place.experiment)[self.summaries.experiment]
        if not across.any():
            return np.zeros((len(place.coordinates), len(across)))

        knots, _ = self._knots
        along = correlation_along(pattern, place.coordinates, knots) @ self._weights_at_knots(pattern)
        return np.asarray(self.amplitude(pattern, place)[:, None] * along * across)

    def amplitude(self, pattern: Pattern, place: Place) -> Array:
        """Return the factor on a pattern at each of a place's points."""
        amplitude = np.ones(len(place.simulated))
        if pattern.zero is not None:
            amplitude = (place.simulated - pattern.zero) / np.sqrt(np.mean((self.summaries.fit - pattern.zero) ** 2))
        for name in pattern.proportional_to:
            if name in place.controls:
                amplitude = amplitude * float(place.controls[name])
            else:
                amplitude = amplitude * place.coordinates[:, self._coordinate_names.index(name)]
        return amplitude

    def amplitude_at_measurements(self, pattern: Pattern) -> Array:
        amplitude = np.empty(len(self.coordinates))
        for positions, place in self.measured_places:
            amplitude[positions] = self.amplitude(pattern, place)
        return amplitude

    @cached_property
    def measured_places(self) -> list[tuple[Array, Place]]:
        """Each experiment's positions among the measured values, and its place."""
        places = []
        for index in np.unique(self.measured.experiment).tolist():
            positions = np.flatnonzero(self.measured.experiment == index)
            controls = self._data.experiments[index].controls
            places.append(
                (positions, Place(controls, self.coordinates[positions], self.summaries.fit[positions], index))
            )
        return places

    def _as_if_one_experiment(self, pattern: Pattern) -> Array:
        key = Pattern("", pattern.kernel, pattern.lengths, None, pattern.zero, pattern.proportional_to, pattern.warp)
        if key in self._within:
            return self._within[key]

        if pattern.kernel:
            knots, _ = self._knots
            weights = self._weights_at_knots(pattern)
            self._within[key] = weights.T @ correlation_along(pattern, knots, knots) @ weights
        else:
            weights = self.summaries.weights * self.amplitude_at_measurements(pattern)[:, None]
            self._within[key] = weights.T @ weights
        return self._within[key]

    def _weights_at_knots(self, pattern: Pattern) -> Array:
        """Return the summaries' weights (knots, summaries) on a process of this pattern's amplitude."""
        key = (pattern.zero, pattern.proportional_to)
        if key not in self._at_knots:
            knots, knot_of_value = self._knots
            entries = (self.amplitude_at_measurements(pattern), (knot_of_value, np.arange(len(knot_of_value))))
            self._at_knots[key] = sparse.csr_array(entries, (len(knots), len(knot_of_value))) @ self.summaries.weights
        return self._at_knots[key]

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """The knots (knots, coordinates), and the index of the one nearest to each measured value."""
        knots = spread_points(self.coordinates, _MOST_KNOTS)
        spans = spans_of(self.coordinates)
        return knots, spatial.KDTree(knots / spans).query(self.coordinates / spans)[1]


def coordinates_of(measured: Measured) -> Array:
    """Return the coordinates (measured values, coordinates) of an output's values. Those of a scalar are 0."""
    return measured.coordinates_at(coordinate_or_zeros(measured))


def spans_of(coordinates: Array) -> Array:
    """Return the range of each coordinate, or 1 if it does not vary."""
    spans = np.ptp(coordinates, axis=0)
    return np.where(spans > 0, spans, 1.0)


def spread_points(coordinates: Array, most: int) -> Array:
    """Return up to `most` of some distinct points, about as dense everywhere as those are."""
    distinct = np.unique(coordinates, axis=0)
    if distinct.shape[1] > 1:  # Every n-th point of a grid may lie on one line.
        distinct = np.random.default_rng(0).permutation(distinct)
    return np.asarray(distinct[even_indices(len(distinct), most)])
