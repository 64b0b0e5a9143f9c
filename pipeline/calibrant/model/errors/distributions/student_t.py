"""Student's t distribution, whose long tails let a few outliers go without moving the fit."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import Distribution
from calibrant.model.errors.measurement import MeasurementErrors


@dataclass(frozen=True)
class StudentT(Distribution):
    """A density proportional to (1 + z² / dof)^(−(dof + 1) / 2), where z = (measured − location) / scale."""

    location: Array
    scale: Array
    dof: Array

    @classmethod
    def at(cls, errors: MeasurementErrors, simulated: Array, values: Array) -> "StudentT":
        """Return the distributions about some simulated values, for rows of the sampled `values`."""
        return cls(simulated, errors.scales(simulated, values), errors.parameter(errors.noise.dof, values))

    @property
    def centre(self) -> Array:
        return self.location

    def log_density(self, measured: Array) -> Array:
        log_constant = -special.betaln(self.dof / 2, 0.5) - np.log(self.dof) / 2
        return np.asarray(log_constant - np.log(self.scale) - self.deviance(measured) / 2)

    def log_at_most(self, measured: Array) -> Array:
        return self._log_tail(special.stdtr(self.dof, (measured - self.location) / self.scale), measured)

    def log_at_least(self, measured: Array) -> Array:
        return self._log_tail(special.stdtr(self.dof, (self.location - measured) / self.scale), measured)

    def deviance(self, measured: Array) -> Array:
        standardised = (measured - self.location) / self.scale
        return np.asarray((self.dof + 1) * np.log1p(standardised**2 / self.dof))

    def information(self, measured: Array) -> Array:
        """It is the curvature's mean over all measurements, since that of an outlier is negative."""
        return np.asarray((self.dof + 1) / (self.dof + 3) / self.scale**2)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(self.location + self.scale * rng.standard_t(self.dof, self.scale.shape))
