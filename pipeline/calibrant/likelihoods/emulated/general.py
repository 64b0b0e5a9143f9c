"""The emulator's likelihood for any coordinates and any noise (Perrin's eq. 8)."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.campaign.measurements.observations import Noise
from calibrant.emulators.curves import square_root
from calibrant.likelihoods.emulated.kronecker import gaussian_misfit
from calibrant.likelihoods.emulated.link import Link, Predictions
from calibrant.likelihoods.errors.noise import log_normaliser, whiten


@dataclass(frozen=True)
class GeneralTerm:
    """Whitened measurements A w + σ ε, where w holds every site's weights on the emulator's components.

    With A = QT, only Qᵀ of the measurements depends on w. So an evaluation factorises a matrix no larger
    than sites × components, whatever the curves' length.
    """

    noise: Noise
    offsets: Array
    span: Array
    """Q"""
    pieces: list[tuple[Array, Array]]
    """Each part's variances, and its rows of Tᵀ: (sites, components, directions)."""
    constant: float

    @classmethod
    def create(cls, links: list[Link], noise: Noise, weights: Array | None = None) -> "GeneralTerm":
        """`noise` is that of the links' values, one link after another. `weights` are a sole link's landmarks'."""
        effects, start = [], 0
        for link in links:
            shares = (np.eye(len(link.sites)) if weights is None else weights)[link.site].T
            for part in link.emulator.parts:
                effect = np.zeros((len(shares), len(part.basis), len(noise.sd)))
                effect[:, :, start : start + len(link.site)] = shares[:, None] * part.basis[:, link.column]
                effects.append((part.variances, whiten(noise, effect)))
            start += len(link.site)
        span = np.linalg.qr(np.vstack([effect.reshape(-1, start) for _, effect in effects]).T)[0]
        offsets = np.concatenate([link.emulator.offset[link.column] for link in links])
        pieces = [(variances, effect @ span) for variances, effect in effects]
        return cls(noise, offsets, span, pieces, log_normaliser(noise))

    def reduce(self, measured: Array) -> tuple[Array, Array]:
        """Rows of measured values, whitened: their part within the span, and the squared size of the rest."""
        data = whiten(self.noise, measured - self.offsets)
        inside = data @ self.span
        return inside, np.sum((data - inside @ self.span.T) ** 2, axis=1)

    def __call__(self, predictions: list[Predictions], level: Array, data: Array, leftover: Array) -> Array:
        rows, directions = len(level), self.span.shape[1]
        residuals, roots = data + np.zeros((rows, 1)), []
        for (variances, loading), (weights, covariance) in zip(self.pieces, chain(*predictions), strict=True):
            residuals -= weights.reshape(rows, -1) @ loading.reshape(-1, directions)
            scaled = (loading * np.sqrt(variances)[:, None]).reshape(len(loading), -1)
            roots.append((square_root(covariance).mT @ scaled).reshape(rows, -1, directions))
        misfit = leftover / level**2 + 2 * (len(self.offsets) - directions) * np.log(level)
        for row, root in enumerate(np.concatenate(roots, axis=1)):
            misfit[row] += gaussian_misfit(linalg.blas.dsyrk(1.0, root.T, lower=True), residuals[row], level[row])
        return np.asarray(self.constant - 0.5 * misfit)
