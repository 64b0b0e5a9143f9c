"""The algebra of a run's scatter that is seen through independent normal errors, at a cost linear in its length.

The scatter r and its factors u follow a `Process`: A r = W u + S e, where A is 1 less the lags' coefficients, and S
holds the sds. Measurements add −½ rᵀ diag(weights) r + bᵀ r to their log density, with b the `linear_terms`. So
the precision of (r, u) is

    ⎡ H   C ⎤      H = AᵀS⁻²A + diag(weights), which is banded
    ⎣ Cᵀ  D ⎦      C = −AᵀS⁻²W,    D = I + WᵀS⁻²W

Arrays have an axis for the realisations first. Their banded matrices are joined into one, which LAPACK factorises.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from calibrant.arrays import Array
from calibrant.forward.scatter.autoregression import Process

# The diagonal is raised by the first of these shares that lets it be factorised.
_JITTERS = (0.0, 1e-12, 1e-8, 1e-4, 1.0)


class Mode(NamedTuple):
    """The likeliest scatter of each realisation, given its measurements."""

    scatter: Array
    """(realisations, columns)"""
    squares: Array
    """The sum of the squares of its innovations and factors: (realisations,)."""
    log_determinant: Array
    """That of the precision, less that of the precision without measurements: (realisations,)."""


class LatentScatter:
    """The precision of some realisations' scatter before any measurement."""

    def __init__(self, process: Process) -> None:
        self._process = process
        count, column_count, lag_count = process.coefficients.shape

        # Row t of S⁻¹A has `rows[lag][:, t]` in column t − lag.
        rows = [1 / process.sds, *np.moveaxis(-process.coefficients / process.sds[..., None], -1, 0)]
        loadings = process.loadings / process.sds[..., None]
        self._bands = np.zeros((lag_count + 1, count, column_count))
        self._cross = np.zeros(loadings.shape)
        for far in range(lag_count + 1):
            reached = slice(column_count - far)
            self._cross[:, reached] -= rows[far][:, far:, None] * loadings[:, far:]
            for near in range(far + 1):
                self._bands[far - near, :, reached] += rows[far][:, far:] * rows[near][:, far:]
        self._of_factors = np.eye(loadings.shape[-1]) + loadings.mT @ loadings

    def mode(self, weights: Array, linear_terms: Array) -> Mode:
        """Return the likeliest scatter given the `weights` and `linear_terms` (realisations, columns)."""
        process = self._process
        factor = self._factorise(weights)
        right_sides = np.concatenate([linear_terms[..., None], self._cross], axis=-1)
        solved, _ = lapack.dpbtrs(factor, right_sides.reshape(linear_terms.size, -1), lower=True)
        solved = solved.reshape(right_sides.shape)
        scatter = solved[..., 0]
        log_determinant = 2 * np.log(factor[0].reshape(linear_terms.shape) * process.sds).sum(axis=1)

        if not process.loadings.shape[-1]:
            innovations = process.lag_residuals(scatter) / process.sds
            return Mode(scatter, np.sum(innovations**2, axis=1), log_determinant)

        complement = self._of_factors - self._cross.mT @ solved[..., 1:]
        factors = np.linalg.solve(complement, -self._cross.mT @ solved[..., :1])
        scatter = scatter - (solved[..., 1:] @ factors)[..., 0]
        innovations = (process.lag_residuals(scatter) - (process.loadings @ factors)[..., 0]) / process.sds
        squares = np.sum(innovations**2, axis=1) + np.sum(factors**2, axis=(1, 2))
        return Mode(scatter, squares, log_determinant + np.linalg.slogdet(complement)[1])

    def _factorise(self, weights: Array) -> Array:
        """Return the Cholesky factor of H, in LAPACK's lower banded form."""
        for jitter in _JITTERS:
            bands = self._bands.copy()
            bands[0] = (bands[0] + weights) * (1 + jitter)
            factor, failed = lapack.dpbtrf(bands.reshape(len(bands), -1), lower=True)
            if not failed:
                return np.asarray(factor)
        raise np.linalg.LinAlgError("the scatter's precision is not finite")
