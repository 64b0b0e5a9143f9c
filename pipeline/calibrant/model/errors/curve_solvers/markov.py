"""The solver for the exponential kernel, whose process is Markov and so has a tridiagonal precision.

A *knot* is a distinct value of the coordinate, and a *site* is one setting of the controls. The discrepancy at the
sites mixes as many independent processes of unit variance. From one knot to the next, a distance Δ on, each follows

    next z = ρ z + √(1 − ρ²) ε,    where ρ = exp(−Δ / length) and ε is standard normal

The latent variables z are the processes' values at the knots, in the order (knots, processes). Q is their prior
precision, Φ maps them to the points, and N is the noise's covariance. The matrix to factorise, A = Q + ΦᵀN⁻¹Φ = L Lᵀ,
then reaches only as far from its diagonal as there are sites.
"""

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.model.errors.curve_solvers.covariance import DiscrepancyHyperparameters, Group
from calibrant.model.errors.curve_solvers.latent import LatentFactor

# Points no more than so many lengths apart share a knot, since Q grows as the inverse of the distance between knots.
_SAME_KNOT = 1e-10


class MarkovFactor(LatentFactor):
    """The banded Cholesky factor of the precision of the processes at the knots, given the measurements."""

    def __init__(self, group: Group, hyper: DiscrepancyHyperparameters) -> None:
        super().__init__(group, hyper)
        sites = hyper.sites

        starts_knot = np.diff(group.coordinate, prepend=-np.inf) > _SAME_KNOT * hyper.length
        self._first_point_of_knot = np.flatnonzero(starts_knot)
        self._knot_of_point = np.cumsum(starts_knot) - 1

        # The entries of Φ that are not zero: each point's factors on the processes at its knot, (points, processes).
        self._loadings = hyper.scale * group.weights[:, None]
        if sites > 1:
            self._loadings = self._loadings * hyper.site_mixing()[group.site]

        steps = np.diff(group.coordinate[self._first_point_of_knot]) / hyper.length
        memory = np.exp(-steps)  # ρ
        fresh_variance = -np.expm1(-2 * steps)  # 1 − ρ²

        # Q's diagonal has a term from the step into each knot, and one from the step out of it.
        from_step_in = np.append(1, 1 / fresh_variance)
        from_step_out = np.append(memory**2 / fresh_variance, 0)
        band = self._measurement_band(sites)
        band[0] += (from_step_in + from_step_out)[:, None]
        band[sites, :-1] = (-memory / fresh_variance)[:, None]
        self._factor = linalg.cholesky_banded(band.reshape(sites + 1, -1), lower=True, check_finite=False)

        log_det_posterior_precision = 2 * np.log(self._factor[0]).sum()
        log_det_prior_covariance = sites * np.log(fresh_variance).sum()
        log_det_noise_level = 2 * len(group.coordinate) * np.log(hyper.noise_level)
        self.log_det = float(log_det_posterior_precision + log_det_prior_covariance + log_det_noise_level)

    def _measurement_band(self, sites: int) -> Array:
        """Return ΦᵀN⁻¹Φ as a band (sites + 1, knots, processes), whose first index is the lag below the diagonal.

        A point ties together only the processes at its own knot, so the last lag is left at zero for Q.
        """
        band = np.zeros((sites + 1, len(self._first_point_of_knot), sites))
        for lag in range(sites):
            products = self._noise_precision * self._loadings[:, lag:] * self._loadings[:, : sites - lag]
            band[lag, :, : sites - lag] = np.add.reduceat(products, self._first_point_of_knot)
        return band

    def _to_latent(self, columns: Array) -> Array:
        """Return Φᵀ times `columns` (points, k), by summing over the points of each knot: (knots × processes, k)."""
        by_point = self._loadings[:, :, None] * columns[:, None]
        by_knot = np.add.reduceat(by_point, self._first_point_of_knot)
        return np.asarray(by_knot.reshape(-1, columns.shape[1]))

    def _to_points(self, latent: Array) -> Array:
        """Return Φ times `latent` (knots × processes, k), by mixing the processes at each point's knot: (points, k)."""
        by_knot = latent.reshape(len(self._first_point_of_knot), -1, latent.shape[1])
        return np.asarray(np.einsum("ps,psk->pk", self._loadings, by_knot[self._knot_of_point]))

    def _solve_triangular(self, latent: Array, transposed: bool) -> Array:
        """Return L⁻¹, or L⁻ᵀ if `transposed`, times `latent` (knots × processes, k)."""
        solved, _ = linalg.lapack.dtbtrs(self._factor, latent, uplo="L", trans="T" if transposed else "N")
        return np.asarray(solved)
