"""Student's t distribution, whose long tails let a few outliers go without moving the fit."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import Distribution


@dataclass(frozen=True)
class StudentT(Distribution):
    """A density proportional to (1 + z² / dof)^(−(dof + 1) / 2), where z = (measured − simulated) / scale."""

    name = "student-t"
    # By default the fewest whole degrees of freedom at which the errors have a skewness.
    parameters = {"dof": 4.0}

    scale: Array
    dof: Array

    def log_density(self, measured: Array) -> Array:
        log_constant = -special.betaln(self.dof / 2, 0.5) - np.log(self.dof) / 2
        return np.asarray(log_constant - np.log(self.scale) - self.deviance(measured) / 2)

    def log_at_most(self, measured: Array) -> Array:
        return self._log_tail(special.stdtr(self.dof, (measured - self.simulated) / self.scale), measured)

    def log_at_least(self, measured: Array) -> Array:
        return self._log_tail(special.stdtr(self.dof, (self.simulated - measured) / self.scale), measured)

    def deviance(self, measured: Array) -> Array:
        standardised = (measured - self.simulated) / self.scale
        return np.asarray((self.dof + 1) * np.log1p(standardised**2 / self.dof))

    def information(self, measured: Array) -> Array:
        """Return the curvature's mean over all measurements, since that of an outlier is negative."""
        return np.asarray((self.dof + 1) / (self.dof + 3) / self.scale**2)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(self.simulated + self.scale * rng.standard_t(self.dof, self.scale.shape))
