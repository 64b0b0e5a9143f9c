"""Gaussian measurement noise: whitening residuals, and drawing errors."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.campaign.measurements.observations import Noise
from calibrant.campaign.priors.space import Space

LOG_TWO_PI = float(np.log(2 * np.pi))


def whiten(noise: Noise, residuals: Array) -> Array:
    """Residuals (…, values) made independent, with unit variance but for an estimated level."""
    result = residuals / noise.sd
    for positions, factor in noise.blocks:
        block = result[..., positions]
        flat = block.reshape(-1, len(positions)).T
        solved = linalg.solve_triangular(factor, flat, lower=True, check_finite=False)
        result[..., positions] = solved.T.reshape(block.shape)
    return np.asarray(result)


def log_normaliser(noise: Noise) -> float:
    """The log-density at zero, at an estimated level of 1."""
    correlated = sum(np.log(np.diag(factor)).sum() for _, factor in noise.blocks)
    return float(-np.log(noise.sd).sum() - correlated - 0.5 * len(noise.sd) * LOG_TWO_PI)


def marginal(noise: Noise, positions: Array) -> Noise:
    """The noise of some of the values, in the order given."""
    index = np.full(len(noise.sd), -1)
    index[positions] = np.arange(len(positions))
    blocks = []
    for own, factor in noise.blocks:
        if (kept := index[own] >= 0).any():
            blocks.append(
                (index[own[kept]], factor if kept.all() else np.linalg.cholesky(factor[kept] @ factor[kept].T))
            )
    return Noise(noise.sd[positions], tuple(blocks), noise.estimated)


def levels(noise: Noise, space: Space, values: Array) -> Array:
    """The factor on the noise for each row of values: its estimated level, or 1."""
    return np.ones(len(values)) if noise.estimated is None else values[:, space.names.index(noise.estimated)]


def level_axes(noises: Iterable[Noise], space: Space) -> Array:
    """For each of their values in turn, the axis of its estimated level, or −1."""
    return np.concatenate(
        [np.full(len(one.sd), space.names.index(one.estimated) if one.estimated else -1) for one in noises]
    )


def draw_errors(noise: Noise, space: Space, values: Array, rng: np.random.Generator) -> Array:
    errors = rng.standard_normal((len(values), len(noise.sd)))
    for positions, factor in noise.blocks:
        errors[:, positions] = errors[:, positions] @ factor.T
    return np.asarray(errors * noise.sd * levels(noise, space, values)[:, None])
