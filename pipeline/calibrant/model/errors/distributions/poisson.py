"""The Poisson distribution, of counts of independent events."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import LARGEST_MEAN, Distribution, count_information


@dataclass(frozen=True)
class Poisson(Distribution):
    """The probability mean^y exp(−mean) / y! of a count y, whose mean is the simulated value."""

    name = "poisson"
    is_of_counts = True

    def log_density(self, measured: Array) -> Array:
        return np.asarray(measured * np.log(self.simulated) - self.simulated - special.gammaln(measured + 1))

    def log_at_most(self, measured: Array) -> Array:
        return self._log_tail(special.gammaincc(measured + 1, self.simulated), measured)

    def log_at_least(self, measured: Array) -> Array:
        return self._log_tail(np.where(measured > 0, special.gammainc(measured, self.simulated), 1), measured)

    def deviance(self, measured: Array) -> Array:
        return np.asarray(2 * special.kl_div(measured, self.simulated))

    def information(self, measured: Array) -> Array:
        return count_information(measured / self.simulated**2, self.simulated)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(np.minimum(self.simulated, LARGEST_MEAN)), dtype=float)
