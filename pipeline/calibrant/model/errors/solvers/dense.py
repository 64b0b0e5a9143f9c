"""The solver for any kernel, coordinates and noise: a Cholesky factor L of the whole matrix B = W Σ Wᵀ.

Then Σ⁻¹ = Wᵀ B⁻¹ W. B is W K Wᵀ plus the identity, or plus the noise's correlation if W leaves one.
"""

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.model.errors.solvers.covariance import Covariance, Factor, Whitening

JITTER = 1e-9
"""K's diagonal is raised by this share, which is the size of the largest correlation that a band leaves out."""
DRAW_JITTER = 1e-7
"""A draw factorises K without the noise, which is nearly singular, so its diagonal is raised by this share."""


class DenseFactor(Factor):
    """The Cholesky factor of all of B. It takes points³ / 3 operations."""

    def __init__(self, covariance: Covariance, noise: Whitening) -> None:
        self._covariance = covariance
        self._noise = noise

        matrix = noise(noise(covariance.matrix).T)
        diagonal = slice(None, None, len(matrix) + 1)
        matrix.flat[diagonal] += JITTER * (covariance.sds * noise.diagonal) ** 2
        if noise.correlation is None:
            matrix.flat[diagonal] += 1
        else:
            matrix += noise.correlation
        self._factor, failed = linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        self.log_det = float(2 * np.log(self._factor.diagonal()).sum()) + noise.log_det

    def solve(self, columns: Array) -> Array:
        solved, _ = linalg.lapack.dpotrs(self._factor, self._noise(columns), lower=True)
        return self._noise.transposed(solved)

    def gram(self, columns: Array) -> Array:
        whitened, _ = linalg.lapack.dtrtrs(self._factor, self._noise(columns), lower=True)
        return np.asarray(whitened.T @ whitened)

    def leverages(self) -> Array:
        inverse, _ = linalg.lapack.dtrtri(self._factor, lower=True)
        return np.asarray(1 - np.einsum("ij,ij->j", inverse, inverse))

    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Draw a discrepancy δ and a noise ε from their priors, and return δ + K Σ⁻¹ (r − δ − ε): Matheron's rule."""
        matrix = self._covariance.matrix
        root = np.linalg.cholesky(matrix + np.diag(DRAW_JITTER * matrix.diagonal() + 1e-300))
        prior = root @ rng.standard_normal(residuals.shape)

        whitened_noise = rng.standard_normal(residuals.shape)
        if self._noise.correlation is not None:
            whitened_noise = np.linalg.cholesky(self._noise.correlation) @ whitened_noise

        solved, _ = linalg.lapack.dpotrs(self._factor, self._noise(residuals - prior) - whitened_noise, lower=True)
        return np.asarray(prior + matrix @ self._noise.transposed(solved))
