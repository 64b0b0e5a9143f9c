"""The solver for the exponential kernel, whose process is Markov and so has a tridiagonal precision.

A knot is a distinct value of the coordinate. The discrepancy at the sites mixes as many independent processes of unit
variance. From one knot to the next, a distance Δ on, each follows

    next z = ρ z + √(1 − ρ²) ε,    where ρ = exp(−Δ / length) and ε is standard normal

The latent variables z are the processes' values at the knots, in the order (knots, processes).
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.model.errors.solvers.covariance import Covariance, Whitening
from calibrant.model.errors.solvers.latent import StateSpaceFactor

# Points no more than so many lengths apart share a knot, since Q grows as the inverse of the distance between knots.
_SAME_KNOT = 1e-10


class MarkovFactor(StateSpaceFactor):
    """The banded Cholesky factor of the precision of the processes at the knots, given the measurements."""

    def __init__(self, covariance: Covariance, noise: Whitening) -> None:
        self._noise = noise
        group = covariance.group
        sites = covariance.sites

        starts_knot = np.diff(group.coordinate, prepend=-np.inf) > _SAME_KNOT * covariance.length
        self._first_point_of_knot = np.flatnonzero(starts_knot)
        self._knot_of_point = np.cumsum(starts_knot) - 1

        # The entries of Φ that are not zero: each point's factors on the processes at its knot, (points, processes).
        self._loadings = covariance.sds[:, None] * covariance.site_mixing[group.site]

        steps = np.diff(group.coordinate[self._first_point_of_knot]) / covariance.length
        memory = np.exp(-steps)  # ρ
        fresh_variance = -np.expm1(-2 * steps)  # 1 − ρ²

        # Q's diagonal has a term from the step into each knot, and one from the step out of it.
        from_step_in = np.append(1, 1 / fresh_variance)
        from_step_out = np.append(memory**2 / fresh_variance, 0)
        band = np.zeros((sites + 1, len(self._first_point_of_knot), sites))
        band[0] += (from_step_in + from_step_out)[:, None]
        band[sites, :-1] = (-memory / fresh_variance)[:, None]
        self._factorise(self._with_measurements(band.reshape(sites + 1, -1)), sites * np.log(fresh_variance).sum())

    def _rows(self) -> tuple[Array, Array]:
        sites = self._loadings.shape[1]
        return sites * self._knot_of_point[:, None] + np.arange(sites), self._loadings

    def _to_latent(self, columns: Array) -> Array:
        """Return Φᵀ times `columns` (points, k), by summing over the points of each knot: (knots × processes, k)."""
        by_point = self._loadings[:, :, None] * columns[:, None]
        by_knot = np.add.reduceat(by_point, self._first_point_of_knot)
        return np.asarray(by_knot.reshape(-1, columns.shape[1]))

    def _to_points(self, latent: Array) -> Array:
        """Return Φ times `latent` (knots × processes, k), by mixing the processes at each point's knot: (points, k)."""
        by_knot = latent.reshape(len(self._first_point_of_knot), -1, latent.shape[1])
        return np.asarray(np.einsum("ps,psk->pk", self._loadings, by_knot[self._knot_of_point]))
