"""Drawing what an allowance adds, given the residuals at each of some draws of the posterior."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.model.data.data import Data
from calibrant.model.misfit.allowance import Allowance
from calibrant.model.misfit.joint import JointCovariance, experiments_of
from calibrant.model.misfit.points import JointPoints, Moments, Stretch
from calibrant.model.misfit.summaries import Covariances, spans_of
from calibrant.model.misfit.terms import PROCESSES, Component, Controls, Kind, Place

# No measurement shows how the simulator errs beyond the experiments. So a further error is added there: this factor
# times d (1 + d), at d ranges beyond them, times all that they leave open. That includes the noise, below which a
# misfit goes unseen. The value was set on `benchmarks/misfit.py` and the heated bar.
_GROWTH = 1.5

JOINT_POINTS = 400
"""About so many points are drawn with their exact correlations. That costs their cube for each component."""

_FEWEST_KNOTS = 20


@dataclass(frozen=True)
class MisfitDraws:
    """For each of some draws, one of the allowance's components, and the summaries of its residuals."""

    data: Data
    """The measurements that the allowance was found for."""
    allowance: Allowance
    components: Array
    """(draws,)"""
    summaries: Array
    """Those of all the outputs side by side: (draws, summaries)."""

    @classmethod
    def given(cls, data: Data, simulated: Mapping[str, Array], rng: np.random.Generator) -> "MisfitDraws":
        """Draw a component for each row of the outputs that were `simulated` at the measurements."""
        allowance = data.allowance
        assert allowance is not None
        filled = {}
        for name, summaries in allowance.summaries.items():
            filled[name] = np.where(np.isfinite(simulated[name]), simulated[name], summaries.fit)  # A run may fail.

        log_weights = allowance.log_weights(filled)
        components = np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)
        of_outputs = [summaries.of(filled[name]) for name, summaries in allowance.summaries.items()]
        return cls(data, allowance, components, np.hstack(of_outputs))

    def to_record(self) -> dict[str, Any]:
        """Return all but the data as arrays and JSON values."""
        return {"allowance": self.allowance.to_record(), "components": self.components, "summaries": self.summaries}

    @classmethod
    def from_record(cls, data: Data, record: Mapping[str, Any]) -> "MisfitDraws":
        return cls(data, Allowance.from_record(record["allowance"]), record["components"], record["summaries"])

    def take(self, rows: Array) -> "MisfitDraws":
        """Return the draws with these indices, which may repeat."""
        return replace(self, components=self.components[rows], summaries=self.summaries[rows])

    def systematic_at_measurements(self, name: str, rng: np.random.Generator) -> Array:
        """Draw the real system less the simulator (draws, measured values), with each experiment's own drift."""
        covariances = self._covariances[name]
        drawn = np.empty((len(self.components), len(covariances.coordinates)))
        for positions, place in covariances.measured_places:
            stretch = Stretch(name, place, covariances.summaries.slopes[positions])
            (drawn[:, positions],) = self._systematic([stretch], 1, rng)
        return drawn

    def new_stretch(
        self, name: str, controls: Controls, coordinate: Array | None, at_probes: Array, number: int = 0
    ) -> Stretch:
        """Return an output's points along its `coordinate` in a new experiment, given the simulator at the probes."""
        measured = self._covariances[name].measured
        coordinates = measured.coordinates_at(np.zeros(at_probes.shape[1]) if coordinate is None else coordinate)
        has_worked = np.isfinite(at_probes).all(axis=1)
        offsets = (self.allowance.probes - self.allowance.centre)[has_worked]
        slopes = np.linalg.lstsq(offsets, at_probes[has_worked] - at_probes[0])[0].T
        return Stretch(name, Place(controls, coordinates, at_probes[0]), slopes, number)

    def in_new_experiments(self, stretches: Sequence[Stretch], rng: np.random.Generator) -> list[Array]:
        """Draw the real system less the simulator (draws, points) on some stretches together."""
        return self._systematic(stretches, max(JOINT_POINTS // len(stretches), _FEWEST_KNOTS), rng)

    def _systematic(self, stretches: Sequence[Stretch], most_knots: int, rng: np.random.Generator) -> list[Array]:
        """Draw it with each point's own right distribution, and with the right correlations between the knots."""
        points = JointPoints(stretches, self._covariances, most_knots)
        knots = points.knots
        beyond = np.concatenate([self._beyond(stretch) for stretch in stretches])
        growth = _GROWTH * beyond * (1 + beyond)
        is_same_output = points.outputs[knots, None] == points.outputs[knots]

        drawn = np.zeros((len(self.components), len(beyond)))
        for index, rows, component in self._by_component():
            variance, with_summaries, between = self._moments(points, component)
            joint, solved = self._conditioning[index]
            open_variance = np.maximum(variance - joint.squares(with_summaries.T), 0)
            between -= with_summaries[knots] @ joint.solve(with_summaries[knots].T)

            unseen = points.by_point([self._noise_level(stretch.output, component) for stretch in stretches])
            sd = np.sqrt(open_variance + growth**2 * (open_variance + unseen**2))
            of_unseen = np.outer(unseen[knots], unseen[knots]) * is_same_output
            between += np.outer(growth[knots], growth[knots]) * (between + of_unseen)
            normals = _correlated_normals(between, len(rows), rng)
            drawn[rows] = (with_summaries @ solved).T + normals[:, points.knot_of_point] * sd
        return [drawn[:, own] for own in points.slices]

    def noise(self, name: str, simulated: Array, rng: np.random.Generator) -> Array:
        """Draw the noise that is added to the stated one, about some `simulated` values (draws, points)."""
        drawn = np.zeros(simulated.shape)
        covariances = self._covariances[name]
        place = Place({}, np.empty((simulated.shape[1], 0)), np.nanmedian(simulated, axis=0))
        for _, rows, component in self._by_component():
            shape = (len(rows), simulated.shape[1])
            terms = [term for term in component if term.output == name]
            for term in terms:
                if term.pattern.kind in (Kind.NOISE, Kind.GROWING_NOISE):
                    drawn[rows] += term.size * covariances.amplitude(term.pattern, place) * rng.standard_normal(shape)

            # Outliers come as often and as large as those that were found.
            sizes = [term.size for term in terms if term.pattern.kind == Kind.OUTLIER]
            if sizes:
                is_outlier = rng.random(shape) < len(sizes) / len(covariances.coordinates)
                drawn[rows] += is_outlier * rng.choice(sizes, shape) * rng.choice([-1, 1], shape)
        return drawn

    def _by_component(self) -> Iterator[tuple[int, Array, Component]]:
        """Yield the index of each component that was drawn, the rows of its draws, and itself."""
        for index in np.unique(self.components).tolist():
            yield index, np.flatnonzero(self.components == index), self.allowance.components[index]

    def _moments(self, points: JointPoints, component: Component) -> Moments:
        """Return what all of a component's systematic terms give some points."""
        names = {stretch.output for stretch in points.stretches}
        count = len(points.outputs)
        knot_count = len(points.knots)
        totals = Moments(np.zeros(count), np.zeros((count, self.summaries.shape[1])), np.zeros((knot_count,) * 2))
        for term in component:
            if term.pattern.kind == Kind.SPECIMENS or (term.output in names and term.pattern.kind in PROCESSES):
                for total, part in zip(totals, points.moments(term), strict=True):
                    total += term.size**2 * part
        return totals

    def _noise_level(self, name: str, component: Component) -> float:
        """Return the typical sd of an output's stated noise under a component."""
        level = next(term.size for term in component if term.output == name and term.pattern.kind == Kind.STATED)
        return level * self._typical_sds[name]

    @cached_property
    def _typical_sds(self) -> dict[str, float]:
        return {name: float(np.median(summaries.sds)) for name, summaries in self.allowance.summaries.items()}

    def _beyond(self, stretch: Stretch) -> Array:
        """Return how far each of a stretch's points lies beyond the measurements, in their ranges."""
        of_coordinates = self._beyond_coordinates(stretch.output, stretch.place)
        return np.asarray(np.hypot(self._beyond_controls(stretch.place.controls), of_coordinates))

    def _beyond_controls(self, controls: Controls) -> float:
        """Return how far some controls lie outside those of the experiments, in their ranges."""
        measured = experiments_of(self._covariances)
        distances = []
        for control in self.data.controls:
            if not control.is_text:
                tested = np.array([self.data.experiments[index].controls[control.name] for index in measured])
                value = float(controls[control.name])
                distances.append(abs(value - np.clip(value, tested.min(), tested.max())) / range_of(tested))
        return float(np.linalg.norm(distances))

    def _beyond_coordinates(self, name: str, place: Place) -> Array:
        """Return how far each of a place's points lies outside the measured coordinates, in their ranges."""
        measured = self._covariances[name].coordinates
        inside = np.clip(place.coordinates, measured.min(axis=0), measured.max(axis=0))
        return np.asarray(np.linalg.norm((place.coordinates - inside) / spans_of(measured), axis=1))

    @cached_property
    def _covariances(self) -> dict[str, Covariances]:
        return self.allowance.covariances(self.data)

    @cached_property
    def _conditioning(self) -> dict[int, tuple[JointCovariance, Array]]:
        """For each component that was drawn, its Σ, and Σ⁻¹ times its draws' summaries: (summaries, draws)."""
        conditioning = {}
        for index, rows, component in self._by_component():
            joint = JointCovariance(component, self._covariances)
            conditioning[index] = joint, joint.solve(self.summaries[rows].T)
        return conditioning


def _correlated_normals(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw `count` rows of standard normal numbers with the correlations of a covariance, which may be singular."""
    sds = np.sqrt(np.maximum(covariance.diagonal(), 0))
    is_open = sds > 0
    correlation = np.outer(is_open, is_open) * covariance / np.outer(*[np.where(is_open, sds, 1)] * 2)
    np.fill_diagonal(correlation, 1)
    factor, order, rank, _ = linalg.lapack.dpstrf(correlation.clip(-1, 1), lower=True, tol=1e-6)
    root = np.tril(factor)[np.argsort(order), :rank]
    return np.asarray(rng.standard_normal((count, rank)) @ (root / np.linalg.norm(root, axis=1, keepdims=True)).T)


def range_of(tested: Array) -> float:
    """Return the range of a numeric control's values; or their size if they are all alike, or else 1."""
    return float(np.ptp(tested) or np.abs(tested).max() or 1.0)
