"""The Poisson distribution, of counts of independent events."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import (
    LARGEST_MEAN,
    SMALLEST_MEAN,
    Distribution,
    count_information,
)
from calibrant.model.errors.measurement import MeasurementErrors


@dataclass(frozen=True)
class Poisson(Distribution):
    """The probability mean^y exp(−mean) / y! of a count y."""

    mean: Array

    @classmethod
    def at(cls, errors: MeasurementErrors, simulated: Array, values: Array) -> "Poisson":
        """Return the distributions whose means are some simulated values."""
        return cls(np.maximum(simulated, SMALLEST_MEAN))

    @property
    def centre(self) -> Array:
        return self.mean

    def log_density(self, measured: Array) -> Array:
        return np.asarray(measured * np.log(self.mean) - self.mean - special.gammaln(measured + 1))

    def log_at_most(self, measured: Array) -> Array:
        return self._log_tail(special.gammaincc(measured + 1, self.mean), measured)

    def log_at_least(self, measured: Array) -> Array:
        return self._log_tail(np.where(measured > 0, special.gammainc(measured, self.mean), 1), measured)

    def deviance(self, measured: Array) -> Array:
        return np.asarray(2 * special.kl_div(measured, self.mean))

    def information(self, measured: Array) -> Array:
        return count_information(measured / self.mean**2, self.mean)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(np.minimum(self.mean, LARGEST_MEAN)), dtype=float)
