"""Drawing what an allowance adds, given the residuals at each of some draws of the posterior.

Each point gets its own right distribution. One normal number serves all the points of a draw's place.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.data import Data
from calibrant.model.misfit.allowance import Allowance
from calibrant.model.misfit.joint import JointCovariance, experiments_of, specimen_columns
from calibrant.model.misfit.summaries import Covariances, spans_of
from calibrant.model.misfit.terms import PROCESSES, Component, Kind, Pattern, Place

# No measurement shows how the simulator errs beyond the experiments. So a further error is added there: this factor
# times d (1 + d), at d ranges beyond them, times all that they leave open. That includes the noise, below which a
# misfit goes unseen. The value was set on `benchmarks/misfit.py` and the heated bar.
_GROWTH = 1.5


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
            normal = rng.standard_normal(len(drawn))
            drawn[:, positions] = self._systematic(name, place, covariances.summaries.slopes[positions], normal)
        return drawn

    def _systematic(self, name: str, place: Place, slopes: Array, normal: Array) -> Array:
        """Draw it at a place with the simulator's `slopes`, given a standard `normal` number for each draw."""
        drawn = np.zeros((len(self.components), len(place.simulated)))
        beyond = np.hypot(self._beyond_controls(place.controls), self._beyond_coordinates(name, place))
        growth = _GROWTH * beyond * (1 + beyond)
        unseen = float(np.median(self.allowance.summaries[name].sds))
        of_pattern: dict[Pattern, tuple[Array, Array]] = {}
        for index, rows, component in self._by_component():
            variance = np.zeros(len(place.simulated))
            with_summaries = np.zeros((len(variance), self.summaries.shape[1]))
            for term in component:
                if term.pattern.kind == Kind.SPECIMENS or (term.output == name and term.pattern.kind in PROCESSES):
                    if term.pattern not in of_pattern:
                        of_pattern[term.pattern] = self._moments(name, term.pattern, place, slopes)
                    variance += term.size**2 * of_pattern[term.pattern][0]
                    with_summaries += term.size**2 * of_pattern[term.pattern][1]

            joint, solved = self._conditioning[index]
            mean = (with_summaries @ solved).T
            known = joint.squares(with_summaries.T)
            level = next(term.size for term in component if term.output == name and term.pattern.kind == Kind.STATED)
            open_variance = np.maximum(variance - known, 0)
            sd = np.sqrt(open_variance + growth**2 * (open_variance + (level * unseen) ** 2))
            drawn[rows] = mean + normal[rows, None] * sd
        return drawn

    def in_new_experiment(
        self, name: str, controls: Mapping[str, float | str], coordinate: Array | None, at_probes: Array, normal: Array
    ) -> Array:
        """Draw it (draws, points) along the output's `coordinate`, given the simulator there at the probes."""
        measured = self._covariances[name].measured
        coordinates = measured.coordinates_at(np.zeros(at_probes.shape[1]) if coordinate is None else coordinate)
        has_worked = np.isfinite(at_probes).all(axis=1)
        offsets = (self.allowance.probes - self.allowance.centre)[has_worked]
        slopes = np.linalg.lstsq(offsets, at_probes[has_worked] - at_probes[0])[0].T
        return self._systematic(name, Place(controls, coordinates, at_probes[0]), slopes, normal)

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

    def _moments(self, name: str, pattern: Pattern, place: Place, slopes: Array) -> tuple[Array, Array]:
        """Return a pattern's variance at a place, and its covariance (points, summaries) with all the summaries."""
        covariances = self._covariances[name]
        if pattern.kind != Kind.SPECIMENS:
            counts = {other: len(summaries.experiment) for other, summaries in self.allowance.summaries.items()}
            by_output = {other: np.zeros((len(slopes), count)) for other, count in counts.items()}
            by_output[name] = covariances.with_place(pattern, place)
            return covariances.amplitude(pattern, place) ** 2, np.hstack(list(by_output.values()))

        experiments = experiments_of(self._covariances)
        of_values = covariances.of_own_values(pattern, experiments, place.controls)
        row = -1 if place.experiment < 0 else int(np.searchsorted(experiments, place.experiment))
        columns = [specimen_columns(one, pattern.index, experiments) for one in self.allowance.summaries.values()]
        own_slopes = slopes[:, pattern.index]
        return of_values[row, row] * own_slopes**2, np.outer(own_slopes, np.vstack(columns) @ of_values[row, :-1])

    def _beyond_controls(self, controls: Mapping[str, float | str]) -> float:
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


def range_of(tested: Array) -> float:
    """Return the range of a numeric control's values; or their size if they are all alike, or else 1."""
    return float(np.ptp(tested) or np.abs(tested).max() or 1.0)
