"""The kriging core: Gaussian-process regression of several outputs that share one correlation function.

Each output is a polynomial *trend* plus a centred Gaussian process. The symbols are:

    Y   (runs, outputs)    the outputs at the runs
    R   (runs, runs)       the runs' correlation matrix, with the nugget added to its diagonal
    L   (runs, runs)       the lower Cholesky factor of R
    F   (runs, terms)      the trend's terms at the runs
    Q, T                   the QR decomposition L⁻¹F = QT
    b   (terms, outputs)   the trend's coefficients, by generalised least squares: T⁻¹QᵀL⁻¹Y

The *nugget* is the variance of the part of a run that correlates with no other run. Like every variance here it is
*relative*: multiply it by an output's own variance, which `Kriging.output_covariance` estimates.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.kernels import KERNELS, squared_distances

# Points are predicted in batches whose work arrays hold about this many numbers, to stay in the processor's cache.
_BATCH_NUMBERS = 100_000
# A nugget that proves too small is raised to at least this, since one near the rounding error of 1 changes nothing.
_SMALLEST_RAISED_NUGGET = 1e-13


@dataclass(frozen=True)
class Hyperparameters:
    """The description of a Gaussian process on the unit cube, before it has seen any run."""

    kernel: str
    """The correlation function: "matern52" or "squared-exponential"."""
    trend: str
    """The polynomial, as `trend_terms` names it. With "none" the process is centred, which is simple kriging."""
    lengths: Array
    """The length scales: (inputs,), or (inputs, 3) for each input's low end, middle and high end."""
    nugget: float
    """The relative variance of the part of a run that correlates with no other run."""

    def scaled(self, x: Array) -> Array:
        """Return the points `x` (…, inputs) in units of the length scales.

        Three lengths warp an input, which suits outputs that vary faster at one of its ends.
        """
        if self.lengths.ndim == 1:
            return np.asarray(x / self.lengths)
        return _warp(x, 1 / self.lengths.T)

    def correlation(self, a: Array, b: Array) -> Array:
        """Return the kernel (m, n) between the points `a` (m, inputs) and `b` (n, inputs), both already scaled."""
        return KERNELS[self.kernel].value(squared_distances(a, b))


def _warp(x: Array, inverse_lengths: Array) -> Array:
    """Return the integral from 0 to `x` (…, inputs) of an inverse length that varies along each input.

    `inverse_lengths` (3, inputs) holds low, middle and high. At t in [0, 1] the inverse length is the Bernstein
    quadratic low (1 − t)² + middle 2t (1 − t) + high t². Beyond either end it keeps its value at that end.
    """
    low, middle, high = inverse_lengths
    t = np.clip(x, 0, 1)
    inside = t * (low + t * (middle - low + t * ((low - 2 * middle + high) / 3)))
    return np.asarray(inside + (x - t) * np.where(x < 0, low, high))


def warp_basis(x: Array) -> Array:
    """Return the integrals (…, inputs, 3) of the three Bernstein quadratics up to the points `x` (…, inputs).

    A warped input is their sum, each divided by one of its three lengths.
    """
    integrals = [_warp(x, unit_vector[:, None]) for unit_vector in np.eye(3)]
    return np.stack(integrals, axis=-1)


def trend_terms(trend: str, x: Array) -> Array:
    """Return the trend's terms (…, terms) at the points `x` (…, inputs) of the unit cube.

    "none" has no term, and "constant" has 1. "linear" adds each input, measured from the cube's centre. To those,
    "squares" adds their squares, and "quadratic" all their products in pairs, squares included.
    """
    if trend == "none":
        return np.ones((*x.shape[:-1], 0))
    constant = np.ones((*x.shape[:-1], 1))
    if trend == "constant":
        return constant

    centred = x - 0.5
    terms = [constant, centred]
    if trend == "squares":
        terms.append(centred**2)
    if trend == "quadratic":
        for axis in range(x.shape[-1]):
            terms.append(centred[..., [axis]] * centred[..., axis:])
    return np.concatenate(terms, axis=-1)


def cholesky(correlation: Array, nugget: float, roughness: Array | float = 1.0) -> tuple[Array, float]:
    """Return the lower Cholesky factor of `correlation` + nugget × diag(`roughness`), and the nugget that it took.

    `correlation` is (runs, runs), and `roughness` is each run's multiple of the nugget. Near-duplicate runs may need
    a larger nugget than was asked for, so it is raised tenfold until the factor exists. Raises `LinAlgError` if even
    a nugget above 1 gives none.
    """
    while True:
        matrix = correlation.copy()
        matrix.flat[:: len(matrix) + 1] += nugget * roughness
        # The transpose is the same matrix in Fortran's order, which LAPACK can overwrite without a copy.
        factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed:
            return factor, nugget
        if nugget > 1:
            raise linalg.LinAlgError("the runs' correlation matrix is not finite")
        nugget = max(10 * nugget, _SMALLEST_RAISED_NUGGET)


class _Projection(NamedTuple):
    """The pieces of a prediction at some points. With k the kernel there, their covariance is k − vvᵀ + uuᵀ."""

    scaled: Array
    """The points in units of the length scales: (…, inputs)."""
    mean: Array
    """The predicted outputs: (…, outputs)."""
    explained: Array
    """v (…, runs), the root of the variance that the runs explain."""
    trend_error: Array
    """u (…, terms), the root of the variance that is added because the trend is only estimated."""


@dataclass(frozen=True)
class Kriging:
    """A Gaussian process that has been conditioned on runs. Make one with `condition`."""

    hyperparameters: Hyperparameters
    x: Array
    """The runs' points in the unit cube: (runs, inputs)."""
    y: Array
    """Y, the runs' outputs: (runs, outputs)."""
    nugget: float
    """The nugget in use, which exceeds that of the hyperparameters if R could not be factorised with theirs."""
    inverse_factor: Array
    """L⁻¹: (runs, runs)."""
    trend_basis: Array
    """Q of the QR decomposition L⁻¹F = QT: (runs, terms)."""
    trend_inverse: Array
    """T⁻¹: (terms, terms)."""
    roughness: Array
    """Each run's multiple of the nugget: (runs,)."""
    smooths: bool = False
    """Whether the nugget is scatter about the function that is wanted. Predictions then leave it out."""

    @classmethod
    def condition(
        cls, hyperparameters: Hyperparameters, x: Array, y: Array, roughness: Array | None = None
    ) -> "Kriging":
        """Return the process given the outputs `y` (runs, outputs) at the points `x` (runs, inputs).

        `roughness` (runs,) is each run's multiple of the nugget, and 1 by default.
        """
        if roughness is None:
            roughness = np.ones(len(x))

        scaled = hyperparameters.scaled(x)
        factor, nugget = cholesky(hyperparameters.correlation(scaled, scaled), hyperparameters.nugget, roughness)
        inverse_factor = np.ascontiguousarray(linalg.lapack.dtrtri(factor, lower=True)[0])

        whitened_terms = inverse_factor @ trend_terms(hyperparameters.trend, x)
        trend_basis, triangle = np.linalg.qr(whitened_terms)
        return cls(hyperparameters, x, y, nugget, inverse_factor, trend_basis, np.linalg.inv(triangle), roughness)

    @cached_property
    def residuals(self) -> Array:
        """Return L⁻¹(Y − F b) (runs, outputs): the outputs less the trend, made uncorrelated between the runs."""
        whitened = self.inverse_factor @ self.y
        return np.asarray(whitened - self.trend_basis @ (self.trend_basis.T @ whitened))

    @property
    def freedom(self) -> int:
        """Return the degrees of freedom: the number of runs less that of the trend's terms."""
        return len(self.x) - int(self.trend_basis.shape[1])

    def output_covariance(self) -> Array:
        """Return the estimated covariance between the outputs (outputs, outputs).

        It is (Y − F b)ᵀR⁻¹(Y − F b) / freedom: Perrin's eq. 27, with the trend's terms taken off the number of runs.
        """
        return np.asarray(self.residuals.T @ self.residuals / self.freedom)

    def mean(self, x: Array) -> Array:
        """Return the mean (…, outputs) at the points `x` (…, inputs), without the cost of a variance."""
        points = x.reshape(-1, x.shape[-1])
        run_weights, trend_coefficients = self._mean_coefficients

        process = self.correlation(points) @ run_weights
        mean = process + trend_terms(self.hyperparameters.trend, points) @ trend_coefficients
        return np.asarray(mean).reshape(*x.shape[:-1], -1)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Return the mean (…, outputs) and the relative variance (…) at points `x` (…, inputs). See `smooths`."""
        points = x.reshape(-1, x.shape[-1])
        mean = np.empty((len(points), self.y.shape[1]))
        variance_change = np.empty(len(points))

        batch_size = max(1, _BATCH_NUMBERS // len(self.x))
        for start in range(0, len(points), batch_size):
            batch = slice(start, start + batch_size)
            projection = self._project(points[batch])
            added = np.einsum("ij,ij->i", projection.trend_error, projection.trend_error)
            explained = np.einsum("ij,ij->i", projection.explained, projection.explained)
            mean[batch] = projection.mean
            variance_change[batch] = added - explained

        # Before any run, the relative variance is 1.
        variance = np.maximum(variance_change + 1, 0) + self.predicted_nugget
        return mean.reshape(*x.shape[:-1], -1), variance.reshape(x.shape[:-1])

    def predict_jointly(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the relative covariance within each of several sets of points. See `smooths`.

        `x` is (…, points, inputs), the mean (…, points, outputs), and the covariance (…, points, points).
        """
        scaled, mean, explained, trend_error = self._project(x)

        squared_distance = np.zeros((*x.shape[:-1], x.shape[-2]))
        for axis in range(x.shape[-1]):
            squared_distance += (scaled[..., :, None, axis] - scaled[..., None, :, axis]) ** 2

        covariance = KERNELS[self.hyperparameters.kernel].value(squared_distance)
        covariance -= explained @ explained.mT
        covariance += trend_error @ trend_error.mT
        covariance += self.predicted_nugget * np.eye(x.shape[-2])
        return mean, covariance

    def covariance(self, a: Array, b: Array) -> Array:
        """Return the relative covariance (m, n), without the nugget, between `a` (m, inputs) and `b` (n, inputs)."""
        at_a = self._project(a)
        at_b = self._project(b)

        covariance = self.hyperparameters.correlation(at_a.scaled, at_b.scaled)
        covariance -= at_a.explained @ at_b.explained.T
        covariance += at_a.trend_error @ at_b.trend_error.T
        return covariance

    def difference(self, x: Array, other: Array) -> tuple[Array, Array]:
        """Return the mean and the relative variance of f(x) − f(other), where f is the process.

        `other` is one point. `x` is (points, inputs), the mean (points, outputs), and the variance (points,). The
        variance leaves out the nugget.
        """
        scaled, mean, explained, trend_error = self._project(np.vstack([x, other]))

        before_runs = 2 - 2 * self.hyperparameters.correlation(scaled[:-1], scaled[-1:])[:, 0]
        removed = np.sum((explained[:-1] - explained[-1]) ** 2, axis=1)
        added = np.sum((trend_error[:-1] - trend_error[-1]) ** 2, axis=1)
        return mean[:-1] - mean[-1], np.maximum(before_runs - removed + added, 0)

    def correlation(self, x: Array) -> Array:
        """Return the kernel (points, runs) between `x` (points, inputs) and the runs, before any run is known."""
        return self.hyperparameters.correlation(self.hyperparameters.scaled(x), self._scaled_runs)

    def on_runs(self, runs: Array) -> "Kriging":
        """Return the same process, conditioned on just the runs with these indices."""
        conditioned = Kriging.condition(self.hyperparameters, self.x[runs], self.y[runs], self.roughness[runs])
        return replace(conditioned, smooths=self.smooths)

    def blind_to(self, runs: Array) -> "Kriging":
        """Return a process whose mean is as if the runs with these indices had not been made. Its variance is not.

        Their outputs are replaced by the other runs' prediction of them, which takes no new factorisation.
        """
        root = self.inverse_factor[:, runs] - self.trend_basis @ (self.trend_basis.T @ self.inverse_factor[:, runs])
        run_weights, _ = self._mean_coefficients
        y = self.y.copy()
        y[runs] -= np.linalg.lstsq(root.T @ root, run_weights[runs], rcond=None)[0]
        return replace(self, y=y)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return each run's outputs less their prediction from the other runs, and its relative variance.

        The errors are (runs, outputs), and the variances (runs,). With P = R⁻¹ − R⁻¹F(FᵀR⁻¹F)⁻¹FᵀR⁻¹, they are
        (PY)ᵢ / Pᵢᵢ and 1 / Pᵢᵢ (Dubrule, 1983).
        """
        # P = rootᵀ root
        root = self.inverse_factor - self.trend_basis @ (self.trend_basis.T @ self.inverse_factor)
        precision = np.maximum(np.einsum("ij,ij->j", root, root), 1e-12)
        run_weights, _ = self._mean_coefficients
        return run_weights / precision[:, None], 1 / precision

    @property
    def predicted_nugget(self) -> float:
        """The part of the nugget that predictions include."""
        return 0.0 if self.smooths else self.nugget

    @cached_property
    def _mean_coefficients(self) -> tuple[Array, Array]:
        """Return the runs' weights R⁻¹(Y − F b) = PY (runs, outputs), and the trend's coefficients b."""
        trend_coefficients = self.trend_inverse @ (self.trend_basis.T @ (self.inverse_factor @ self.y))
        run_weights = self.inverse_factor.T @ self.residuals
        return run_weights, trend_coefficients

    @cached_property
    def _scaled_runs(self) -> Array:
        return self.hyperparameters.scaled(self.x)

    def _project(self, x: Array) -> _Projection:
        """Return the pieces of the prediction at the points `x` (…, inputs).

        With r the row of a point's correlations with the runs, and f the row of its trend's terms (Perrin's eq. 25):

            mean = r R⁻¹(Y − F b) + f b,    v = r L⁻ᵀ,    u = f T⁻¹ − v Q
        """
        points = x.reshape(-1, x.shape[-1])
        scaled = self.hyperparameters.scaled(points)
        f = trend_terms(self.hyperparameters.trend, points)
        r = self.hyperparameters.correlation(scaled, self._scaled_runs)

        run_weights, trend_coefficients = self._mean_coefficients
        mean = r @ run_weights + f @ trend_coefficients
        # A triangular product that overwrites r. The transposes give BLAS its own memory order without a copy.
        v = linalg.blas.dtrmm(1.0, self.inverse_factor.T, r.T, trans_a=True, overwrite_b=True).T
        u = f @ self.trend_inverse - v @ self.trend_basis

        pieces = [piece.reshape(*x.shape[:-1], piece.shape[1]) for piece in (scaled, mean, v, u)]
        return _Projection(*pieces)
