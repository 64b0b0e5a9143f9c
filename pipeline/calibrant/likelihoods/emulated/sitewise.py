"""One link's measurements taken a site at a time: how large the emulator's error is there, and a quick bound."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.measurements.observations import Noise
from calibrant.likelihoods.emulated.link import Link, Predictions
from calibrant.likelihoods.errors.noise import log_normaliser, marginal, whiten

# The prior on the logarithm of a site's factor is a centred normal of this sd, cut off above so that the
# emulator cannot take the blame for a wrong simulator.
_LOG_FACTOR_SD = 2.0
_LOG_FACTOR_MOST = np.log(10)
_FEWEST_DIRECTIONS = 4


@dataclass(frozen=True)
class Sitewise:
    """Each site's whitened measurements, in directions where the emulator's errors are uncorrelated.

    That is exact for an emulator of one part. Sites with fewer directions than others are padded with zeros.
    """

    link: Link
    sites: list[tuple[Array, Noise, Array]]
    """Each site's positions among the link's values, their noise, and its directions (values, directions)."""
    to_directions: Array
    """From the weights: (sites, components, directions)."""
    variances: Array
    """For a relative variance of 1: (parts, sites, directions)."""

    @classmethod
    def create(cls, link: Link, noise: Noise) -> "Sitewise":
        parts, basis = link.emulator.parts, link.emulator.basis
        typical = np.concatenate([part.variances * np.median(part.kriging.leave_one_out()[1]) for part in parts])
        width = min(len(basis), int(np.bincount(link.site).max()))
        sites, to_directions = [], np.zeros((len(link.sites), len(basis), width))
        for site in range(len(link.sites)):
            own = np.flatnonzero(link.site == site)
            own_noise = marginal(noise, own)
            span, triangle = np.linalg.qr(whiten(own_noise, basis[:, link.column[own]]).T)
            turn = np.linalg.svd(triangle * np.sqrt(typical), full_matrices=False)[0]
            to_directions[site, :, : len(turn)] = triangle.T @ turn
            sites.append((own, own_noise, span @ turn))
        by_part = np.split(to_directions**2, np.cumsum([len(part.basis) for part in parts])[:-1], axis=1)
        variances = [part.variances @ squares for part, squares in zip(parts, by_part, strict=True)]
        return cls(link, sites, to_directions, np.array(variances))

    def reduce(self, measured: Array) -> tuple[Array, Array]:
        """Rows of measured values, whitened: their part along the directions, and the squared size of the rest."""
        centred = measured - self.link.emulator.offset[self.link.column]
        inside, leftover = np.zeros((len(measured), *self.variances.shape[1:])), np.zeros(len(measured))
        for site, (own, noise, span) in enumerate(self.sites):
            data = whiten(noise, centred[:, own])
            inside[:, site, : span.shape[1]] = along = data @ span
            leftover += np.sum((data - along @ span.T) ** 2, axis=1)
        return inside, leftover

    def rescale(self, predictions: Predictions, level: Array, data: Array) -> Array | float:
        """Fit the size of the emulator's error at each site to the residuals, and return that fit's log-prior.

        A stationary process has one variance for the whole design, where the true error is often ten times
        smaller or larger. Left so, the determinant over a curve's many directions reads that mismatch as news
        of how far the parameters are from a run, and pins the posterior to the design. The factors take two
        steps of MacKay's fixed point towards their mode, and multiply the covariances in place.
        """
        if self.variances.shape[2] < _FEWEST_DIRECTIONS:
            return 0.0
        variance = self._variance([np.diagonal(covariance, axis1=1, axis2=2) for _, covariance in predictions])
        variance /= level[:, None, None] ** 2
        squares = (self._residuals(predictions, data) / level[:, None, None]) ** 2
        logs, firmness = np.zeros(variance.shape[:2]), 2 / _LOG_FACTOR_SD**2
        for _ in range(2):
            from_noise = 1 / (variance * np.exp(logs)[..., None] + 1)
            from_emulator = 1 - from_noise
            seen = np.einsum("bsd,bsd,bsd->bs", from_emulator, from_noise, squares) + firmness * (1 - logs.clip(max=0))
            expected = from_emulator.sum(axis=2) + firmness * (1 + logs.clip(min=0))
            logs = np.minimum(logs + np.log(seen / expected), _LOG_FACTOR_MOST)
        roots = np.exp(logs / 2)
        for _, covariance in predictions:
            covariance *= roots[:, :, None] * roots[:, None, :]
        return np.asarray(-0.5 * np.sum(logs**2, axis=1) / _LOG_FACTOR_SD**2)

    def bounded_misfit(self, predictions: Predictions, level: Array, data: Array) -> Array:
        """With the covariance between sites replaced by a diagonal matrix that is no smaller (Gershgorin)."""
        bounds = []
        for _, covariance in predictions:
            sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300))
            bounds.append(sd * (np.abs(covariance) / sd[:, None, :]).sum(axis=2))
        variance = self._variance(bounds) + level[:, None, None] ** 2
        return np.asarray(np.sum(self._residuals(predictions, data) ** 2 / variance + np.log(variance), axis=(1, 2)))

    def _residuals(self, predictions: Predictions, data: Array) -> Array:
        weights = np.concatenate([weights for weights, _ in predictions], axis=2)
        return np.asarray(data - (weights.swapaxes(0, 1) @ self.to_directions).swapaxes(0, 1))

    def _variance(self, relative: list[Array]) -> Array:
        return np.asarray(
            sum(one.clip(min=0)[..., None] * own for one, own in zip(relative, self.variances, strict=True))
        )


@dataclass(frozen=True)
class BoundedTerm:
    """For ragged experiments too many for the general likelihood. It overstates the emulator's error."""

    sitewise: Sitewise
    constant: float

    @classmethod
    def create(cls, sitewise: Sitewise, noise: Noise) -> "BoundedTerm | None":
        """None if the noise is correlated between sites."""
        tied = any(np.ptp(sitewise.link.site[positions]) for positions, _ in noise.blocks)
        return None if tied else cls(sitewise, log_normaliser(noise))

    def reduce(self, measured: Array) -> tuple[Array, Array]:
        return self.sitewise.reduce(measured)

    def __call__(self, predictions: list[Predictions], level: Array, data: Array, leftover: Array) -> Array:
        outside = leftover / level**2 + 2 * (len(self.sitewise.link.site) - data[0].size) * np.log(level)
        return np.asarray(self.constant - 0.5 * (self.sitewise.bounded_misfit(predictions[0], level, data) + outside))
