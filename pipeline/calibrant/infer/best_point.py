"""The posterior's mode: the point at which its density in the user's units is highest."""

import numpy as np
from scipy import optimize

from calibrant.arrays import Array, square_root
from calibrant.infer.target import Target
from calibrant.store.records import Record

# In sds of the posterior. It is long enough to see past a solver's own error.
_STEP = 0.01
_MOST_STEPS = 40

# Where the density cannot be had, its logarithm counts as so much below the best draw's.
_IMPOSSIBLE = 1e3


def climb(target: Target, draws: Array) -> Record:
    """Return the "values" of the highest point that is found from the first of some draws, within their range.

    The search is in coordinates in which the draws have a unit covariance.
    """
    prior = target.prior
    points = prior.points(draws)
    start = points[0]
    sds = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1)
    root = sds[:, None] * square_root(np.atleast_2d(np.cov(points / sds, rowvar=False)))
    lower = points.min(axis=0)
    upper = points.max(axis=0) + 1e-9 * sds  # A whole number may have only one value.
    best = {"values": draws[0], "log_density": -np.inf}

    def log_density(whitened: Array) -> Array:
        log_prior, values = prior.log_prior(np.clip(start + whitened @ root.T, lower, upper))
        is_allowed = np.isfinite(log_prior)
        densities = np.full(len(values), -np.inf)
        if is_allowed.any():
            densities[is_allowed] = prior.log_density(values[is_allowed]) + target.likelihood(values[is_allowed])
        densities[~np.isfinite(densities)] = -np.inf
        if densities.max() > best["log_density"]:
            best.update(values=values[densities.argmax()], log_density=densities.max())
        return densities

    origin = np.zeros(len(start))
    at_start = log_density(origin[None])[0]

    def cost(whitened: Array) -> Array:
        return np.asarray(np.minimum(at_start - log_density(np.atleast_2d(whitened)), _IMPOSSIBLE))

    def gradient(whitened: Array) -> Array:
        steps = _STEP * np.eye(len(start))
        above, below = np.split(cost(whitened + np.vstack([steps, -steps])), 2)
        return np.asarray((above - below) / (2 * _STEP))

    if np.isfinite(at_start):
        optimize.minimize(
            lambda whitened: cost(whitened)[0],
            origin,
            jac=gradient,
            method="SLSQP",
            constraints=optimize.LinearConstraint(root / sds[:, None], (lower - start) / sds, (upper - start) / sds),
            options={"maxiter": _MOST_STEPS, "ftol": 1e-3},
        )
    return {"values": best["values"]}
