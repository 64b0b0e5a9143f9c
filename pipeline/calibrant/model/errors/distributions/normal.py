"""The normal distribution, for errors that grow with the value or have censored values."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import Distribution
from calibrant.model.errors.measurement import MeasurementErrors
from calibrant.model.errors.noise import LOG_TWO_PI


@dataclass(frozen=True)
class Normal(Distribution):
    """Measurements that scatter normally about the simulated values."""

    mean: Array
    sd: Array

    @classmethod
    def at(cls, errors: MeasurementErrors, simulated: Array, values: Array) -> "Normal":
        """Return the distributions about some simulated values, for rows of the sampled `values`."""
        return cls(simulated, errors.scales(simulated, values))

    @property
    def centre(self) -> Array:
        return self.mean

    def log_density(self, measured: Array) -> Array:
        return np.asarray(-(self.deviance(measured) + LOG_TWO_PI) / 2 - np.log(self.sd))

    def log_at_most(self, measured: Array) -> Array:
        return np.asarray(special.log_ndtr((measured - self.mean) / self.sd))

    def log_at_least(self, measured: Array) -> Array:
        return np.asarray(special.log_ndtr((self.mean - measured) / self.sd))

    def deviance(self, measured: Array) -> Array:
        return np.asarray(((measured - self.mean) / self.sd) ** 2)

    def information(self, measured: Array) -> Array:
        return np.asarray(self.sd**-2.0)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(self.mean + self.sd * rng.standard_normal(self.sd.shape))
