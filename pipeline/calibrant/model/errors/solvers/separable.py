"""The solver for the squared-exponential kernel on a field, whose process is a short sum of products of functions.

That kernel is a product of one for each coordinate, and each of those is F Fᵀ for a few columns F. So K = Φ Φᵀ, where
each column of Φ is a product of one column of every F. Most such products are negligible, and are left out.
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.model.errors.solvers.covariance import Covariance, Whitening
from calibrant.model.errors.solvers.latent import BasisFactor

# What the basis leaves out of the discrepancy, summed over all the points, is at most this share of the noise's
# variance at one. That bounds the error of the log-density.
_NEGLIGIBLE = 0.01
# It is also within these shares of the discrepancy's own variance. The lower one is the accuracy of the bumps.
_LEFT_OUT = (1e-13, 1e-5)
# The bumps are so many lengths apart, and go on for so many beyond the points.
_BUMP_STEP = 0.4
_BUMP_MARGIN = 3.5


def separable_basis(covariance: Covariance, noise: Whitening, most_columns: int) -> Array | None:
    """Return Φ (points, columns), or None if it would need more than `most_columns`."""
    scaled = covariance.group.coordinates / covariance.lengths
    if np.ptp(scaled, axis=0).max() / _BUMP_STEP > most_columns:
        return None
    factors = [_root_of_kernel(coordinate) for coordinate in scaled.T]
    basis = covariance.sds[:, None] * covariance.site_mixing[covariance.group.site]

    variance = float(np.sum(covariance.sds**2))
    allowed = np.clip(_NEGLIGIBLE / (noise.diagonal.max() ** 2 + 1e-300), *np.multiply(variance, _LEFT_OUT))
    for factor in factors:
        variances = (basis**2).T @ factor**2  # That of each product of two columns, summed over the points.
        ascending = np.argsort(variances, axis=None)
        kept = ascending[np.cumsum(variances.flat[ascending]) >= allowed / len(factors)]
        if len(kept) > most_columns:
            return None
        of_basis, of_factor = np.unravel_index(kept, variances.shape)
        basis = basis[:, of_basis] * factor[:, of_factor]
    return np.asarray(basis)


def _root_of_kernel(x: Array) -> Array:
    """Return F (points, columns) with orthogonal columns, and (F Fᵀ)ᵢⱼ = exp(−(xᵢ − xⱼ)² / 2).

    That kernel is √(2/π) ∫ exp(−(xᵢ − z)²) exp(−(xⱼ − z)²) dz, and a sum over evenly spaced bumps z gives the integral.
    """
    distinct, index = np.unique(x, return_inverse=True)
    centres = np.arange(distinct[0] - _BUMP_MARGIN, distinct[-1] + _BUMP_MARGIN + _BUMP_STEP, _BUMP_STEP)
    exponents = np.minimum((distinct[:, None] - centres) ** 2, 100)  # Subnormal numbers would make products crawl.
    bumps = np.sqrt(_BUMP_STEP * np.sqrt(2 / np.pi)) * np.exp(-exponents)
    _, rotation = np.linalg.eigh(bumps.T @ bumps)
    return np.asarray((bumps @ rotation)[index])


class SeparableFactor(BasisFactor):
    """The Cholesky factor of the precision of the coefficients of a `separable_basis`, given the measurements."""

    def __init__(self, basis: Array, noise: Whitening) -> None:
        self._basis = basis
        whitened = noise(basis)
        super().__init__(noise, whitened.T @ whitened)

    def _to_latent(self, columns: Array) -> Array:
        return np.asarray(self._basis.T @ columns)

    def _to_points(self, latent: Array) -> Array:
        return np.asarray(self._basis @ latent)
