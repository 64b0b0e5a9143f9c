"""θ's mean and covariance as functions of λ. `x` are rows of λ on the unit cube, and "parameters" are those of θ."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from calibrant.arrays import Array
from calibrant.forward.emulators.fitting import fit_hyperparameters
from calibrant.forward.emulators.kriging import Kriging
from calibrant.kernels import KERNELS

# The search for the pooled prior: its bounds, and the lengths that it starts from, lest one end in a local optimum.
_LOG_VARIANCE_BOUNDS = (-12, 8)
_LENGTH_BOUNDS = (0.01, 20)
_STARTING_LENGTHS = (0.1, 0.6)


class Moments(NamedTuple):
    """θ's mean and covariance at each of some λ."""

    means: Array
    """(points, parameters)"""
    covariances: Array
    """(points, parameters, parameters)"""
    interpolation_variances: Array
    """The part of each variance that more upstream points would remove: (points, parameters)."""


@dataclass(frozen=True)
class Cut:
    """Each point's own posterior, interpolated (section 3.1): the measurements count once, wherever λ is."""

    means: list[Kriging]
    """Of each parameter's mean."""
    factors: Kriging
    """Of the covariance as L D² Lᵀ, with ones on L's diagonal: first log D, and then L below its diagonal.

    Whatever values these take, they give a valid covariance.
    """

    @classmethod
    def fit(cls, x: Array, means: Array, covariances: Array) -> "Cut":
        """Krige the means (points, parameters) and the covariances of the posteriors at the rows of `x`."""
        roots = np.linalg.cholesky(covariances)
        diagonals = np.diagonal(roots, axis1=1, axis2=2)
        unit_roots = roots / diagonals[:, None]
        rows, columns = np.tril_indices(means.shape[1], -1)
        factors = np.hstack([np.log(diagonals), unit_roots[:, rows, columns]])

        mean_krigings = [_krige(x, parameter_means[:, None]) for parameter_means in means.T]
        return cls(mean_krigings, _krige(x, factors))

    def __call__(self, x: Array) -> Moments:
        """Return θ's moments at each row of `x`, with the kriging variance of its mean added to its own."""
        size = len(self.means)
        means = []
        variances = []
        for kriging in self.means:
            mean, relative_variance = kriging.predict(x)
            means.append(mean)
            variances.append(relative_variance * kriging.output_covariance()[0, 0])
        interpolation_variances = np.column_stack(variances)

        factors = self.factors.mean(x)
        rows, columns = np.tril_indices(size, -1)
        roots = np.tile(np.eye(size), (len(x), 1, 1))
        roots[:, rows, columns] = factors[:, size:]
        roots *= np.exp(factors[:, None, :size])

        covariances = roots @ roots.mT + interpolation_variances[:, :, None] * np.eye(size)
        return Moments(np.hstack(means), covariances, interpolation_variances)


def _krige(x: Array, y: Array) -> Kriging:
    """Fit one kernel to the columns of `y` (points, columns), with a linear trend if there are points to spare."""
    trend = "linear" if len(x) >= 2 * x.shape[1] + 4 else "constant"
    standardised = (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-12)
    hyperparameters = fit_hyperparameters(x, standardised, "matern52", trend)
    return Kriging.condition(hyperparameters, x, y)


@dataclass(frozen=True)
class Pooled:
    """Theorems 1 and 2, which count the measurements once for every point, and so are overconfident.

    θ(λ) has a Gaussian-process prior. Each point's likelihood is a normal about its estimate with a covariance Δ, so
    both theorems are one kriging with that noise. Long vectors run point by point, each with all its parameters.
    """

    x: Array
    estimates: Array
    """(points, parameters)"""
    noise: Array
    """The points' Δ, as one block-diagonal matrix."""
    trend: Array
    """The prior's constant mean of each parameter."""
    variances: Array
    """The prior's variance of each parameter."""
    lengths: Array
    """The prior's length scales: (parameters, upstream dimensions)."""

    @classmethod
    def fit(cls, x: Array, estimates: Array, covariances: Array) -> "Pooled":
        """Choose the prior by its marginal likelihood (eq. 31), given the estimates and their covariances Δ at `x`."""
        size = estimates.shape[1]
        length_count = size * x.shape[1]
        noise = linalg.block_diag(*covariances)
        typical_variances = estimates.var(axis=0) + covariances.diagonal(axis1=1, axis2=2).mean(axis=0)

        def candidate(logs: Array) -> tuple["Pooled", float]:
            """Take the logarithms of the variances over the typical ones, and then those of the lengths."""
            variances = typical_variances * np.exp(logs[:size])
            lengths = np.exp(logs[size:]).reshape(size, -1)
            return cls(x, estimates, noise, np.zeros(size), variances, lengths).with_best_trend()

        def loss(logs: Array) -> float:
            return candidate(logs)[1]

        bounds = [_LOG_VARIANCE_BOUNDS] * size + [np.log(_LENGTH_BOUNDS)] * length_count
        optima = []
        for length in _STARTING_LENGTHS:
            start = np.append(np.zeros(size), np.full(length_count, np.log(length)))
            optima.append(optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds))
        best = min(optima, key=lambda optimum: optimum.fun)
        return candidate(best.x)[0]

    def __call__(self, x: Array) -> Moments:
        """Return θ's moments at each row of `x`. None of its variance is put down to interpolation."""
        size = len(self.trend)
        factor, is_lower = linalg.cho_factor(self._covariance_of_estimates(), lower=True)
        cross_covariance = self._prior_covariance(x, self.x)
        weights = linalg.cho_solve((factor, is_lower), (self.estimates - self.trend).ravel())
        means = self.trend + (cross_covariance @ weights).reshape(-1, size)

        explained = linalg.solve_triangular(factor, cross_covariance.T, lower=True).T.reshape(len(x), size, -1)
        # The trace of extra variance keeps the difference positive despite rounding.
        covariances = np.diag(self.variances * (1 + 1e-10)) - explained @ explained.mT
        return Moments(means, covariances, np.zeros_like(means))

    def with_best_trend(self) -> tuple["Pooled", float]:
        """Return a copy with the trend of generalised least squares (proposition 3), and its loss.

        The loss is the negative logarithm of the marginal likelihood, up to a constant.
        """
        count, size = self.estimates.shape
        factor = linalg.cholesky(self._covariance_of_estimates(), lower=True)
        whitened_estimates = linalg.solve_triangular(factor, self.estimates.ravel(), lower=True)
        whitened_terms = linalg.solve_triangular(factor, np.tile(np.eye(size), (count, 1)), lower=True)
        trend = np.linalg.lstsq(whitened_terms, whitened_estimates)[0]

        residuals = whitened_estimates - whitened_terms @ trend
        loss = np.sum(residuals**2) / 2 + np.log(factor.diagonal()).sum()
        return replace(self, trend=trend), float(loss)

    def _covariance_of_estimates(self) -> Array:
        """Return the prior's covariance at the points plus their noise, with a trace more so that it factorises."""
        jitter = 1e-13 * np.diag(np.tile(self.variances, len(self.x)))
        return np.asarray(self._prior_covariance(self.x, self.x) + self.noise + jitter)

    def _prior_covariance(self, first_x: Array, second_x: Array) -> Array:
        """Return the prior's covariance of θ between two lists of points: (first × parameters, second × parameters).

        The parameters are independent processes, each with a product of Matérn 5/2 kernels (eq. 17–18).
        """
        size = len(self.variances)
        # (first, second, parameters, upstream dimensions)
        distances = (first_x[:, None, None] - second_x[None, :, None]) / self.lengths
        by_parameter = self.variances * KERNELS["matern52"].value(distances**2).prod(axis=3)
        blocks = np.einsum("abp,pq->apbq", by_parameter, np.eye(size))
        return np.asarray(blocks.reshape(len(first_x) * size, -1))
