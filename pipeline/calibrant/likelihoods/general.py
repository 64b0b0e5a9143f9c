"""The emulator's likelihood for any coordinates and any noise (Perrin's eq. 8)."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.campaign.observations import Noise
from calibrant.likelihoods.link import Link
from calibrant.likelihoods.noise import log_normaliser, whiten


@dataclass(frozen=True)
class GeneralTerm:
    """Whitened measurements A w + σ ε, where w holds every site's weights on the emulator's components.

    With A = QT, only Qᵀ of the measurements depends on w. So an evaluation factorises a matrix no larger
    than sites × components, whatever the curves' length.
    """

    links: list[Link]
    loadings: list[Array]
    """Each link's columns of T: (directions, sites, components)."""
    data: Array
    leftover: float
    size: int
    constant: float

    @classmethod
    def create(cls, links: list[Link], measured: Array, noise: Noise) -> "GeneralTerm":
        """`measured` and `noise` are those of the links' values, one link after another."""
        shapes = [(len(link.sites), len(link.emulator.basis)) for link in links]
        edges = np.cumsum([0] + [sites * components for sites, components in shapes])
        effects = np.zeros((edges[-1], len(measured)))
        start = 0
        for link, first, (_, components) in zip(links, edges, shapes, strict=False):
            rows = first + link.site * components + np.arange(components)[:, None]
            effects[rows, start + np.arange(len(link.site))] = link.emulator.basis[:, link.column]
            start += len(link.site)
        offsets = np.concatenate([link.emulator.offset[link.column] for link in links])
        data = whiten(noise, measured - offsets)
        span, triangle = np.linalg.qr(whiten(noise, effects).T)
        inside = data @ span
        pieces = np.split(triangle, edges[1:-1], axis=1)
        loadings = [piece.reshape(-1, *shape).copy() for piece, shape in zip(pieces, shapes, strict=True)]
        leftover = float(np.sum((data - span @ inside) ** 2))
        return cls(links, loadings, inside, leftover, len(measured), log_normaliser(noise))

    def __call__(self, values: Array, level: Array) -> Array:
        residuals = np.tile(self.data, (len(values), 1))
        roots = []
        for link, loading in zip(self.links, self.loadings, strict=True):
            weights, covariance = link.emulator.kriging.predict_jointly(link.inputs(values))
            residuals -= weights.reshape(len(values), -1) @ loading.reshape(len(loading), -1).T
            spread, axes = np.linalg.eigh(covariance)
            site_root = axes * np.sqrt(np.maximum(spread, 0))[:, None, :]
            by_site = (loading * np.sqrt(link.emulator.variances)).transpose(1, 2, 0)
            root = site_root.mT @ by_site.reshape(len(by_site), -1)
            roots.append(root.reshape(len(values), -1, len(loading)))
        root = np.concatenate(roots, axis=1)
        inside = np.array([_misfit(*row) for row in zip(root, residuals, level, strict=True)])
        outside = self.leftover / level**2 + 2 * (self.size - len(self.data)) * np.log(level)
        return np.asarray(self.constant - 0.5 * (inside + outside))

    @property
    def numbers_per_row(self) -> int:
        runs = sum(len(link.sites) * len(link.emulator.kriging.x) for link in self.links)
        return runs + sum(loading.size for loading in self.loadings)


def _misfit(root: Array, residual: Array, level: float) -> float:
    """rᵀS⁻¹r + log det S, where S = rootᵀ root + level² I."""
    covariance = linalg.blas.dsyrk(1.0, root.T, lower=True)
    # The second term is the rounding error of the first, and keeps the sum positive definite.
    covariance.flat[:: len(residual) + 1] += level**2 + 1e-14 * covariance.diagonal()
    factor, failed = linalg.lapack.dpotrf(covariance, lower=True, overwrite_a=True, clean=False)
    if failed:
        return np.inf
    solved = linalg.blas.dtrsv(factor, residual, lower=True)
    return float(solved @ solved + 2 * np.log(factor.diagonal()).sum())
