"""The emulator's likelihood for any coordinates and any noise (Perrin's eq. 8).

The emulator's curve is an offset plus *weights* times fixed components, and a *part* is a group of components whose
weights share one covariance C between the sites, up to each one's own variance. Less the offset and whitened, the
measurements are

    A w + σ ε

    w   every site's weights on every component, which are normal with the emulator's mean and covariance
    A   the whitened effect of each weight on each measured value, which does not depend on the parameters
    σ   the noise's *level*: 1, unless it is estimated
    ε   standard normal noise

With the QR decomposition A = QT, only Qᵀ times the measurements depends on w. The columns of Q are the *directions*. So
an evaluation factorises a matrix of at most sites × components rows, whatever the curves' length.

With *landmarks*, w holds the weights at those few sites alone, and A includes their interpolation to all the others.
"""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import linalg

from calibrant.arrays import Array, square_root
from calibrant.forward.link import Link, Predictions
from calibrant.forward.marginal.kronecker import gaussian_misfit
from calibrant.model.data.measurements import Noise
from calibrant.model.errors.noise import log_normaliser, whiten


class _PartEffect(NamedTuple):
    """How the weights of one part of one link's emulator move the whitened measurements."""

    variances: Array
    """The factor on C for each component: (components,)."""
    effect: Array
    """The part's rows of Aᵀ (sites, components, measured values), or of Tᵀ (sites, components, directions)."""


@dataclass(frozen=True)
class GeneralTerm:
    """The normal log-density of the measured values of one or more links, with the emulators' covariance in full."""

    noise: Noise
    offsets: Array
    """The emulators' offset at each measured value: (measured values,)."""
    span: Array
    """Q: (measured values, directions)."""
    parts: list[_PartEffect]
    """Every part of every link in turn, with its effect on the directions."""
    constant: float
    """The noise's log-density at zero, at a level of 1."""

    @classmethod
    def create(cls, links: list[Link], noise: Noise, weights: Array | None = None) -> "GeneralTerm":
        """Return the term for some links, where `noise` is that of their measured values, one link after another.

        `weights` (sites, landmarks) interpolate from the landmarks of a sole link, if it has any.
        """
        on_values = _effects_on_values(links, noise, weights)
        rows_of_parts = [part.effect.reshape(-1, len(noise.sd)) for part in on_values]
        span = np.linalg.qr(np.vstack(rows_of_parts).T).Q

        on_directions = [_PartEffect(part.variances, part.effect @ span) for part in on_values]
        offsets = np.concatenate([link.emulator.offset[link.column_of_value] for link in links])
        return cls(noise, offsets, span, on_directions, log_normaliser(noise))

    def reduce(self, measured: Array) -> tuple[Array, Array]:
        """Whiten rows of `measured` values (rows, values), less the emulators' offset, and split them in two.

        Returns what the emulators can vary (rows, directions), and the sum of squares of the rest (rows,).
        """
        whitened = whiten(self.noise, measured - self.offsets)
        inside = whitened @ self.span
        leftover = np.sum((whitened - inside @ self.span.T) ** 2, axis=1)
        return inside, leftover

    def __call__(self, predictions: list[Predictions], level: Array, inside: Array, leftover: Array) -> Array:
        """Return the log-density (rows,) of the measurements, which `reduce` has split into `inside` and `leftover`.

        `predictions` holds each link's: its parts' mean weights and C, for each row of parameters. `level` is σ
        (rows,). The measurements have as many rows, or one that serves for all.

        Along the directions, the residuals are inside − T mean(w). Their covariance is GᵀG + σ² I, where the root G
        stacks, for each part, (Sᵀ ⊗ diag √variances) times the part's rows of Tᵀ, with S Sᵀ = C.
        """
        rows = len(level)
        directions = self.span.shape[1]

        residuals = inside + np.zeros((rows, 1))  # A copy that has every row.
        roots = []
        for (variances, effect), (weights, covariance) in zip(self.parts, chain(*predictions), strict=True):
            residuals -= weights.reshape(rows, -1) @ effect.reshape(-1, directions)
            effect_of_one_sd = (effect * np.sqrt(variances)[:, None]).reshape(len(effect), -1)
            part_root = square_root(covariance).mT @ effect_of_one_sd
            roots.append(part_root.reshape(rows, -1, directions))

        noise_only_directions = len(self.offsets) - directions
        misfit = leftover / level**2 + 2 * noise_only_directions * np.log(level)
        for row, root in enumerate(np.concatenate(roots, axis=1)):
            emulator_covariance = linalg.blas.dsyrk(1.0, root.T, lower=True)  # The lower triangle of GᵀG.
            misfit[row] += gaussian_misfit(emulator_covariance, residuals[row], level[row])
        return np.asarray(self.constant - 0.5 * misfit)


def _effects_on_values(links: list[Link], noise: Noise, landmark_weights: Array | None) -> list[_PartEffect]:
    """Return the rows of Aᵀ for every part of every link: each weight's effect on all the whitened measured values."""
    effects = []
    start = 0
    for link in links:
        stop = start + len(link.site_of_value)
        interpolation = np.eye(len(link.sites)) if landmark_weights is None else landmark_weights
        # The share of each predicted site in each of the link's measured values: (sites or landmarks, values).
        shares = interpolation[link.site_of_value].T

        for part in link.emulator.parts:
            effect = np.zeros((len(shares), len(part.basis), len(noise.sd)))
            effect[:, :, start:stop] = shares[:, None] * part.basis[:, link.column_of_value]
            effects.append(_PartEffect(part.variances, whiten(noise, effect)))
        start = stop
    return effects
