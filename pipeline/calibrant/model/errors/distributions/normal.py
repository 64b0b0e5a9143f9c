"""The normal distribution, for errors that grow with the value or have censored values."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import Distribution

LOG_TWO_PI = float(np.log(2 * np.pi))


@dataclass(frozen=True)
class Normal(Distribution):
    """Measurements that scatter normally about the simulated values."""

    name = "normal"

    scale: Array

    def log_density(self, measured: Array) -> Array:
        return np.asarray(-(self.deviance(measured) + LOG_TWO_PI) / 2 - np.log(self.scale))

    def log_at_most(self, measured: Array) -> Array:
        return np.asarray(special.log_ndtr((measured - self.simulated) / self.scale))

    def log_at_least(self, measured: Array) -> Array:
        return np.asarray(special.log_ndtr((self.simulated - measured) / self.scale))

    def deviance(self, measured: Array) -> Array:
        return np.asarray(((measured - self.simulated) / self.scale) ** 2)

    def information(self, measured: Array) -> Array:
        return np.asarray(self.scale**-2.0)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(self.simulated + self.scale * rng.standard_normal(self.scale.shape))
