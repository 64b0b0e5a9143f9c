"""One output's emulator for an aim, and what it gives at some inputs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.interpolation import interpolation_error
from calibrant.forward.emulators.curves import CurveEmulator
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.forward.scatter.realisations import CaseScatter
from calibrant.learn.emulator.cheap_model import cheap_curves, cheap_model_grid
from calibrant.learn.emulator.training import CaseRuns, Training
from calibrant.model.data.measurements import Output
from calibrant.studies.aimed.aim import Aim, input_names

# An error's components are folded into so many. They fall off so fast that those which are added hardly interfere.
_DIRECTIONS = 6


@dataclass(frozen=True)
class Emulated:
    """An output at some rows of inputs, as a mean and an error on the emulator's scale."""

    output: Output
    transform: OutputTransform
    mean: Array
    """(rows, points)"""
    weight_sds: Array
    """The error is a sum of independent components with these sds: (rows, components)."""
    basis: Array
    """Their shapes: (components, points). The last is the error of interpolating between the runs' coordinates."""

    def values(self, error: Array | float = 0.0) -> Array:
        """Return the mean plus an error, on the user's scale."""
        return self.output.possible(self.output.backward(self.transform.expand(self.mean + error)))

    def error(self, normals: Array) -> Array:
        """Return the error (rows, points) that standard `normals` (rows, components) stand for."""
        return np.asarray((normals * self.weight_sds) @ self.basis)

    def variance(self) -> Array:
        """Return the variance of the error (rows, points), on the user's scale."""
        return np.asarray((self.values(np.sqrt(self.weight_sds**2 @ self.basis**2)) - self.values()) ** 2)

    def typical_errors(self) -> Iterator[Array]:
        """Yield a few errors. The sum of their effects' squares is the variance of whatever follows from the output."""
        for first in range(min(_DIRECTIONS, len(self.basis))):
            error = self.weight_sds[:, first::_DIRECTIONS] @ self.basis[first::_DIRECTIONS]
            if error.any():
                yield error


@dataclass(frozen=True)
class OutputEmulator:
    """An emulator, with what it has learnt from."""

    aim: Aim
    runs: CaseRuns
    training: Training
    curves: CurveEmulator
    scatter: CaseScatter | None = None
    """Where it is physical."""

    @property
    def is_scalar(self) -> bool:
        return self.training.coordinates is None

    @property
    def run_inputs(self) -> Array:
        """The inputs of its runs."""
        done = self.runs.done
        columns = {**done.region.held, **dict(zip(done.region.names, done.values.T, strict=True))}
        return np.column_stack(
            [np.broadcast_to(columns[name], len(done.rows)) for name in input_names(self.aim.problem)]
        )

    def columns_at(self, coordinates: Array | None) -> Array:
        """Return the indices of some of the aim's coordinates. A scalar has one column for them all."""
        if self.training.coordinates is None or coordinates is None:
            return np.zeros(1, dtype=int)
        return np.searchsorted(self.training.coordinates, coordinates)

    def unit_points(self, inputs: Array) -> Array:
        """Return rows of inputs in the emulator's own unit cube."""
        return self.aim.unit_points(self.training.region, inputs)

    def at(self, inputs: Array, columns: Array | slice = slice(None)) -> Emulated:
        """Return the output at rows of inputs, and at some of the aim's coordinates."""
        x = self.unit_points(inputs)
        mean = self.curves.offset[columns] + self._cheap_model_at(inputs, columns)
        weight_sds = []
        for part in self.curves.parts:
            weights, relative_variance = part.kriging.predict(x)
            mean = mean + weights @ part.basis[:, columns]
            weight_sds.append(np.sqrt(np.outer(relative_variance, part.variances)))

        transform = self.curves.transform
        of_interpolation = self._interpolation_sds(x, columns) / transform.slope(mean).mean(axis=0)
        basis = np.vstack([self.curves.basis[:, columns], of_interpolation])
        return Emulated(self.training.output, transform, mean, np.column_stack([*weight_sds, np.ones(len(x))]), basis)

    def varying_error(self, inputs: Array, columns: Array) -> Array:
        """Return rows whose squares sum to the covariance (points, points) of the error's changes among some inputs.

        They are on the output's transformed scale. An error that is the same at all the inputs is left out.
        """
        x = self.unit_points(inputs)
        emulated = self.at(inputs, columns)
        # Interpolation is taken to get the changes wrong by the same share as the values.
        changes = np.linalg.norm(emulated.mean - emulated.mean.mean(axis=0))
        rows = [emulated.basis[-1:] * changes / max(np.linalg.norm(emulated.mean), 1e-300)]
        for part in self.curves.parts:
            _, covariance = part.kriging.predict_jointly(x)
            varying = max(covariance.diagonal().mean() - covariance.mean(), 0)
            rows.append(np.sqrt(varying * part.variances)[:, None] * part.basis[:, columns])
        return np.asarray(np.vstack(rows) * self.curves.transform.slope(emulated.mean).mean(axis=0))

    def draw_scatter(self, inputs: Array, rng: np.random.Generator) -> Array:
        """Draw a realisation's scatter (rows, the aim's coordinates) on the emulator's scale; or return zeros.

        Equal streams give the scatter of one realisation in each of an aim's outputs.
        """
        if self.scatter is None:
            return np.zeros((1, len(self.curves.offset)))
        columns = self.scatter.columns[self.training.output.name]
        return np.asarray(self.scatter.model.draw(self.unit_points(inputs), rng)[:, columns])

    def checked_on(self, other: "OutputEmulator", rows: Array, inputs: Array) -> "OutputEmulator":
        """Return it widened, if need be, until it holds some of another's runs: a mask of those, with their inputs."""
        emulated = self.at(inputs)
        actual = self.curves.transform.compress(other.training.curves[rows])
        variance = float(np.mean(emulated.weight_sds**2 @ emulated.basis**2))
        widening = max(float(np.mean((actual - emulated.mean) ** 2)) / (variance + 1e-300), 1.0)
        parts = tuple(replace(part, variances=widening * part.variances) for part in self.curves.parts)
        return replace(self, curves=replace(self.curves, parts=parts))

    def _interpolation_sds(self, x: Array, columns: Array | slice) -> Array:
        """Return the error of interpolating to each coordinate, judged on the run nearest to the points `x`."""
        if self.training.coordinates is None:
            return np.zeros(len(self.curves.offset))[columns]
        squared_distances = np.sum((self.runs.done.unit - x.mean(axis=0)) ** 2, axis=1)
        nearest_run = self.runs.outputs[int(squared_distances.argmin())]
        coordinates = self.training.coordinates[columns]
        return interpolation_error(self.aim.problem, nearest_run, self.training.output, coordinates)

    def _cheap_model_at(self, inputs: Array, columns: Array | slice) -> Array | float:
        problem = self.runs.problem
        if not problem.cheap_model:
            return 0.0
        training = self.training
        grid = cheap_model_grid(problem, training.case, training.coordinates)
        coordinates = None if training.coordinates is None else training.coordinates[columns]
        return cheap_curves(problem, training.output, self.aim.by_name(inputs), grid, coordinates, experiment=0)


Emulators = dict[str, OutputEmulator]
"""One for each of an aim's outputs, by its name."""
