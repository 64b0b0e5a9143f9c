"""The emulator's likelihood where the noise is separable too (Perrin's eq. 33–41), for many rows at once."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.observations import Noise
from calibrant.likelihoods.link import Link
from calibrant.likelihoods.noise import log_normaliser, whiten


@dataclass(frozen=True)
class KroneckerTerm:
    """Residuals of covariance C ⊗ R_t + σ² D² ⊗ N, with C the emulator's between the sites.

    Whitened, and turned to the eigenvectors of R_t, the curves are done with once and for all. An
    evaluation is then one eigendecomposition of C, whatever the curves' length.
    """

    link: Link
    site_sd: Array
    """The diagonal of D."""
    data: Array
    """The whitened measurements in the span of the basis: (sites, directions)."""
    to_directions: Array
    variances: Array
    leftover: float
    """The squared size of the measurements outside that span."""
    constant: float

    @classmethod
    def create(cls, link: Link, measured: Array, noise: Noise) -> "KroneckerTerm | None":
        """None unless every site has the same coordinates, and the same noise up to a factor."""
        order = np.lexsort((link.column, link.site))
        if np.ptp(np.bincount(link.site)):
            return None
        grid = order.reshape(len(link.sites), -1)
        columns, sd = link.column[grid], noise.sd[grid]
        site_sd = sd[:, 0] / sd[0, 0]
        if (columns != columns[0]).any() or not np.allclose(sd, np.outer(site_sd, sd[0]), rtol=1e-12, atol=0):
            return None
        if (pattern := _shared_pattern(noise, grid)) is None:
            return None
        emulator = link.emulator
        data = whiten(pattern, measured[grid] - emulator.offset[columns[0]]) / site_sd[:, None]
        span, triangle = np.linalg.qr(whiten(pattern, emulator.basis[:, columns[0]]).T)
        turn, sizes, _ = np.linalg.svd(triangle * np.sqrt(emulator.variances), full_matrices=False)
        inside = data @ span
        leftover = float(np.sum((data - inside @ span.T) ** 2))
        return cls(link, site_sd, inside @ turn, triangle.T @ turn, sizes**2, leftover, log_normaliser(noise))

    def __call__(self, values: Array, level: Array) -> Array:
        weights, covariance = self.link.emulator.kriging.predict_jointly(self.link.inputs(values))
        means = (weights.reshape(-1, weights.shape[2]) @ self.to_directions).reshape(len(values), *self.data.shape)
        residuals = self.data - means / self.site_sd[:, None]
        spread, axes = np.linalg.eigh(covariance / np.outer(self.site_sd, self.site_sd))
        variance = np.maximum(spread, 0)[:, :, None] * self.variances + level[:, None, None] ** 2
        inside = np.sum((axes.mT @ residuals) ** 2 / variance + np.log(variance), axis=(1, 2))
        outside = self.leftover / level**2 + 2 * (len(self.link.site) - self.data.size) * np.log(level)
        return np.asarray(self.constant - 0.5 * (inside + outside))

    @property
    def numbers_per_row(self) -> int:
        sites = len(self.site_sd)
        return sites * (sites + len(self.link.emulator.kriging.x) + len(self.variances))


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
