"""The errors of an output with an allowance for misfit, which are normal in weighted sums of its residuals."""

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.model.data.measurements import Measured
from calibrant.model.errors.measurement import MeasurementErrors, unless_failed
from calibrant.model.priors.prior import Prior


class EnlargedErrors(MeasurementErrors):
    """Their log-density lacks its constant, since it is not that of the measured values themselves."""

    def __init__(self, measured: Measured, prior: Prior, stated: MeasurementErrors) -> None:
        assert measured.enlarged is not None
        super().__init__(measured, prior)
        self._stated = stated
        self._enlarged = measured.enlarged
        factor = np.linalg.cholesky(self._enlarged.covariance)
        self._whitener = linalg.solve_triangular(factor, self._enlarged.weights.T, lower=True).T

    def log_density(self, simulated: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            squares = np.sum(((self._enlarged.target - simulated) @ self._whitener) ** 2, axis=1)
        return unless_failed(self._log_ratio_of_estimates(values) - squares / 2, simulated, -np.inf)

    def draw(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        """Draw the stated noise alone. What the allowance adds depends on the residuals: see `misfit/draws.py`."""
        return self._stated.draw(simulated, values, rng)

    def normal_scores(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        return self.residuals(simulated, values)

    def residuals(self, simulated: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return unless_failed(self.whiten(self._enlarged.target - simulated, simulated, values), simulated, np.inf)

    def gradient(self, simulated: Array, values: Array) -> Array:
        return self.solve(self._enlarged.target - simulated, simulated, values)

    def sds(self, simulated: Array, values: Array) -> Array:
        return np.broadcast_to(self._enlarged.sds, (len(values), len(self._enlarged.sds)))

    def whiten(self, changes: Array, simulated: Array, values: Array) -> Array:
        """Return the whitened sums, followed by as many zeros as make up the number of measured values."""
        whitened = np.zeros(changes.shape)
        whitened[:, : self._whitener.shape[1]] = changes @ self._whitener
        return whitened

    def solve(self, changes: Array, simulated: Array, values: Array) -> Array:
        return np.asarray(changes @ self._whitener @ self._whitener.T)

    @property
    def level_axes(self) -> Array:
        return np.full(len(self.measured.values), -1)

    @property
    def shape_axes(self) -> list[int]:
        return []

    def _log_ratio_of_estimates(self, values: Array) -> Array:
        """Return the log of the posterior over the prior (rows,) of what is estimated of the stated errors.

        The allowance has integrated those quantities out. This gives them back their posterior.
        """
        total = np.zeros(len(values))
        for name, (mean, sd) in self._enlarged.estimates.items():
            axis = self.prior.names.index(name)
            with np.errstate(all="ignore"):
                logarithms = np.log(values[:, axis])
                log_prior = self.prior.axes[axis].prior.log_density(values[:, axis]) + logarithms
            total += np.where(np.isfinite(log_prior), -(((logarithms - mean) / sd) ** 2) / 2 - log_prior, 0)
        return total
