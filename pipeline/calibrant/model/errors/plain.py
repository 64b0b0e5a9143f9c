"""Plain normal errors, whose covariance is known but for one factor: their level. `noise.py` has their algebra."""

import numpy as np

from calibrant.arrays import Array
from calibrant.model.errors.measurement import MeasurementErrors, unless_failed
from calibrant.model.errors.noise import draw_errors, levels, log_density, solve, whiten


class PlainErrors(MeasurementErrors):
    """Normal errors that do not depend on the simulated values, and of which none is censored."""

    def log_density(self, simulated: Array, values: Array) -> Array:
        return log_density(self.noise, self.residuals(simulated, values), self._levels(values)[:, 0])

    def draw(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        return np.asarray(simulated + draw_errors(self.noise, self.prior, values, rng))

    def normal_scores(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        return np.asarray(self.residuals(simulated, values) / self._levels(values))

    def residuals(self, simulated: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            whitened = whiten(self.noise, self.measured.values - simulated)
        if self.noise.blocks:
            return unless_failed(whitened, simulated, np.inf)
        return whitened

    def gradient(self, simulated: Array, values: Array) -> Array:
        return np.asarray(solve(self.noise, self.measured.values - simulated) / self._levels(values) ** 2)

    def sds(self, simulated: Array, values: Array) -> Array:
        return self.scales(simulated, values)

    def whiten(self, changes: Array, simulated: Array, values: Array) -> Array:
        return np.asarray(whiten(self.noise, changes) / self._levels(values))

    def solve(self, changes: Array, simulated: Array, values: Array) -> Array:
        solved = solve(self.noise, changes.reshape(-1, changes.shape[-1])).reshape(changes.shape)
        return np.asarray(solved / self._levels(values)[:, None] ** 2)

    @property
    def level_axes(self) -> Array:
        axis = self.prior.names.index(self.noise.estimated) if self.noise.estimated else -1
        return np.full(len(self.noise.sd), axis)

    @property
    def shape_axes(self) -> list[int]:
        return []

    def _levels(self, values: Array) -> Array:
        return levels(self.noise, self.prior, values)[:, None]
