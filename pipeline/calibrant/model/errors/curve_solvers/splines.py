"""The solver for the Matérn 5/2 kernel, whose process is Markov in its *state*: its value and two derivatives.

The state is held at evenly spaced *knots* along the coordinate. Between two knots, the process is taken to be the
quintic that has their states at its ends. A *site* is one setting of the controls, and the discrepancy at the sites
mixes as many independent processes.

The latent variables are the processes' states, in the order (knots, 3, processes). Q is their prior precision, Φ maps
them to the points, and N is the noise's covariance. Both Q and Φ tie only neighbouring knots, so the matrix to
factorise, A = Q + ΦᵀN⁻¹Φ = L Lᵀ, is banded.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from calibrant.arrays import Array
from calibrant.model.errors.curve_solvers.covariance import DiscrepancyHyperparameters, Group
from calibrant.model.errors.curve_solvers.latent import LatentFactor

# Along distances in units of length / √5, the state's mean x follows dx/dt = (D − I) x. This is D; its cube is zero.
_DRIFT = np.array([[1.0, 1, 0], [0, 1, 1], [-1, -3, -2]])
# The covariance of the state at any one place, in those units.
_STATIONARY = np.array([[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]])
# The coefficients of 1, u, …, u⁵ in the six Hermite quintics on the unit interval. Each has a 1 as its value, slope
# or second derivative at u = 0 (the first three rows) or at u = 1 (the last three), and 0 as the other five.
_HERMITE = np.array(
    [
        [1, 0, 0, -10, 15, -6],
        [0, 1, 0, -6, 8, -3],
        [0, 0, 0.5, -1.5, 1.5, -0.5],
        [0, 0, 0, 10, -15, 6],
        [0, 0, 0, -4, 7, -3],
        [0, 0, 0, 0.5, -1, 0.5],
    ]
)


class Knots:
    """Knots at every `step` along a group's coordinate, and what of the algebra depends on no hyperparameter.

    Attributes:
        intervals: The number of knots, less one.
        to_points: The sparse map (points, knots × 3 × sites) from the sites' states to the weighted points.
        from_points: Its transpose.
        products: The sum of precision × q qᵀ over each site's points in each interval, where q holds the six quintics
            at a point, times the point's weight: (sites, intervals, 6, 6).
    """

    def __init__(self, group: Group, step: float) -> None:
        points = len(group.coordinate)
        sites = group.site.max() + 1
        position = (group.coordinate - group.coordinate[0]) / step
        self.step = step
        # Rounding must not give the last point an interval of its own.
        self.intervals = max(1, int(np.ceil(position[-1] - 1e-9)))

        interval = np.minimum(position.astype(int), self.intervals - 1)
        within_interval = position - interval
        quintics = within_interval[:, None] ** np.arange(6) @ _HERMITE.T
        quintics *= group.weights[:, None]

        # A point's row has six entries: for the states of its own site at the two ends of its interval.
        columns = (3 * interval[:, None] + np.arange(6)) * sites + group.site[:, None]
        row_starts = 6 * np.arange(points + 1)
        shape = (points, 3 * (self.intervals + 1) * sites)
        self.to_points = sparse.csr_array((quintics.ravel(), columns.ravel(), row_starts), shape)
        self.from_points = self.to_points.T.tocsr()

        by_point = group.precision[:, None, None] * quintics[:, :, None] * quintics[:, None]
        self.products = np.zeros((sites, self.intervals, 6, 6))
        np.add.at(self.products, (group.site, interval), by_point)


class _StateModel(NamedTuple):
    """How one process's state x goes from knot to knot: next x = transition x + ε. The matrices are (3, 3)."""

    stationary: Array
    """The covariance of x at any one knot."""
    transition: Array
    fresh: Array
    """The covariance of ε."""


class SplineFactor(LatentFactor):
    """The banded Cholesky factor of the precision of the states at the knots, given the measurements."""

    def __init__(self, group: Group, hyper: DiscrepancyHyperparameters, knots: Knots) -> None:
        super().__init__(group, hyper)
        self._knots = knots
        # From the independent processes to the discrepancy at the sites: (sites, processes).
        self._mixing = hyper.scale * hyper.site_mixing()

        model = _state_model(knots.step * np.sqrt(5) / hyper.length)
        band = _sum_into_band(self._interval_blocks(model, hyper.noise_level))
        self._factor = linalg.cholesky_banded(band, lower=True, check_finite=False)

        log_det_one_process = (
            np.linalg.slogdet(model.stationary).logabsdet + knots.intervals * np.linalg.slogdet(model.fresh).logabsdet
        )
        log_det_posterior_precision = 2 * np.log(self._factor[0]).sum()
        log_det_prior_covariance = hyper.sites * log_det_one_process
        log_det_noise_level = 2 * len(group.coordinate) * np.log(hyper.noise_level)
        self.log_det = float(log_det_posterior_precision + log_det_prior_covariance + log_det_noise_level)

    def _interval_blocks(self, model: _StateModel, noise_level: float) -> Array:
        """Return what each interval adds to A, over the states at its two knots: (intervals, 6 × sites, 6 × sites)."""
        sites = len(self._mixing)

        # The measurements' part, ΦᵀN⁻¹Φ: (intervals, 6, 6, processes, processes).
        mixing_products = self._mixing[:, :, None] * self._mixing[:, None] / noise_level**2
        blocks = np.tensordot(self._knots.products, mixing_products, (0, 0))

        # The prior's part, Q, which is alike for every process: the density of each ε, and that of the first state.
        to_fresh = np.hstack([-model.transition, np.eye(3)])
        step_precision = to_fresh.T @ np.linalg.solve(model.fresh, to_fresh)
        blocks += step_precision[:, :, None, None] * np.eye(sites)
        blocks[0, :3, :3] += np.linalg.inv(model.stationary)[:, :, None, None] * np.eye(sites)

        return blocks.transpose(0, 1, 3, 2, 4).reshape(-1, 6 * sites, 6 * sites)

    def _to_latent(self, columns: Array) -> Array:
        """Return Φᵀ times `columns` (points, k): (knots × 3 × processes, k)."""
        count = columns.shape[1]
        by_site = (self._knots.from_points @ columns).reshape(-1, len(self._mixing), count)
        by_process = np.einsum("sl,nsk->nlk", self._mixing, by_site)
        return np.asarray(by_process.reshape(-1, count))

    def _to_points(self, latent: Array) -> Array:
        """Return Φ times `latent` (knots × 3 × processes, k): (points, k)."""
        count = latent.shape[1]
        by_process = latent.reshape(-1, len(self._mixing), count)
        by_site = np.einsum("sl,nlk->nsk", self._mixing, by_process)
        return np.asarray(self._knots.to_points @ by_site.reshape(-1, count))

    def _solve_triangular(self, latent: Array, transposed: bool) -> Array:
        """Return L⁻¹, or L⁻ᵀ if `transposed`, times `latent` (knots × 3 × processes, k)."""
        solved, _ = linalg.lapack.dtbtrs(self._factor, latent, uplo="L", trans="T" if transposed else "N")
        return np.asarray(solved)


def _state_model(step: float) -> _StateModel:
    """Return how the state goes between knots that are `step` apart, in units of length / √5.

    With D the drift, the transition is exp(step (D − I)) = exp(−step) (I + step D + (step D)² / 2). The state is then
    rescaled so that its derivatives are by the position within an interval, as the Hermite quintics take them.
    """
    units = step ** np.arange(3)
    drift = step * _DRIFT
    unscaled_transition = np.exp(-step) * (np.eye(3) + drift + drift @ drift / 2)

    transition = unscaled_transition * units[:, None] / units
    stationary = _STATIONARY * np.outer(units, units)
    fresh = stationary - transition @ stationary @ transition.T
    return _StateModel(stationary, transition, fresh)


def _sum_into_band(blocks: Array) -> Array:
    """Sum `blocks` (intervals, 2m, 2m) along a diagonal, each overlapping the next by the m variables of a knot.

    Returns the sum as LAPACK's lower band (2m, knots × m), in which band[d, j] is the entry at (j + d, j).
    """
    intervals, block_size, _ = blocks.shape
    knot_size = block_size // 2

    # Rows of zeros below each block let all its diagonals be read to the same length.
    blocks = np.pad(blocks, ((0, 0), (0, block_size), (0, 0)))
    columns = np.arange(block_size)
    lags = columns[:, None]
    diagonals = blocks[:, lags + columns, columns].transpose(1, 0, 2)  # (lags, intervals, columns)

    band = np.zeros((block_size, intervals + 1, knot_size))
    band[:, :-1] = diagonals[:, :, :knot_size]
    band[:, 1:] += diagonals[:, :, knot_size:]
    return band.reshape(block_size, -1)
