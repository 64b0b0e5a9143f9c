"""The emulator's likelihood where the noise is separable too (Perrin's eq. 33–41), for many rows of parameters at once.

A *link* ties one emulator to its measured values. Here they form a grid: each *site*, a distinct setting of the
controls, has the same *points* along the curve. The emulator's curve is an offset plus weights times fixed components,
and a *part* is a group of components that share their length scales. The residuals have the covariance

    Σ_parts C ⊗ R_t + σ² D² ⊗ N

    C     (sites, sites)     a part's covariance between the sites, which depends on the parameters
    R_t   (points, points)   its covariance along the curve
    N     (points, points)   the covariance of the first site's noise, its *pattern*
    D     (sites, sites)     a diagonal matrix of each site's noise sd, relative to the first's
    σ                        the noise's *level*: 1, unless it is estimated

Once the curves are whitened by N and D, and turned to the eigenvectors of each whitened R_t (the *directions*), they
are done with for good. A direction of eigenvalue λ has the covariance λ D⁻¹C D⁻¹ + σ² I between the sites, and all else
is noise alone. An evaluation is then one eigendecomposition of each C, whatever the curves' length.

With *landmarks*, the emulator is evaluated at those few sites alone, and weights W (sites, landmarks) interpolate it to
all. Given the QR decomposition D⁻¹W = QT, the sites are turned by Qᵀ, and T takes the place of D⁻¹.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.forward.emulators.curves import Part
from calibrant.forward.link import Link, Predictions
from calibrant.model.data.measurements import Noise
from calibrant.model.errors.noise import log_normaliser, whiten

# From this many sites, and up to this few directions, a Cholesky factor for each one beats one eigendecomposition.
_MANY_SITES = 12
_FEW_DIRECTIONS = 4
# The sds must be separable, and the parts' directions orthogonal, but for rounding: the algebra is exact only then.
_SEPARABLE_TOLERANCE = 1e-12
_ORTHOGONAL_TOLERANCE = 1e-11


class _DiagonalPart(NamedTuple):
    """One part of the emulator, in the directions that make its whitened R_t diagonal."""

    to_directions: Array
    """The map from its weights to those directions: (components, directions)."""
    variances: Array
    """The eigenvalues λ: (directions,)."""
    directions: slice
    """Where its directions lie among those of all the parts."""


class _Interpolation(NamedTuple):
    """The QR decomposition D⁻¹W = QT of the whitened weights from the landmarks to all the sites."""

    basis: Array
    """Q: (sites, landmarks)."""
    triangle: Array
    """T: (landmarks, landmarks)."""


@dataclass(frozen=True)
class KroneckerTerm:
    """The normal log-density of one link's measured values, where they form a grid and their noise is separable."""

    link: Link
    grid: Array
    """The indices of the link's measured values, by site and by point: (sites, points)."""
    pattern: Noise
    """The first site's noise, whose covariance is N."""
    site_sd: Array
    """The diagonal of D: (sites,)."""
    span: Array
    """Orthonormal directions (points, directions) that hold all the whitened emulator's variation."""
    parts: list[_DiagonalPart]
    constant: float
    """The noise's log-density at zero, at a level of 1."""
    interpolation: _Interpolation | None
    """None unless only landmarks are predicted."""

    @classmethod
    def create(cls, link: Link, noise: Noise, weights: Array | None = None) -> "KroneckerTerm | None":
        """Return the term for a link, the `noise` of its values, and any landmarks' `weights` (sites, landmarks).

        Returns None unless every site has the same coordinates and, up to a factor, the same noise; and the parts'
        directions are orthogonal once whitened.
        """
        grid = _grid(link)
        if grid is None:
            return None

        sd = noise.sd[grid]
        site_sd = sd[:, 0] / sd[0, 0]
        if not np.allclose(sd, np.outer(site_sd, sd[0]), rtol=_SEPARABLE_TOLERANCE, atol=0):
            return None
        pattern = _shared_pattern(noise, grid)
        if pattern is None:
            return None

        span, parts = _diagonalise(link.emulator.parts, link.column_of_value[grid[0]], pattern)
        if not np.allclose(span.T @ span, np.eye(span.shape[1]), rtol=0, atol=_ORTHOGONAL_TOLERANCE):
            return None  # This noise couples the parts.

        interpolation = None
        if weights is not None:
            interpolation = _Interpolation(*np.linalg.qr(weights / site_sd[:, None]))
        return cls(link, grid, pattern, site_sd, span, parts, log_normaliser(noise), interpolation)

    def reduce(self, measured: Array) -> tuple[Array, Array]:
        """Whiten rows of `measured` values (rows, values), less the emulator's offset, and split them in two.

        Returns what the emulator can vary (rows, sites or landmarks, directions), and the sum of squares of the rest
        (rows,).
        """
        offset = self.link.emulator.offset[self.link.column_of_value[self.grid[0]]]
        whitened = whiten(self.pattern, measured[:, self.grid] - offset) / self.site_sd[:, None]

        inside = whitened @ self.span
        inside_by_site = inside
        if self.interpolation is not None:
            inside = self.interpolation.basis.T @ inside
            inside_by_site = self.interpolation.basis @ inside

        leftover = np.sum((whitened - inside_by_site @ self.span.T) ** 2, axis=(1, 2))
        return inside, leftover

    def __call__(self, predictions: list[Predictions], level: Array, inside: Array, leftover: Array) -> Array:
        """Return the log-density (rows,) of the measurements, which `reduce` has split into `inside` and `leftover`.

        `predictions` holds just this link's: each part's mean weights and C, for each row of parameters. C may be
        overwritten. `level` is σ (rows,). The measurements have as many rows, or one that serves for all.
        """
        rows = len(level)
        sites = inside.shape[1]
        noise_only_directions = self.grid.size - inside[0].size
        misfit = leftover / level**2 + 2 * noise_only_directions * np.log(level)

        for part, (weights, covariance) in zip(self.parts, predictions[0], strict=True):
            means = (weights.reshape(-1, weights.shape[2]) @ part.to_directions).reshape(rows, sites, -1)
            if self.interpolation is None:
                means /= self.site_sd[:, None]
                covariance /= np.outer(self.site_sd, self.site_sd)
            else:
                triangle = self.interpolation.triangle
                means = triangle @ means
                covariance = triangle @ covariance @ triangle.T

            residuals = inside[:, :, part.directions] - means
            if sites >= _MANY_SITES and len(part.variances) <= _FEW_DIRECTIONS:
                misfit += _misfit_by_cholesky(residuals, covariance, part.variances, level)
            else:
                misfit += _misfit_by_eigenvectors(residuals, covariance, part.variances, level)
        return np.asarray(self.constant - 0.5 * misfit)


def _misfit_by_eigenvectors(residuals: Array, covariance: Array, variances: Array, level: Array) -> Array:
    """Return the sum over the directions of rᵀS⁻¹r + log det S, where S = λ C + σ² I: (rows,).

    r is a direction of `residuals` (rows, sites, directions), C the `covariance` (rows, sites, sites), λ one of the
    `variances` (directions,), and σ the `level` (rows,). The eigenvectors of C make every S diagonal at once.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    variance = np.maximum(eigenvalues, 0)[:, :, None] * variances + level[:, None, None] ** 2
    misfits = (eigenvectors.mT @ residuals) ** 2 / variance + np.log(variance)
    return np.asarray(np.sum(misfits, axis=(1, 2)))


def _misfit_by_cholesky(residuals: Array, covariance: Array, variances: Array, level: Array) -> Array:
    """Return what `_misfit_by_eigenvectors` does, from a Cholesky factor of λ C + σ² I for each row and direction."""
    misfit = np.zeros(len(level))
    for row in range(len(level)):
        for variance, residual in zip(variances, residuals[row].T, strict=True):
            # The transpose is the same matrix in Fortran's order, which LAPACK can overwrite without a copy.
            misfit[row] += gaussian_misfit((variance * covariance[row]).T, residual, level[row])
    return misfit


def gaussian_misfit(covariance: Array, residual: Array, level: float) -> float:
    """Return rᵀS⁻¹r + log det S for the `residual` r (n,), where S = `covariance` + level² I.

    It reads only the lower triangle of `covariance` (n, n), and overwrites it. If S has no Cholesky factor, the misfit
    is infinite.
    """
    # The second term is the rounding error of the covariance, and keeps the sum positive definite.
    covariance.flat[:: len(residual) + 1] += level**2 + 1e-14 * covariance.diagonal()
    factor, failed = linalg.lapack.dpotrf(covariance, lower=True, overwrite_a=True, clean=False)
    if failed:
        return np.inf

    whitened = linalg.blas.dtrsv(factor, residual, lower=True)
    return float(whitened @ whitened + 2 * np.log(factor.diagonal()).sum())


def _grid(link: Link) -> Array | None:
    """Return the indices of a link's measured values as (sites, points), or None if the sites' points differ."""
    values_per_site = np.bincount(link.site_of_value)
    if np.ptp(values_per_site) > 0:
        return None

    grid = np.lexsort((link.column_of_value, link.site_of_value)).reshape(len(link.sites), -1)
    columns = link.column_of_value[grid]
    if (columns != columns[0]).any():
        return None
    return grid


def _shared_pattern(noise: Noise, grid: Array) -> Noise | None:
    """Return the first site's noise if every site's errors are correlated alike, and independent of the others'.

    Otherwise returns None. `grid` (sites, points) holds the indices of the measured values. Each of the noise's
    `blocks` gives some values' indices and the Cholesky factor of their correlation, so there must be none, or one for
    each site, all with the same factor over the same order of points.
    """
    first_site_sd = noise.sd[grid[0]]
    if not noise.blocks:
        return Noise(first_site_sd)

    sites, points = grid.shape
    if len(noise.blocks) != sites:
        return None

    site_of_value, point_of_value = np.divmod(np.argsort(grid.ravel()), points)
    first_positions, first_factor = noise.blocks[0]
    point_order = point_of_value[first_positions]
    for positions, factor in noise.blocks:
        is_whole_site = len(positions) == points and np.ptp(site_of_value[positions]) == 0
        is_alike = np.array_equal(point_of_value[positions], point_order) and np.array_equal(factor, first_factor)
        if not (is_whole_site and is_alike):
            return None
    return Noise(first_site_sd, ((point_order, first_factor),))


def _diagonalise(parts: tuple[Part, ...], columns: Array, pattern: Noise) -> tuple[Array, list[_DiagonalPart]]:
    """Return all the parts' directions side by side (points, directions), and each part in terms of its own.

    `columns` (points,) holds the points' indices along the emulator's curve. A part's whitened R_t is B V Bᵀ, where B
    (points, components) is its whitened basis and V its weights' variances. With the QR decomposition B = QT and the
    singular value decomposition T √V = U S …, the eigenvectors are QU and the eigenvalues S². R_t is never formed.
    """
    spans = []
    diagonal_parts = []
    start = 0
    for part in parts:
        q, t = np.linalg.qr(whiten(pattern, part.basis[:, columns]).T)
        u, s, _ = np.linalg.svd(t * np.sqrt(part.variances), full_matrices=False)

        stop = start + len(s)
        spans.append(q @ u)
        diagonal_parts.append(_DiagonalPart(to_directions=t.T @ u, variances=s**2, directions=slice(start, stop)))
        start = stop
    return np.hstack(spans), diagonal_parts
