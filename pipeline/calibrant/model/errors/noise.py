"""The algebra of plain normal noise: whitening residuals, and drawing errors.

The errors are level × sd × unit errors, which are independent except within the noise's `blocks`. The level is 1,
unless the noise is estimated.
"""

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.model.data.measurements import Noise
from calibrant.model.errors.distributions.normal import LOG_TWO_PI
from calibrant.model.priors.prior import Prior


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


def levels(noise: Noise, prior: Prior, values: Array) -> Array:
    """Return the factor on the noise's sd (rows,) at each row of `values`: its estimated level, or else 1."""
    if noise.estimated is None:
        return np.ones(len(values))
    return values[:, prior.names.index(noise.estimated)]


def draw_errors(noise: Noise, prior: Prior, values: Array, rng: np.random.Generator) -> Array:
    """Draw the noise (rows, measured values) once for each row of `values`, at that row's level."""
    unit_errors = rng.standard_normal((len(values), len(noise.sd)))
    for positions, factor in noise.blocks:
        unit_errors[:, positions] = unit_errors[:, positions] @ factor.T
    return np.asarray(unit_errors * noise.sd * levels(noise, prior, values)[:, None])
