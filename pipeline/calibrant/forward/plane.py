"""A linear regression of some runs as a forward model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.data import Data
from calibrant.model.errors.errors import Errors
from calibrant.model.forward import Forward, Outputs
from calibrant.model.priors.prior import Prior


@dataclass(frozen=True)
class Plane(Forward):
    """Each output as intercept + θ slopes, by least squares, with the parameters θ in the samplers' coordinates."""

    prior: Prior
    """Of the parameters alone."""
    data: Data
    points: Array
    """The θ that were run: (runs, parameters)."""
    runs: Outputs
    emulator_errors: Outputs = field(default_factory=dict)
    """Draws of the error of an emulator that has stood in for the runs."""

    @cached_property
    def slopes(self) -> Outputs:
        """Each output's derivatives: (parameters, measured values)."""
        offsets = self.points - self.points.mean(axis=0)
        return {name: np.linalg.lstsq(offsets, runs - runs.mean(axis=0))[0] for name, runs in self.runs.items()}

    def mean(self, values: Array) -> Outputs:
        return self.within_range(self.at(self.prior.points(values)))

    def at(self, points: Array) -> Outputs:
        """Return the outputs at rows of θ in the samplers' coordinates. Further columns are ignored."""
        offsets = points[:, : len(self.prior.axes)] - self.points.mean(axis=0)
        return {name: runs.mean(axis=0) + offsets @ self.slopes[name] for name, runs in self.runs.items()}

    def within_range(self, outputs: Outputs) -> Outputs:
        """Return the outputs with those of counts kept possible, which on a plane they need not be."""
        noise = Errors(self.prior, self.data).noise
        return {name: noise[name].within_range(mean, resolution=np.inf) for name, mean in outputs.items()}

    def typical_errors(self, point: Array) -> list[Outputs]:
        """Return samples of the plane's error near one θ: the regression's residuals, and any emulator's errors.

        Beyond the runs, the residuals grow as the squared Mahalanobis distance, which is 1 a parameter among them.
        """
        count, size = self.points.shape
        offset = point[:size] - self.points.mean(axis=0)
        precision = np.linalg.pinv(np.atleast_2d(np.cov(self.points, rowvar=False)))
        growth = max(1.0, offset @ precision @ offset / size)
        scale = growth * np.sqrt(count / (count - size - 1))

        residuals = {name: scale * (self.runs[name] - fitted) for name, fitted in self.at(self.points).items()}
        return [residuals, self.emulator_errors] if self.emulator_errors else [residuals]

    def sample_error(self, values: Array, rng: np.random.Generator) -> Outputs:
        drawn: Outputs = {}
        for errors in self.typical_errors(self.prior.points(values).mean(axis=0)):
            count = len(next(iter(errors.values())))
            weights = rng.standard_normal((len(values), count)) / np.sqrt(count)
            drawn = {name: drawn.get(name, 0.0) + weights @ rows for name, rows in errors.items()}
        return drawn

    def compared(self, data: Data) -> "Plane":
        """Return the plane of the data's `measured` outputs, if this one is of their `observed` ones."""
        return self._mapped(data, data.compared)

    def without(self, experiment: int) -> "Plane":
        is_kept = {output.name: measured.experiment != experiment for output, measured in self.data.measured}

        def kept_columns(outputs: Outputs) -> Outputs:
            return {name: rows[:, is_kept[name]] for name, rows in outputs.items() if is_kept[name].any()}

        return self._mapped(self.data.without(experiment), kept_columns)

    def _mapped(self, data: Data, linear_map: Callable[[Outputs], Outputs]) -> "Plane":
        errors = linear_map(self.emulator_errors) if self.emulator_errors else {}
        return replace(self, data=data, runs=linear_map(self.runs), emulator_errors=errors)
