"""What a distribution of single measurements provides.

An instance stands for many at once, as scipy's do: its fields are arrays of the shape (rows, measured values), or with
only one column. scipy's own take longer to be made than a whole likelihood should.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from calibrant.arrays import Array

SMALLEST_MEAN = 1e-100
"""A count's mean, or a probability, is taken to be at least this. A solver may return 0, or a trace less."""
LARGEST_MEAN = 1e15
"""Counts are drawn for no larger mean, since numpy's generator refuses those near the largest integer."""

_SMALLEST_PROBABILITY = 1e-290


@dataclass(frozen=True)
class Distribution(ABC):
    """The distributions of some measured values. Every method works element by element."""

    name: ClassVar[str]
    parameters: ClassVar[Mapping[str, float | None]] = {}
    """The default of each of its own parameters, or None if the user must give it."""
    is_of_counts: ClassVar[bool] = False
    """Whether the measurements are whole numbers, which have no `scale`."""
    has_trials: ClassVar[bool] = False
    """Whether they count the successes in known `trials`, so that the simulator gives a probability."""
    is_normal_mixture: ClassVar[bool] = False
    """Whether it has `as_normal_mixture`, which a discrepancy needs of any distribution but the normal one."""

    simulated: Array

    @classmethod
    def at(cls, simulated: Array, **parameters: Array) -> Self:
        """Return the distributions about some simulated values. Those of counts are first brought into their range."""
        if cls.is_of_counts:
            simulated = np.clip(simulated, SMALLEST_MEAN, np.nextafter(1, 0) if cls.has_trials else np.inf)
        return cls(simulated, **parameters)

    @property
    def centre(self) -> Array:
        """The mean of what is measured; or its median, where it may have no mean."""
        return self.simulated

    @abstractmethod
    def log_density(self, measured: Array) -> Array:
        """Return the logarithm of the density at `measured`, or of a count's probability."""

    @abstractmethod
    def log_at_most(self, measured: Array) -> Array:
        """Return the logarithm of the probability of `measured` or less."""

    @abstractmethod
    def log_at_least(self, measured: Array) -> Array:
        """Return the logarithm of the probability of `measured` or more."""

    @abstractmethod
    def information(self, measured: Array) -> Array:
        """Return how sharply `log_density` bends with the simulated value: a positive stand-in for that curvature."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """Draw a measurement from each of the distributions."""

    def deviance(self, measured: Array) -> Array:
        """Return twice what `log_density` would gain if the centre were moved to `measured`."""
        centred = self.at(measured, **{field.name: getattr(self, field.name) for field in fields(self)[1:]})
        return np.asarray(2 * (centred.log_density(measured) - self.log_density(measured)))

    def as_normal_mixture(self, measured: Array, added_variance: Array) -> tuple[Array, Array]:
        """Return the variances and the log-weights (…, components) of normal distributions whose mixture this is.

        The mixture need be accurate only for the density at `measured`, once a normal error is added to it.
        """
        raise NotImplementedError

    def of_rows(self, rows: Array) -> Self:
        """Return the distributions in only some of the rows."""
        arrays = [getattr(self, field.name) for field in fields(self)]
        return type(self)(*(array if len(array) == 1 else array[rows] for array in arrays))

    def of_columns(self, columns: Array) -> Self:
        """Return the distributions of only some of the measured values."""
        arrays = [getattr(self, field.name) for field in fields(self)]
        return type(self)(*(array if array.shape[1] == 1 else array[:, columns] for array in arrays))

    def _log_tail(self, probability: Array, measured: Array) -> Array:
        """Return the logarithm of a tail's probability. Where that underflows, its first term stands for it."""
        has_underflown = probability < _SMALLEST_PROBABILITY
        log_probability = np.log(np.maximum(probability, _SMALLEST_PROBABILITY))
        if not has_underflown.any():
            return np.asarray(log_probability)
        return np.where(has_underflown, self.log_density(measured), log_probability)


def count_information(curvature: Array, variance: Array) -> Array:
    """Return the information of counts about their means, given the log-probability's curvature and their variance.

    The expected information, 1 / variance, has no bound as the mean nears 0, though a count of 0 cares little whether
    its mean is 0.001 or 0.01. The curvature is right about that, but is 0 at every count of 0. So this takes the
    curvature, and at least 1 / (variance + 1).
    """
    return np.asarray(np.maximum(curvature, 1 / (variance + 1)))
