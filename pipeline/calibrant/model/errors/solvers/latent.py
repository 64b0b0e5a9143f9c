"""The algebra that solvers share when the discrepancy is a linear map of latent normal variables.

The discrepancy at the points is Φ z, where z has the precision Q. Then K = Φ Q⁻¹ Φᵀ, and Woodbury's identity gives

    Σ⁻¹ = N⁻¹ − N⁻¹Φ A⁻¹ ΦᵀN⁻¹,    log det Σ = log det A − log det Q + log det N,    where A = Q + ΦᵀN⁻¹Φ

So only A = L Lᵀ, the precision of z given the measurements, is factorised; and it is small or banded.
"""

from abc import abstractmethod
from itertools import product

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.model.errors.solvers.banded import inverse_band
from calibrant.model.errors.solvers.covariance import Factor, Whitening


class LatentFactor(Factor):
    """A factorisation of Σ through latent variables. A subclass supplies Φ, the Cholesky factor L, and `log_det`."""

    _noise: Whitening

    @abstractmethod
    def _to_latent(self, columns: Array) -> Array:
        """Return Φᵀ times `columns` (points, k)."""

    @abstractmethod
    def _to_points(self, latent: Array) -> Array:
        """Return Φ times `latent` (latent variables, k)."""

    @abstractmethod
    def _solve_triangular(self, latent: Array, transposed: bool) -> Array:
        """Return L⁻¹, or L⁻ᵀ if `transposed`, times `latent` (latent variables, k)."""

    def solve(self, columns: Array) -> Array:
        """Return Σ⁻¹ Y = N⁻¹(Y − Φ A⁻¹ ΦᵀN⁻¹Y), for the `columns` Y (points, k)."""
        explained = self._explained(self._noise(columns))
        fitted = self._to_points(self._solve_triangular(explained, transposed=True))
        return self._noise.transposed(self._noise(columns - fitted))

    def gram(self, columns: Array) -> Array:
        """Return YᵀΣ⁻¹Y = YᵀN⁻¹Y − EᵀE (k, k), for the `columns` Y (points, k), where E = L⁻¹ΦᵀN⁻¹Y."""
        whitened = self._noise(columns)
        explained = self._explained(whitened)
        return np.asarray(whitened.T @ whitened - explained.T @ explained)

    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Return Φ z, where z = L⁻ᵀ(L⁻¹ΦᵀN⁻¹r + ε) has the mean A⁻¹ΦᵀN⁻¹r and the precision A."""
        explained = self._explained(self._noise(residuals))
        latent = self._solve_triangular(explained + rng.standard_normal(explained.shape), transposed=True)
        return self._to_points(latent)

    def _explained(self, whitened: Array) -> Array:
        """Return L⁻¹ΦᵀN⁻¹Y, given W Y (points, k)."""
        return self._solve_triangular(self._to_latent(self._noise.transposed(whitened)), transposed=False)


class BasisFactor(LatentFactor):
    """The latent variables are the standard normal coefficients of a few functions, so A is small and dense."""

    def __init__(self, noise: Whitening, measurement_precision: Array) -> None:
        """Factorise A, given ΦᵀN⁻¹Φ, which is overwritten."""
        self._noise = noise
        matrix = measurement_precision
        # The second term is the size of the matrix's rounding error, and keeps the sum positive definite.
        matrix.flat[:: len(matrix) + 1] += 1 + 1e-14 * matrix.diagonal()
        self._factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        self.log_det = float(2 * np.log(self._factor.diagonal()).sum()) + noise.log_det

    def leverages(self) -> Array:
        root = self._noise(self._to_points(self._solve_triangular(np.eye(len(self._factor)), transposed=True)))
        return np.asarray(np.einsum("ij,ij->i", root, root))

    def _solve_triangular(self, latent: Array, transposed: bool) -> Array:
        solved, _ = linalg.lapack.dtrtrs(self._factor, latent, lower=True, trans=int(transposed))
        return np.asarray(solved)


class StateSpaceFactor(LatentFactor):
    """The latent variables are a Markov process's states at some knots along a curve, so A is banded."""

    @abstractmethod
    def _rows(self) -> tuple[Array, Array]:
        """Return the columns and the values (points, few) of the entries of Φ that are not zero."""

    def _factorise(self, band: Array, log_det_prior_covariance: float) -> None:
        """Factorise A, given as LAPACK's lower band. The second argument is −log det Q."""
        self._factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
        self.log_det = float(2 * np.log(self._factor[0]).sum() + log_det_prior_covariance) + self._noise.log_det

    def _with_measurements(self, prior_band: Array) -> Array:
        """Return the band of A, given that of Q. Correlated noise widens it, by tying the knots of two points."""
        columns, entries = self._rows()
        size = prior_band.shape[1]
        # The entries of W Φ, as a pair of arrays (points, few) for each term of W.
        whitened = [(columns[points], factors[:, None] * entries[points]) for points, factors in self._noise.terms]
        height = max(len(prior_band), int((columns[:, -1] - whitened[-1][0][:, 0]).max()) + 1)

        band = np.zeros((height, size))
        band[: len(prior_band)] = prior_band
        for (left, left_entries), (right, right_entries) in product(whitened, repeat=2):
            lags = left[:, :, None] - right[:, None]
            is_lower = lags >= 0
            products = left_entries[:, :, None] * right_entries[:, None]
            sums = np.bincount((lags * size + right[:, None])[is_lower], products[is_lower], band.size)
            band += sums.reshape(band.shape)
        return band

    def leverages(self) -> Array:
        columns, entries = self._rows()
        left, right = columns[:, :, None], columns[:, None]
        covariances = inverse_band(self._factor)[np.abs(left - right), np.minimum(left, right)]
        return np.asarray(np.einsum("pa,pab,pb->p", entries, covariances, entries) * self._noise.diagonal**2)

    def _solve_triangular(self, latent: Array, transposed: bool) -> Array:
        solved, _ = linalg.lapack.dtbtrs(self._factor, latent, uplo="L", trans="T" if transposed else "N")
        return np.asarray(solved)
