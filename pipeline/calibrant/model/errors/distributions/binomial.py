"""The binomial distribution, of the successes among a known number of trials."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import SMALLEST_MEAN, Distribution, count_information
from calibrant.model.errors.measurement import MeasurementErrors


@dataclass(frozen=True)
class Binomial(Distribution):
    """The number of successes in so many independent trials, each with the same probability."""

    probability: Array
    trials: Array

    @classmethod
    def at(cls, errors: MeasurementErrors, simulated: Array, values: Array) -> "Binomial":
        """Return the distributions whose probabilities are some simulated values."""
        assert errors.noise.trials is not None
        return cls(np.clip(simulated, SMALLEST_MEAN, np.nextafter(1, 0)), errors.noise.trials[None])

    @property
    def centre(self) -> Array:
        return np.asarray(self.trials * self.probability)

    def log_density(self, measured: Array) -> Array:
        failures = self.trials - measured
        log_coefficient = -special.betaln(measured + 1, failures + 1) - np.log(self.trials + 1)
        return np.asarray(
            log_coefficient + measured * np.log(self.probability) + failures * np.log1p(-self.probability)
        )

    def log_at_most(self, measured: Array) -> Array:
        failures = self.trials - measured
        probability = np.where(failures > 0, special.betaincc(measured + 1, failures, self.probability), 1)
        return self._log_tail(probability, measured)

    def log_at_least(self, measured: Array) -> Array:
        failures = self.trials - measured
        probability = np.where(measured > 0, special.betainc(measured, failures + 1, self.probability), 1)
        return self._log_tail(probability, measured)

    def deviance(self, measured: Array) -> Array:
        of_successes = special.rel_entr(measured, self.centre)
        of_failures = special.rel_entr(self.trials - measured, self.trials * (1 - self.probability))
        return np.asarray(2 * (of_successes + of_failures))

    def information(self, measured: Array) -> Array:
        """It is that about the mean count, times the square of the trials."""
        mean_failures = self.trials * (1 - self.probability)
        curvature = measured / self.centre**2 + (self.trials - measured) / mean_failures**2
        return np.asarray(self.trials**2 * count_information(curvature, self.centre * (1 - self.probability)))

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(rng.binomial(self.trials.astype(np.int64), self.probability), dtype=float)
