"""The emulator's likelihood where the noise is separable too (Perrin's eq. 33–41), for many rows at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.campaign.measurements.observations import Noise
from calibrant.likelihoods.emulated.link import Link, Predictions
from calibrant.likelihoods.errors.noise import log_normaliser, whiten

# With this many sites, and next to no directions, a Cholesky factor for each beats one eigendecomposition.
_MANY_SITES, _FEW_DIRECTIONS = 12, 4


class _Band(NamedTuple):
    """One part of the emulator, in the directions that make its whitened R_t diagonal."""

    to_directions: Array
    variances: Array
    directions: slice


@dataclass(frozen=True)
class KroneckerTerm:
    """Residuals of covariance Σ_parts C ⊗ R_t + σ² D² ⊗ N, with C a part's covariance between the sites.

    Whitened, and turned to the eigenvectors of each R_t, the curves are done with once and for all. An
    evaluation is then one eigendecomposition of each C, whatever the curves' length.
    """

    link: Link
    grid: Array
    """The measured values' positions: (sites, points)."""
    pattern: Noise
    site_sd: Array
    """N, and the diagonal of D."""
    span: Array
    """Orthonormal directions (points, directions) that hold all the whitened emulator's variation."""
    bands: list[_Band]
    constant: float
    mixing: tuple[Array, Array] | None
    """If only landmarks are predicted, with weights W: Q and T of D⁻¹W = QT."""

    @classmethod
    def create(cls, link: Link, noise: Noise, weights: Array | None = None) -> "KroneckerTerm | None":
        """None unless every site has the same coordinates and, up to a factor, the same noise."""
        if np.ptp(np.bincount(link.site)):
            return None
        grid = np.lexsort((link.column, link.site)).reshape(len(link.sites), -1)
        columns, sd = link.column[grid], noise.sd[grid]
        site_sd = sd[:, 0] / sd[0, 0]
        if (columns != columns[0]).any() or not np.allclose(sd, np.outer(site_sd, sd[0]), rtol=1e-12, atol=0):
            return None
        if (pattern := _shared_pattern(noise, grid)) is None:
            return None
        spans, bands, start = [], [], 0
        for part in link.emulator.parts:
            span, triangle = np.linalg.qr(whiten(pattern, part.basis[:, columns[0]]).T)
            turn, sizes, _ = np.linalg.svd(triangle * np.sqrt(part.variances), full_matrices=False)
            spans.append(span @ turn)
            bands.append(_Band(triangle.T @ turn, sizes**2, slice(start, start := start + len(sizes))))
        span = np.hstack(spans)
        if not np.allclose(span.T @ span, np.eye(start), rtol=0, atol=1e-11):
            return None  # This noise couples the parts.
        mixing = None if weights is None else np.linalg.qr(weights / site_sd[:, None])
        return cls(link, grid, pattern, site_sd, span, bands, log_normaliser(noise), mixing)

    def reduce(self, measured: Array) -> tuple[Array, Array]:
        """Rows of measured values, whitened: their part within the span, and the squared size of the rest."""
        offset = self.link.emulator.offset[self.link.column[self.grid[0]]]
        data = whiten(self.pattern, measured[:, self.grid] - offset) / self.site_sd[:, None]
        inside = held = data @ self.span
        if self.mixing:
            inside = self.mixing[0].T @ inside
            held = self.mixing[0] @ inside
        return inside, np.sum((data - held @ self.span.T) ** 2, axis=(1, 2))

    def __call__(self, predictions: list[Predictions], level: Array, data: Array, leftover: Array) -> Array:
        sites = data.shape[1]
        misfit = leftover / level**2 + 2 * (self.grid.size - data[0].size) * np.log(level)
        for band, (weights, covariance) in zip(self.bands, predictions[0], strict=True):
            means = (weights.reshape(-1, weights.shape[2]) @ band.to_directions).reshape(len(level), sites, -1)
            if self.mixing:
                means, covariance = self.mixing[1] @ means, self.mixing[1] @ covariance @ self.mixing[1].T
            else:
                means /= self.site_sd[:, None]
                covariance /= np.outer(self.site_sd, self.site_sd)
            residuals = data[:, :, band.directions] - means
            is_tall = sites >= _MANY_SITES and len(band.variances) <= _FEW_DIRECTIONS
            misfit += (_by_cholesky if is_tall else _by_eigenvectors)(residuals, covariance, band.variances, level)
        return np.asarray(self.constant - 0.5 * misfit)


def _by_eigenvectors(residuals: Array, covariance: Array, variances: Array, level: Array) -> Array:
    spread, axes = np.linalg.eigh(covariance)
    variance = np.maximum(spread, 0)[:, :, None] * variances + level[:, None, None] ** 2
    return np.asarray(np.sum((axes.mT @ residuals) ** 2 / variance + np.log(variance), axis=(1, 2)))


def _by_cholesky(residuals: Array, covariance: Array, variances: Array, level: Array) -> Array:
    totals = np.zeros(len(level))
    for row in range(len(level)):
        for variance, residual in zip(variances, residuals[row].T, strict=True):
            totals[row] += gaussian_misfit((variance * covariance[row]).T, residual, level[row])
    return totals


def gaussian_misfit(covariance: Array, residual: Array, level: float) -> float:
    """rᵀS⁻¹r + log det S, where S = covariance + level² I. Reads the lower triangle, and overwrites it."""
    # The second term is the rounding error of the covariance, and keeps the sum positive definite.
    covariance.flat[:: len(residual) + 1] += level**2 + 1e-14 * covariance.diagonal()
    factor, failed = linalg.lapack.dpotrf(covariance, lower=True, overwrite_a=True, clean=False)
    if failed:
        return np.inf
    solved = linalg.blas.dtrsv(factor, residual, lower=True)
    return float(solved @ solved + 2 * np.log(factor.diagonal()).sum())


def _shared_pattern(noise: Noise, grid: Array) -> Noise | None:
    """The first site's noise, if each site's errors are correlated alike and independent of the others'."""
    if not noise.blocks:
        return Noise(noise.sd[grid[0]])
    slot = np.argsort(grid.ravel())
    slots = [slot[positions] for positions, _ in noise.blocks]
    width, first = grid.shape[1], noise.blocks[0][1]
    alike = len(slots) == len(grid) and all(
        len(own) == width and not np.ptp(own // width) and (own % width == slots[0] % width).all() for own in slots
    )
    if alike and all(np.array_equal(factor, first) for _, factor in noise.blocks):
        return Noise(noise.sd[grid[0]], ((slots[0] % width, first),))
    return None
