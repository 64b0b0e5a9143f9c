"""The points at which an allowance is drawn together, and the covariances that its terms give them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import spatial

from calibrant.arrays import Array
from calibrant.model.misfit.joint import experiments_of, specimen_columns
from calibrant.model.misfit.summaries import Covariances, spans_of, spread_points
from calibrant.model.misfit.terms import Kind, Pattern, Place, Term, correlation_along


class Stretch(NamedTuple):
    """Some points of one output in one experiment."""

    output: str
    place: Place
    slopes: Array
    """The simulator's derivatives there by the parameters: (points, parameters)."""
    number: int = 0
    """Stretches with the same number lie in one experiment."""


class Moments(NamedTuple):
    """What a term gives some points, before any measurement."""

    variance: Array
    with_summaries: Array
    """Their covariance with all the outputs' summaries: (points, summaries)."""
    between_knots: Array


class JointPoints:
    """Some stretches, one after another. Each point is taken to correlate with others as the nearest *knot* does.

    Attributes:
        slices: Where each stretch lies among the points.
        knots: The indices of the points that are knots.
        knot_of_point: For each point, an index into those.
    """

    def __init__(self, stretches: Sequence[Stretch], covariances: Mapping[str, Covariances], most_knots: int) -> None:
        """Give each stretch up to `most_knots`."""
        self.stretches = stretches
        self._covariances = covariances
        self._of_unit_size: dict[tuple[str, Pattern], Moments] = {}
        self.slices = []
        knots: list[int] = []
        knot_of_point: list[int] = []
        for stretch in stretches:
            points = stretch.place.coordinates / spans_of(stretch.place.coordinates)
            own_knots = spread_points(points, most_knots)
            start = len(knot_of_point)
            self.slices.append(slice(start, start + len(points)))
            knot_of_point += (len(knots) + spatial.KDTree(own_knots).query(points)[1]).tolist()
            knots += (start + spatial.KDTree(points).query(own_knots)[1]).tolist()
        self.knots = np.array(knots)
        self.knot_of_point = np.array(knot_of_point)

    def by_point(self, of_stretches: Sequence[object]) -> Array:
        """Return a value for each stretch as one for each of its points."""
        return np.repeat(np.array(of_stretches), [own.stop - own.start for own in self.slices])

    @cached_property
    def outputs(self) -> Array:
        """The name of each point's output."""
        return self.by_point([stretch.output for stretch in self.stretches])

    def moments(self, term: Term) -> Moments:
        """Return what a process or a parameter's own values would give the points at the size 1."""
        key = (term.output, term.pattern)
        if key not in self._of_unit_size:
            is_process = term.pattern.kind != Kind.SPECIMENS
            self._of_unit_size[key] = self._of_process(*key) if is_process else self._of_specimens(term.pattern)
        return self._of_unit_size[key]

    @cached_property
    def _settings(self) -> tuple[list[Mapping[str, float | str]], Array]:
        """The controls of each experiment, and each point's index among those."""
        _, firsts, indices = np.unique([one.number for one in self.stretches], return_index=True, return_inverse=True)
        return [self.stretches[first].place.controls for first in firsts], self.by_point(indices.tolist())

    def _of_process(self, name: str, pattern: Pattern) -> Moments:
        covariances = self._covariances[name]
        counts = {other: len(one.summaries.experiment) for other, one in self._covariances.items()}
        by_output = {other: np.zeros((len(self.outputs), count)) for other, count in counts.items()}
        amplitude = np.zeros(len(self.outputs))
        coordinates = np.zeros((len(self.outputs), covariances.coordinates.shape[1]))
        for stretch, own in zip(self.stretches, self.slices, strict=True):
            if stretch.output == name:
                by_output[name][own] = covariances.with_place(pattern, stretch.place)
                amplitude[own] = covariances.amplitude(pattern, stretch.place)
                coordinates[own] = stretch.place.coordinates

        settings, setting_of_point = self._settings
        at_knots = np.ix_(setting_of_point[self.knots], setting_of_point[self.knots])
        between = covariances.between_new(pattern, settings)[at_knots]
        between *= correlation_along(pattern, coordinates[self.knots], coordinates[self.knots])
        between *= np.outer(amplitude[self.knots], amplitude[self.knots])
        return Moments(amplitude**2, np.hstack(list(by_output.values())), between)

    def _of_specimens(self, pattern: Pattern) -> Moments:
        experiments = experiments_of(self._covariances)
        settings, setting_of_point = self._settings
        of_values = next(iter(self._covariances.values())).of_own_values(pattern, experiments, settings)
        measured = self.by_point([stretch.place.experiment for stretch in self.stretches])
        rows = np.where(measured < 0, len(experiments) + setting_of_point, np.searchsorted(experiments, measured))

        slopes = np.concatenate([stretch.slopes[:, pattern.index] for stretch in self.stretches])
        columns = [specimen_columns(one.summaries, pattern.index, experiments) for one in self._covariances.values()]
        with_summaries = slopes[:, None] * (of_values[rows, : len(experiments)] @ np.vstack(columns).T)
        between = of_values[np.ix_(rows[self.knots], rows[self.knots])] * np.outer(*[slopes[self.knots]] * 2)
        return Moments(of_values[rows, rows] * slopes**2, with_summaries, between)
