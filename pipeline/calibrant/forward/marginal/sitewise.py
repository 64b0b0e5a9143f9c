"""One link's measurements taken a site at a time: how large the emulator's error is there, and a quick bound.

The emulator's curve is an offset plus *weights* times fixed components, and a *part* is a group of components whose
weights share one covariance C between the sites, up to each one's own variance. `predictions` holds each part's mean
weights (rows, sites, components) and C (rows, sites, sites), for some rows of parameters.

Each site's values are whitened, so that their noise is independent with the sd σ. That *level* is 1 unless it is
estimated. They are then turned to *directions* in which the emulator's errors at that site are uncorrelated too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.link import Link, Predictions
from calibrant.model.data.measurements import Noise, marginal_noise
from calibrant.model.errors.noise import log_normaliser, whiten

# The prior on the logarithm of a site's factor is a centred normal of this sd, cut off above so that the
# emulator cannot take the blame for a wrong simulator.
_LOG_FACTOR_SD = 2.0
_LOG_FACTOR_MOST = np.log(10)
# With fewer directions than this, a site has too few residuals to tell the size of its error, and gets no factor.
_FEWEST_DIRECTIONS = 4
# The factors take so many steps towards their mode. Every evaluation of the likelihood pays for each step.
_FIXED_POINT_STEPS = 2


class _Site(NamedTuple):
    """The measured values at one site."""

    positions: Array
    """Their indices among the link's values."""
    noise: Noise
    span: Array
    """The site's orthonormal directions: (its values, its directions)."""


@dataclass(frozen=True)
class Sitewise:
    """Each site's whitened measurements, in directions where the emulator's errors are uncorrelated.

    That is exact for an emulator of one part. For several, it holds where each part has its typical variance. Sites
    with fewer directions than others are padded with zeros.
    """

    link: Link
    sites: list[_Site]
    to_directions: Array
    """The map from each site's weights to its directions: (sites, components, directions)."""
    variances: Array
    """Each part's whitened variance along the directions, where C's diagonal is 1: (parts, sites, directions)."""

    @classmethod
    def create(cls, link: Link, noise: Noise) -> "Sitewise":
        """Find the directions of each of a link's sites, where `noise` is that of the link's measured values.

        At a site the emulator's whitened covariance is B V Bᵀ, where B (values, components) is the whitened basis and V
        holds the weights' typical variances: their medians when each run is left out. With the QR decomposition B = QT
        and the singular value decomposition T √V = U …, its eigenvectors are QU.
        """
        parts = link.emulator.parts
        basis = link.emulator.basis
        typical_by_part = []
        for part in parts:
            _, relative_variance = part.kriging.leave_one_out()
            typical_by_part.append(part.variances * np.median(relative_variance))
        typical_sd = np.sqrt(np.concatenate(typical_by_part))

        most_values_at_a_site = int(np.bincount(link.site_of_value).max())
        directions = min(len(basis), most_values_at_a_site)
        to_directions = np.zeros((len(link.sites), len(basis), directions))
        sites = []
        for site in range(len(link.sites)):
            positions = np.flatnonzero(link.site_of_value == site)
            site_noise = marginal_noise(noise, positions)
            q, t = np.linalg.qr(whiten(site_noise, basis[:, link.column_of_value[positions]]).T)
            u = np.linalg.svd(t * typical_sd, full_matrices=False).U
            to_directions[site, :, : len(u)] = t.T @ u
            sites.append(_Site(positions, site_noise, q @ u))

        part_ends = np.cumsum([len(part.basis) for part in parts])
        squares_by_part = np.split(to_directions**2, part_ends[:-1], axis=1)
        variances = [part.variances @ squares for part, squares in zip(parts, squares_by_part, strict=True)]
        return cls(link, sites, to_directions, np.array(variances))

    def reduce(self, measured: Array) -> tuple[Array, Array]:
        """Whiten rows of `measured` values (rows, values), less the emulator's offset, and split them in two.

        Returns what the emulator can vary (rows, sites, directions), and the sum of squares of the rest (rows,).
        """
        centred = measured - self.link.emulator.offset[self.link.column_of_value]
        inside = np.zeros((len(measured), *self.variances.shape[1:]))
        leftover = np.zeros(len(measured))
        for site, (positions, noise, span) in enumerate(self.sites):
            whitened = whiten(noise, centred[:, positions])
            along_directions = whitened @ span
            inside[:, site, : span.shape[1]] = along_directions
            leftover += np.sum((whitened - along_directions @ span.T) ** 2, axis=1)
        return inside, leftover

    def rescale(self, predictions: Predictions, level: Array, data: Array) -> Array | float:
        """Fit the size of the emulator's error at each site to the residuals, and return that fit's log-prior (rows,).

        Each site gets a factor on its variance, which multiplies the covariances in `predictions` in place. `level` is
        σ (rows,), and `data` holds the measurements along the directions, as `reduce` returns them.

        A stationary process has one variance for the whole design, where the true error is often ten times
        smaller or larger. Left so, the determinant over a curve's many directions reads that mismatch as news
        of how far the parameters are from a run, and pins the posterior to the design.
        """
        if self.variances.shape[2] < _FEWEST_DIRECTIONS:
            return 0.0

        diagonals = [np.diagonal(covariance, axis1=1, axis2=2) for _, covariance in predictions]
        variance = self._emulator_variance(diagonals)
        variance /= level[:, None, None] ** 2
        squares = (self._residuals(predictions, data) / level[:, None, None]) ** 2
        log_factors = _fit_log_factors(variance, squares)

        sd_factors = np.exp(log_factors / 2)
        for _, covariance in predictions:
            covariance *= sd_factors[:, :, None] * sd_factors[:, None, :]
        return np.asarray(-0.5 * np.sum(log_factors**2, axis=1) / _LOG_FACTOR_SD**2)

    def bounded_misfit(self, predictions: Predictions, level: Array, data: Array) -> Array:
        """Return Σ residual² / variance + log variance (rows,) over sites and directions, taken as independent.

        For that, each C is replaced by a diagonal matrix that is no smaller (Gershgorin): its entries are
        Cᵢᵢ Σⱼ |ρᵢⱼ|, where ρ is C's correlation. `level` is σ (rows,), and `data` holds the measurements along the
        directions, as `reduce` returns them.
        """
        bounds = []
        for _, covariance in predictions:
            diagonal = np.diagonal(covariance, axis1=1, axis2=2)
            sd = np.sqrt(np.maximum(diagonal, 1e-300))
            bounds.append(sd * (np.abs(covariance) / sd[:, None, :]).sum(axis=2))

        variance = self._emulator_variance(bounds) + level[:, None, None] ** 2
        misfits = self._residuals(predictions, data) ** 2 / variance + np.log(variance)
        return np.asarray(np.sum(misfits, axis=(1, 2)))

    def _residuals(self, predictions: Predictions, data: Array) -> Array:
        """Return the measurements `data` less the emulator's mean, along the directions: (rows, sites, directions)."""
        weights = np.concatenate([part_weights for part_weights, _ in predictions], axis=2)
        means_by_site = weights.swapaxes(0, 1) @ self.to_directions
        return np.asarray(data - means_by_site.swapaxes(0, 1))

    def _emulator_variance(self, diagonals: list[Array]) -> Array:
        """Return the emulator's whitened variance (rows, sites, directions), from each C's diagonal (rows, sites)."""
        by_part = (
            diagonal.clip(min=0)[..., None] * variances
            for diagonal, variances in zip(diagonals, self.variances, strict=True)
        )
        return np.asarray(sum(by_part))


def _fit_log_factors(variance: Array, squares: Array) -> Array:
    """Return the logarithm of the factor α on the emulator's variance at each site (rows, sites), near its mode.

    `variance` is the emulator's, v, and `squares` holds the squared residuals r². Both are (rows, sites, directions),
    in units of the noise's variance, so r is normal with the variance α v + 1. Let γ = α v / (α v + 1) be the
    emulator's share in that, and p = 2 / sd² for the prior on log α. Summed over a site's directions, the mode has

        Σ γ (1 − γ) r² = Σ γ + p log α

    MacKay's fixed point multiplies α by the ratio of the two sides. Here p log α goes on the side where it is positive,
    and p is added to both.
    """
    p = 2 / _LOG_FACTOR_SD**2
    log_factors = np.zeros(variance.shape[:2])
    for _ in range(_FIXED_POINT_STEPS):
        noise_share = 1 / (variance * np.exp(log_factors)[..., None] + 1)
        emulator_share = 1 - noise_share

        seen = np.einsum("bsd,bsd,bsd->bs", emulator_share, noise_share, squares) + p * (1 - log_factors.clip(max=0))
        expected = emulator_share.sum(axis=2) + p * (1 + log_factors.clip(min=0))
        log_factors = np.minimum(log_factors + np.log(seen / expected), _LOG_FACTOR_MOST)
    return log_factors


@dataclass(frozen=True)
class BoundedTerm:
    """The normal log-density of one link's measured values, with its sites made independent at a larger variance.

    It serves experiments that differ in their coordinates or their noise and are too many for the general likelihood,
    since it factorises nothing. It overstates the emulator's error.
    """

    sitewise: Sitewise
    constant: float
    """The noise's log-density at zero, at a level of 1."""

    @classmethod
    def create(cls, sitewise: Sitewise, noise: Noise) -> "BoundedTerm | None":
        """Return the term for a link whose values have this `noise`, or None if that is correlated between sites."""
        site = sitewise.link.site_of_value
        ties_sites = any(np.ptp(site[positions]) > 0 for positions, _ in noise.blocks)
        if ties_sites:
            return None
        return cls(sitewise, log_normaliser(noise))

    def reduce(self, measured: Array) -> tuple[Array, Array]:
        """Split rows of `measured` values into what the emulator can vary and the rest, as `Sitewise.reduce` does."""
        return self.sitewise.reduce(measured)

    def __call__(self, predictions: list[Predictions], level: Array, inside: Array, leftover: Array) -> Array:
        """Return the log-density (rows,) of the measurements, which `reduce` has split into `inside` and `leftover`.

        `predictions` has an entry for each link, as in the other terms; here there is one. `level` is σ (rows,).
        """
        # A padded direction adds 2 log σ to the misfit inside, and this count takes that off again.
        value_count = len(self.sitewise.link.site_of_value)
        noise_only_directions = value_count - inside[0].size
        misfit_outside = leftover / level**2 + 2 * noise_only_directions * np.log(level)
        misfit_inside = self.sitewise.bounded_misfit(predictions[0], level, inside)
        return np.asarray(self.constant - 0.5 * (misfit_inside + misfit_outside))
