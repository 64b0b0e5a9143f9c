"""The solver for any kernel and any noise: a Cholesky factor of Σ itself, as far from the diagonal as it reaches.

Σ = K + N is the covariance of the discrepancy plus that of the noise, at points in the order of their coordinate t.
With w a point's weight, C the correlation between *sites* (settings of the controls) and k the kernel,

    Kᵢⱼ = scale² wᵢ wⱼ C[siteᵢ, siteⱼ] k((tᵢ − tⱼ) / length)

Matrices are held as LAPACK's lower *band* (width + 1, points), in which band[d, j] is the entry at (j + d, j).
"""

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.model.errors.curve_solvers.covariance import DiscrepancyHyperparameters, Factor, Group, correlation

# K's diagonal is raised by this share, which is the size of the largest correlation that a band leaves out.
_JITTER = 1e-9
# A draw factorises K without the noise, which is nearly singular, so its diagonal is raised by this share more.
_DRAW_JITTER = 1e-7
# A point that was not measured gets this share of the discrepancy's precision: noise so large that it tells nothing.
_UNMEASURED_PRECISION = 1e-12


class BandedFactor(Factor):
    """The Cholesky factor of the band of Σ within `width` of the diagonal. At points − 1, that is all of Σ."""

    def __init__(self, group: Group, hyper: DiscrepancyHyperparameters, width: int) -> None:
        points = len(group.coordinate)
        # The row of each entry of the band. LAPACK ignores the entries that would lie past the last row.
        row = np.minimum(np.arange(points) + np.arange(width + 1)[:, None], points - 1)
        sd = hyper.scale * group.weights
        self._discrepancy_band = _discrepancy_band(group, hyper, sd, row)

        least_precision = _UNMEASURED_PRECISION / (np.max(sd**2) + 1e-200)
        precision = np.maximum(group.precision, least_precision)
        self._noise_sd = hyper.noise_level / np.sqrt(precision)
        self._noise_correlation = group.noise_correlation

        band = self._discrepancy_band.copy()
        if self._noise_correlation is None:
            band[0] += self._noise_sd**2
        else:
            band += self._noise_correlation[row, np.arange(points)] * self._noise_sd[row] * self._noise_sd

        self._factor = linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        self.log_det = float(2 * np.log(self._factor[0]).sum() + np.log(precision).sum())

    def solve(self, columns: Array) -> Array:
        """Return Σ⁻¹ times `columns` (points, k)."""
        solved, _ = linalg.lapack.dpbtrs(self._factor, columns, lower=True)
        return np.asarray(solved)

    def gram(self, columns: Array) -> Array:
        """Return columnsᵀ Σ⁻¹ columns (k, k), for `columns` (points, k)."""
        return np.asarray(columns.T @ self.solve(columns))

    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Draw the discrepancy at all the points (points, k), once given each column r of `residuals` (points, k).

        A discrepancy δ and a noise ε are drawn from their priors, and δ is corrected by the kriging of their misfit:
        δ + K Σ⁻¹ (r − δ − ε).
        """
        width = len(self._discrepancy_band) - 1

        band = self._discrepancy_band.copy()
        band[0] += _DRAW_JITTER * band[0] + 1e-300
        root = linalg.cholesky_banded(band, lower=True, check_finite=False)
        prior = np.column_stack(
            [linalg.blas.dtbmv(width, root, normals, lower=True) for normals in rng.standard_normal(residuals.T.shape)]
        )

        noise = rng.standard_normal(residuals.shape)
        if self._noise_correlation is not None:
            noise = np.linalg.cholesky(self._noise_correlation) @ noise
        noise = self._noise_sd[:, None] * noise

        solved = self.solve(residuals - prior - noise)
        correction = np.column_stack(
            [linalg.blas.dsbmv(width, 1.0, self._discrepancy_band, column, lower=True) for column in solved.T]
        )
        return np.asarray(prior + correction)


def _discrepancy_band(group: Group, hyper: DiscrepancyHyperparameters, sd: Array, row: Array) -> Array:
    """Return the band of K, from each point's `sd` (points,) and the `row` of each entry (width + 1, points)."""
    band = correlation(group.kernel, (group.coordinate[row] - group.coordinate) / hyper.length)
    band *= sd[row]
    band *= sd
    if hyper.sites > 1:
        band *= hyper.site_correlation[group.site[row], group.site]
    band[0] *= 1 + _JITTER
    return band
