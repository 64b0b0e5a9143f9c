"""The solver for a length that is short beside a curve: that of `dense`, but only for the band that B fills.

Matrices are held as LAPACK's lower band (width + 1, points), in which band[d, j] is the entry at (j + d, j).
"""

from itertools import product

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.model.errors.solvers.covariance import Covariance, Factor, Whitening
from calibrant.model.errors.solvers.dense import DRAW_JITTER, JITTER

# A band is inverted so many columns at a time. Fewer take more calls, and more take more operations.
_COLUMNS_AT_ONCE = 48


class BandedFactor(Factor):
    """The Cholesky factor of the band of B = I + W K Wᵀ within `width` of the diagonal."""

    def __init__(self, covariance: Covariance, noise: Whitening, width: int) -> None:
        self._covariance = covariance
        self._noise = noise
        points = len(noise.diagonal)
        # The row of each entry of the band. LAPACK ignores the entries that would lie past the last row.
        self._rows = np.minimum(np.arange(points) + np.arange(width + 1)[:, None], points - 1)

        band = np.zeros(self._rows.shape)
        for (left, left_entries), (right, right_entries) in product(noise.terms, repeat=2):
            band += left_entries[self._rows] * covariance.entries(left[self._rows], right) * right_entries
        band[0] += 1 + JITTER * (covariance.sds * noise.diagonal) ** 2

        self._factor = linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        self.log_det = float(2 * np.log(self._factor[0]).sum()) + noise.log_det

    def solve(self, columns: Array) -> Array:
        solved, _ = linalg.lapack.dpbtrs(self._factor, self._noise(columns), lower=True)
        return self._noise.transposed(solved)

    def gram(self, columns: Array) -> Array:
        return np.asarray(columns.T @ self.solve(columns))

    def leverages(self) -> Array:
        return np.asarray(1 - inverse_band(self._factor)[0])

    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Draw a discrepancy δ and a noise ε from their priors, and return δ + K Σ⁻¹ (r − δ − ε): Matheron's rule."""
        width = len(self._rows) - 1
        band = self._covariance.entries(self._rows, self._rows[0])
        band[0] += DRAW_JITTER * band[0] + 1e-300
        root = linalg.cholesky_banded(band, lower=True, check_finite=False)
        normals = rng.standard_normal(residuals.T.shape)
        prior = np.column_stack([linalg.blas.dtbmv(width, root, column, lower=True) for column in normals])

        misfit = self._noise(residuals - prior) - rng.standard_normal(residuals.shape)
        solved, _ = linalg.lapack.dpbtrs(self._factor, misfit, lower=True)
        weights = self._noise.transposed(solved)
        correction = np.column_stack([linalg.blas.dsbmv(width, 1.0, band, column, lower=True) for column in weights.T])
        return np.asarray(prior + correction)


def inverse_band(factor: Array) -> Array:
    """Return the band of Z = (L Lᵀ)⁻¹, given that of a Cholesky factor L, in time that is linear in its length.

    This is Takahashi's recursion, by blocks of columns from the last. If L has the triangle T in a block, and the
    entries E below it, then with G = E T⁻¹ the rows of Z below the block are −Z' G, and those in it are
    T⁻ᵀT⁻¹ + Gᵀ Z' G. Z' is the corner of the next block.
    """
    width = len(factor) - 1
    size = factor.shape[1]
    block_size = max(_COLUMNS_AT_ONCE, width)
    inverse = np.zeros(factor.shape)

    corner = np.zeros((0, 0))
    for start in reversed(range(0, size, block_size)):
        count = min(block_size, size - start)
        in_band = (np.arange(width + 1)[:, None] + np.arange(count), np.arange(count))
        panel = np.zeros((count + width, count))
        panel[in_band] = factor[:, start : start + count]

        below = slice(count, count + len(corner))
        inverse_triangle, _ = linalg.lapack.dtrtri(panel[:count], lower=True)
        gains = panel[below] @ inverse_triangle
        panel[below] = -corner @ gains
        panel[:count] = inverse_triangle.T @ inverse_triangle - gains.T @ panel[below]

        inverse[:, start : start + count] = panel[in_band]
        corner = panel[: min(width, count), :width]
    return inverse
