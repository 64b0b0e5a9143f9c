"""The negative binomial distribution, of counts that scatter more than Poisson's do."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import LARGEST_MEAN, Distribution, count_information


@dataclass(frozen=True)
class NegativeBinomial(Distribution):
    """A Poisson count whose own mean has a gamma distribution, so that its variance is mean + dispersion × mean²."""

    name = "negative-binomial"
    parameters = {"dispersion": None}
    is_of_counts = True

    dispersion: Array

    def log_density(self, measured: Array) -> Array:
        """The beta function keeps this accurate as the dispersion nears 0, where gamma functions would cancel."""
        shape = 1 / self.dispersion
        odds = self.dispersion * self.simulated
        log_coefficient = -special.betaln(measured + 1, shape) - np.log(measured + shape)
        return np.asarray(log_coefficient + measured * np.log(odds) - (measured + shape) * np.log1p(odds))

    def log_at_most(self, measured: Array) -> Array:
        return self._log_tail(special.betaincc(measured + 1, 1 / self.dispersion, self._chance), measured)

    def log_at_least(self, measured: Array) -> Array:
        probability = np.where(measured > 0, special.betainc(measured, 1 / self.dispersion, self._chance), 1)
        return self._log_tail(probability, measured)

    def deviance(self, measured: Array) -> Array:
        log_ratio = np.log1p(self.dispersion * measured) - np.log1p(self.dispersion * self.simulated)
        return np.asarray(
            2 * (special.rel_entr(measured, self.simulated) - (measured + 1 / self.dispersion) * log_ratio)
        )

    def information(self, measured: Array) -> Array:
        shape = 1 / self.dispersion
        curvature = measured / self.simulated**2 - (measured + shape) / (self.simulated + shape) ** 2
        return count_information(curvature, self.simulated + self.dispersion * self.simulated**2)

    def draw(self, rng: np.random.Generator) -> Array:
        own_means = rng.gamma(1 / self.dispersion, self.dispersion * self.simulated)
        return np.asarray(rng.poisson(np.minimum(own_means, LARGEST_MEAN)), dtype=float)

    @property
    def _chance(self) -> Array:
        """The chance that a trial adds to the count, if that is seen as trials until 1 / dispersion have failed."""
        odds = self.dispersion * self.simulated
        return np.asarray(odds / (1 + odds))
