"""The kriging core: Gaussian-process regression of several outputs that share one correlation function.

Below, R is the runs' correlation matrix with the nugget on its diagonal, L its Cholesky factor, F the trend's
terms at the runs, and Y the outputs, a row a run. Variances are relative: each output has its own factor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.emulators.kernels import KERNELS, squared_distances


@dataclass(frozen=True)
class Hyperparameters:
    """The process before any run. With the trend "none" it is centred: simple kriging."""

    kernel: str
    trend: str
    lengths: Array
    """One for each input; or three, which hold at its low end, its middle and its high end."""
    nugget: float

    def scaled(self, x: Array) -> Array:
        """Points in units of the lengths. Three lengths warp an input, for outputs that vary faster at one end."""
        if self.lengths.ndim == 1:
            return np.asarray(x / self.lengths)
        left, middle, right = 1 / self.lengths.T
        t = np.clip(x, 0, 1)
        cubic = t * (left + t * (middle - left + t * ((left - 2 * middle + right) / 3)))
        return np.asarray(cubic + (x - t) * np.where(x < 0, left, right))


def warp_basis(x: Array) -> Array:
    """What `Hyperparameters.scaled` multiplies by the three inverse lengths: integrals of the Bernstein quadratics."""
    return np.stack(
        [Hyperparameters("", "", np.where(one, 1.0, np.inf)[None], 0).scaled(x) for one in np.eye(3)], axis=-1
    )


def trend_terms(trend: str, x: Array) -> Array:
    """The trend's terms at points of the unit cube."""
    ones = np.ones((*x.shape[:-1], 0 if trend == "none" else 1))
    if trend in ("none", "constant"):
        return ones
    terms = [ones, centred := x - 0.5]
    if trend == "squares":
        terms.append(centred**2)
    if trend == "quadratic":
        terms += [centred[..., [axis]] * centred[..., axis:] for axis in range(x.shape[-1])]
    return np.concatenate(terms, axis=-1)


def cholesky(correlation: Array, nugget: float, roughness: Array | float = 1.0) -> tuple[Array, float]:
    """L, and the nugget that it took: near-duplicate runs may need more than was asked for."""
    while True:
        trial = correlation.copy()
        trial.flat[:: len(trial) + 1] += nugget * roughness
        factor, failed = linalg.lapack.dpotrf(trial.T, lower=True, overwrite_a=True)
        if not failed:
            return factor, nugget
        if nugget > 1:
            raise linalg.LinAlgError("the runs' correlation matrix is not finite")
        nugget = max(10 * nugget, 1e-13)


@dataclass(frozen=True)
class Kriging:
    hyperparameters: Hyperparameters
    x: Array
    y: Array
    nugget: float
    inverse_factor: Array
    """L⁻¹"""
    trend_basis: Array
    """Q of the QR decomposition L⁻¹F = QT."""
    trend_inverse: Array
    """T⁻¹"""
    roughness: Array
    """Each run's multiple of the nugget."""

    @classmethod
    def condition(
        cls, hyperparameters: Hyperparameters, x: Array, y: Array, roughness: Array | None = None
    ) -> "Kriging":
        scaled, roughness = hyperparameters.scaled(x), np.ones(len(x)) if roughness is None else roughness
        factor, nugget = cholesky(
            KERNELS[hyperparameters.kernel].value(squared_distances(scaled, scaled)), hyperparameters.nugget, roughness
        )
        inverse = np.ascontiguousarray(linalg.lapack.dtrtri(factor, lower=True)[0])
        basis, triangle = np.linalg.qr(inverse @ trend_terms(hyperparameters.trend, x))
        return cls(hyperparameters, x, y, nugget, inverse, basis, np.linalg.inv(triangle), roughness)

    @cached_property
    def residuals(self) -> Array:
        """L⁻¹(Y − F b), where b is the trend's generalised least-squares estimate."""
        whitened = self.inverse_factor @ self.y
        return np.asarray(whitened - self.trend_basis @ (self.trend_basis.T @ whitened))

    @property
    def freedom(self) -> int:
        return len(self.x) - int(self.trend_basis.shape[1])

    def output_covariance(self) -> Array:
        """The estimate of the covariance between outputs (Perrin's eq. 27, less the trend's freedom)."""
        return np.asarray(self.residuals.T @ self.residuals / self.freedom)

    def mean(self, x: Array) -> Array:
        flat, (weights, coefficients) = x.reshape(-1, x.shape[-1]), self._weights
        mean = self._correlation(self.hyperparameters.scaled(flat), self._runs) @ weights
        return np.asarray(mean + trend_terms(self.hyperparameters.trend, flat) @ coefficients).reshape(
            *x.shape[:-1], -1
        )

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean (…, outputs) and the relative variance (…) at points (…, inputs), nugget included."""
        flat = x.reshape(-1, x.shape[-1])
        mean, variance = np.empty((len(flat), self.y.shape[1])), np.empty(len(flat))
        step = max(1, 100_000 // len(self.x))  # Keeps the work arrays in the processor's cache.
        for start in range(0, len(flat), step):
            part = slice(start, start + step)
            _, mean[part], explained, added = self._project(flat[part])
            variance[part] = np.einsum("ij,ij->i", added, added) - np.einsum("ij,ij->i", explained, explained)
        variance = np.maximum(variance + 1, 0) + self.nugget
        return mean.reshape(*x.shape[:-1], -1), variance.reshape(x.shape[:-1])

    def predict_jointly(self, x: Array) -> tuple[Array, Array]:
        """The mean (…, points, outputs) and relative covariance (…, points, points) of sets of points."""
        scaled, mean, explained, added = self._project(x)
        distances = np.zeros((*x.shape[:-1], x.shape[-2]))
        for axis in range(x.shape[-1]):
            distances += (scaled[..., :, None, axis] - scaled[..., None, :, axis]) ** 2
        covariance = KERNELS[self.hyperparameters.kernel].value(distances)
        covariance -= explained @ explained.mT
        covariance += added @ added.mT
        covariance += self.nugget * np.eye(x.shape[-2])
        return mean, covariance

    def covariance(self, a: Array, b: Array) -> Array:
        """The relative covariance between two lists of points, without the nugget."""
        (at_a, _, v_a, u_a), (at_b, _, v_b, u_b) = self._project(a), self._project(b)
        return np.asarray(self._correlation(at_a, at_b) - v_a @ v_b.T + u_a @ u_b.T)

    def difference(self, x: Array, other: Array) -> tuple[Array, Array]:
        """The mean and the relative variance of the process at points less that at one other, without the nugget."""
        scaled, mean, v, u = self._project(np.vstack([x, other]))
        before_runs = 2 - 2 * self._correlation(scaled[:-1], scaled[-1:])[:, 0]
        variance = before_runs - np.sum((v[:-1] - v[-1]) ** 2, axis=1) + np.sum((u[:-1] - u[-1]) ** 2, axis=1)
        return mean[:-1] - mean[-1], np.maximum(variance, 0)

    def correlation(self, x: Array) -> Array:
        """Between points and the runs, before any run is known."""
        return self._correlation(self.hyperparameters.scaled(x), self._runs)

    def on(self, runs: Array) -> "Kriging":
        """The same process, knowing only some of the runs."""
        return Kriging.condition(self.hyperparameters, self.x[runs], self.y[runs], self.roughness[runs])

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each run's outputs less their prediction from the other runs, and its relative variance.

        With P = R⁻¹ − R⁻¹F(FᵀR⁻¹F)⁻¹FᵀR⁻¹, these are (PY)ᵢ / Pᵢᵢ and 1 / Pᵢᵢ (Dubrule, 1983).
        """
        root = self.inverse_factor - self.trend_basis @ (self.trend_basis.T @ self.inverse_factor)
        precision = np.maximum(np.einsum("ij,ij->j", root, root), 1e-12)
        return self._weights[0] / precision[:, None], 1 / precision

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """R⁻¹(Y − F b), and b."""
        coefficients = self.trend_inverse @ (self.trend_basis.T @ (self.inverse_factor @ self.y))
        return self.inverse_factor.T @ self.residuals, coefficients

    @cached_property
    def _runs(self) -> Array:
        return self.hyperparameters.scaled(self.x)

    def _correlation(self, a: Array, b: Array) -> Array:
        return KERNELS[self.hyperparameters.kernel].value(squared_distances(a, b))

    def _project(self, x: Array) -> tuple[Array, ...]:
        """The scaled points, the mean, and v and u such that the covariance is k − vvᵀ + uuᵀ (Perrin's eq. 25)."""
        flat = x.reshape(-1, x.shape[-1])
        scaled, terms = self.hyperparameters.scaled(flat), trend_terms(self.hyperparameters.trend, flat)
        cross, (weights, coefficients) = self._correlation(scaled, self._runs), self._weights
        mean = cross @ weights + terms @ coefficients
        explained = linalg.blas.dtrmm(1.0, self.inverse_factor.T, cross.T, trans_a=True, overwrite_b=True).T
        added = terms @ self.trend_inverse - explained @ self.trend_basis
        return tuple(part.reshape(*x.shape[:-1], part.shape[1]) for part in (scaled, mean, explained, added))
