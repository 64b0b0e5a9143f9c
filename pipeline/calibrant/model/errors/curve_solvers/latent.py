"""The algebra that solvers share when the discrepancy is a linear map of *latent* normal variables.

The discrepancy at the points is Φ z, where z has the precision Q. Its covariance is then K = Φ Q⁻¹ Φᵀ. With N the
diagonal covariance of the noise and Σ = K + N, Woodbury's identity gives

    Σ⁻¹ = N⁻¹ − N⁻¹Φ A⁻¹ ΦᵀN⁻¹,    log det Σ = log det A − log det Q + log det N,    where A = Q + ΦᵀN⁻¹Φ

So only A = L Lᵀ, the precision of z given the measurements, is factorised; and it is small or banded.
"""

from abc import abstractmethod

import numpy as np

from calibrant.arrays import Array
from calibrant.model.errors.curve_solvers.covariance import DiscrepancyHyperparameters, Factor, Group


class LatentFactor(Factor):
    """A factorisation of Σ through latent variables. A subclass supplies Φ, the Cholesky factor L, and `log_det`."""

    def __init__(self, group: Group, hyper: DiscrepancyHyperparameters) -> None:
        # The diagonal of N⁻¹: (points, 1).
        self._noise_precision: Array = (group.precision / hyper.noise_level**2)[:, None]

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
        explained = self._explained(self._noise_precision * columns)
        fitted = self._to_points(self._solve_triangular(explained, transposed=True))
        return np.asarray(self._noise_precision * (columns - fitted))

    def gram(self, columns: Array) -> Array:
        """Return YᵀΣ⁻¹Y = YᵀN⁻¹Y − EᵀE (k, k), for the `columns` Y (points, k), where E = L⁻¹ΦᵀN⁻¹Y."""
        weighted = self._noise_precision * columns
        explained = self._explained(weighted)
        return np.asarray(columns.T @ weighted - explained.T @ explained)

    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Draw the discrepancy Φ z at all the points (points, k), once given each column r of `residuals` (points, k).

        Given r, z has the mean A⁻¹ΦᵀN⁻¹r and the precision A. So z = L⁻ᵀ(L⁻¹ΦᵀN⁻¹r + ε), with ε standard normal.
        """
        explained = self._explained(self._noise_precision * residuals)
        latent = self._solve_triangular(explained + rng.standard_normal(explained.shape), transposed=True)
        return self._to_points(latent)

    def _explained(self, weighted: Array) -> Array:
        """Return L⁻¹Φᵀ times `weighted` (points, k), whose columns have been multiplied by N⁻¹."""
        return self._solve_triangular(self._to_latent(weighted), transposed=False)
