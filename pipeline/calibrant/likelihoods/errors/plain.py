"""Plain normal errors, whose covariance is known but for one factor: their level. `noise.py` has their algebra."""

import numpy as np

from calibrant.arrays import Array
from calibrant.likelihoods.errors.model import MeasurementErrors, unless_failed
from calibrant.likelihoods.errors.noise import draw_errors, levels, log_density, log_normaliser, solve, whiten


class PlainErrors(MeasurementErrors):
    """Normal errors that do not depend on the simulated values, and of which none is censored."""

    def log_density(self, simulated: Array, values: Array) -> Array:
        return log_density(self.noise, self.residuals(simulated, values), self._levels(values)[:, 0])

    def add_log_density(self, total: Array, simulated: Array, values: Array) -> None:
        """The two terms are added one by one. Any other order rounds otherwise, and changes released draws."""
        whitened = self.residuals(simulated, values)
        level = levels(self.noise, self.space, values)
        total += log_normaliser(self.noise) - whitened.shape[1] * np.log(level)
        total -= 0.5 * np.einsum("ij,ij->i", whitened, whitened) / level**2

    def draw(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        return np.asarray(simulated + draw_errors(self.noise, self.space, values, rng))

    def normal_scores(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        return np.asarray(self.residuals(simulated, values) / self._levels(values))

    def residuals(self, simulated: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            whitened = whiten(self.noise, self.measured.values - simulated)
        if self.noise.blocks:
            return unless_failed(whitened, simulated, np.inf)
        return whitened

    def pulls(self, simulated: Array, values: Array) -> Array:
        return np.asarray(solve(self.noise, self.measured.values - simulated) / self._levels(values) ** 2)

    def sds(self, simulated: Array, values: Array) -> Array:
        return self.scales(simulated, values)

    def whiten(self, changes: Array, simulated: Array, values: Array) -> Array:
        return np.asarray(whiten(self.noise, changes) / self._levels(values))

    @property
    def level_axes(self) -> Array:
        axis = self.space.names.index(self.noise.estimated) if self.noise.estimated else -1
        return np.full(len(self.noise.sd), axis)

    @property
    def shape_axes(self) -> list[int]:
        return []

    def _levels(self, values: Array) -> Array:
        return levels(self.noise, self.space, values)[:, None]
