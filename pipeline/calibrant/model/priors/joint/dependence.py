"""How some parameters depend on each other under the prior.

Each parameter has a prior of its own, which takes its value to a *normal score*: the standard normal's quantile at the
same probability. Independent parameters have independent standard normal scores. A `Dependence` gives them another
distribution, so the bounds of their own priors hold whatever it is.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant.arrays import Array


@dataclass(frozen=True)
class Dependence(ABC):
    """A distribution of the normal scores (rows, names) of some parameters."""

    names: tuple[str, ...]

    @abstractmethod
    def log_density(self, scores: Array) -> Array:
        """Return the normalised log-density of each row of scores."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` rows of scores."""

    @property
    def ranges(self) -> list[tuple[float, float]] | None:
        """The range of each parameter's values in which runs are placed, unless its own prior gives that."""
        return None

    def log_factor(self, scores: Array) -> Array:
        """Return the logarithm of what the product of the parameters' own densities must be multiplied by."""
        if_independent = -0.5 * np.sum(scores**2 + np.log(2 * np.pi), axis=1)
        return np.asarray(self.log_density(scores) - if_independent)


@dataclass(frozen=True)
class Copula(Dependence):
    """Normal scores with a correlation matrix: a Gaussian copula. Each parameter by itself keeps its own prior."""

    correlations: Array

    def log_density(self, scores: Array) -> Array:
        whitened = scores @ self._whitener.T
        log_height = np.log(self._whitener.diagonal()).sum()
        return np.asarray(log_height - 0.5 * np.sum(whitened**2 + np.log(2 * np.pi), axis=1))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.asarray(rng.standard_normal((count, len(self.names))) @ np.linalg.cholesky(self.correlations).T)

    @cached_property
    def _whitener(self) -> Array:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(self.correlations)))
