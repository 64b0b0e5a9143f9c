"""The binomial distribution, of the successes among a known number of trials."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import Distribution, count_information


@dataclass(frozen=True)
class Binomial(Distribution):
    """The number of successes in so many independent trials, each with the simulated probability."""

    name = "binomial"
    is_of_counts = True
    has_trials = True

    trials: Array

    @property
    def centre(self) -> Array:
        return np.asarray(self.trials * self.simulated)

    def log_density(self, measured: Array) -> Array:
        failures = self.trials - measured
        log_coefficient = -special.betaln(measured + 1, failures + 1) - np.log(self.trials + 1)
        return np.asarray(log_coefficient + measured * np.log(self.simulated) + failures * np.log1p(-self.simulated))

    def log_at_most(self, measured: Array) -> Array:
        failures = self.trials - measured
        probability = np.where(failures > 0, special.betaincc(measured + 1, failures, self.simulated), 1)
        return self._log_tail(probability, measured)

    def log_at_least(self, measured: Array) -> Array:
        failures = self.trials - measured
        probability = np.where(measured > 0, special.betainc(measured, failures + 1, self.simulated), 1)
        return self._log_tail(probability, measured)

    def deviance(self, measured: Array) -> Array:
        of_successes = special.rel_entr(measured, self.centre)
        of_failures = special.rel_entr(self.trials - measured, self.trials * (1 - self.simulated))
        return np.asarray(2 * (of_successes + of_failures))

    def information(self, measured: Array) -> Array:
        """Return the information about the mean count, times the square of the trials."""
        mean_failures = self.trials * (1 - self.simulated)
        curvature = measured / self.centre**2 + (self.trials - measured) / mean_failures**2
        return np.asarray(self.trials**2 * count_information(curvature, self.centre * (1 - self.simulated)))

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(rng.binomial(self.trials.astype(np.int64), self.simulated), dtype=float)
