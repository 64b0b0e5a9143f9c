"""The algebra of plain normal noise: whitening residuals, and drawing errors.

A `Noise` describes the errors of one output's measured values as level × sd × unit errors. The unit errors are
independent, except within its *blocks*: each is a pair of some values' positions and the lower Cholesky factor of their
correlation. The *level* is 1, unless the noise is estimated; it is then one of the sampled quantities, which the
campaign's `Space` names. An array called `values` holds those quantities: (rows, quantities).
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.campaign.measurements.observations import Measured, Noise
from calibrant.campaign.priors.space import Space

LOG_TWO_PI = float(np.log(2 * np.pi))


def whiten(noise: Noise, residuals: Array) -> Array:
    """Return `residuals` (…, measured values) transformed so that their noise is independent, with the level as sd.

    They are divided by the noise's sd, and each block is multiplied by the inverse of its Cholesky factor.
    """
    whitened = residuals / noise.sd
    for positions, factor in noise.blocks:
        block = whitened[..., positions]
        columns = block.reshape(-1, len(positions)).T
        solved = linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
        whitened[..., positions] = solved.T.reshape(block.shape)
    return np.asarray(whitened)


def solve(noise: Noise, residuals: Array) -> Array:
    """Return `residuals` (rows, measured values) times the inverse of the noise's covariance, at a level of 1."""
    solved = residuals / noise.sd
    for positions, factor in noise.blocks:
        solved[:, positions] = linalg.cho_solve((factor, True), solved[:, positions].T, check_finite=False).T
    return np.asarray(solved / noise.sd)


def log_density(noise: Noise, whitened: Array, level: Array) -> Array:
    """Return the noise's log-density (rows,) at rows of `whitened` residuals, each row with its own `level`."""
    sums_of_squares = np.einsum("ij,ij->i", whitened, whitened)
    return np.asarray(log_normaliser(noise) - whitened.shape[1] * np.log(level) - 0.5 * sums_of_squares / level**2)


def log_normaliser(noise: Noise) -> float:
    """Return the noise's log-density at zero, at a level of 1: −½ log det(2π × its covariance)."""
    log_sds = np.log(noise.sd).sum()
    log_det_factors = sum(np.log(np.diag(factor)).sum() for _, factor in noise.blocks)
    return float(-log_sds - log_det_factors - 0.5 * len(noise.sd) * LOG_TWO_PI)


def marginal(noise: Noise, positions: Array) -> Noise:
    """Return the noise of just the measured values at `positions`, in that order."""
    new_position = np.full(len(noise.sd), -1)
    new_position[positions] = np.arange(len(positions))

    blocks = []
    for block_positions, factor in noise.blocks:
        is_kept = new_position[block_positions] >= 0
        if not is_kept.any():
            continue
        kept_factor = factor if is_kept.all() else np.linalg.cholesky(factor[is_kept] @ factor[is_kept].T)
        blocks.append((new_position[block_positions[is_kept]], kept_factor))
    trials = None if noise.trials is None else noise.trials[positions]
    return replace(noise, sd=noise.sd[positions], blocks=tuple(blocks), trials=trials)


def selection(measured: Measured, positions: Array) -> Measured:
    """Return just the measured values at `positions`, in that order, with their noise."""
    coordinate = None if measured.coordinate is None else measured.coordinate[positions]
    censored = None if measured.censored is None else measured.censored[positions]
    noise = marginal(measured.noise, positions)
    return Measured(measured.experiment[positions], coordinate, measured.values[positions], noise, censored)


def levels(noise: Noise, space: Space, values: Array) -> Array:
    """Return the factor on the noise's sd (rows,) at each row of `values`: its estimated level, or else 1."""
    if noise.estimated is None:
        return np.ones(len(values))
    return values[:, space.names.index(noise.estimated)]


def draw_errors(noise: Noise, space: Space, values: Array, rng: np.random.Generator) -> Array:
    """Draw the noise (rows, measured values) once for each row of `values`, at that row's level."""
    unit_errors = rng.standard_normal((len(values), len(noise.sd)))
    for positions, factor in noise.blocks:
        unit_errors[:, positions] = unit_errors[:, positions] @ factor.T
    return np.asarray(unit_errors * noise.sd * levels(noise, space, values)[:, None])
