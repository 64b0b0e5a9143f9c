"""The solver for the Matérn 5/2 kernel, whose process is Markov in its state: its value and two derivatives.

The state is held at evenly spaced knots along the coordinate. Between two knots, the process is taken to be the quintic
that has their states at its ends. The discrepancy at the sites mixes as many independent processes, and the latent
variables are their states, in the order (knots, 3, processes).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from calibrant.arrays import Array
from calibrant.model.errors.solvers.covariance import Covariance, Group, Whitening
from calibrant.model.errors.solvers.latent import StateSpaceFactor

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
        interval: The index of each point's interval.
        quintics: The six quintics q at each point, times the point's weight: (points, 6).
        products: The sum of q qᵀ / sd² over each site's points in each interval: (sites, intervals, 6, 6).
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
        self.interval = interval
        self.quintics = quintics

        # A point's row has six entries: for the states of its own site at the two ends of its interval.
        columns = (3 * interval[:, None] + np.arange(6)) * sites + group.site[:, None]
        row_starts = 6 * np.arange(points + 1)
        shape = (points, 3 * (self.intervals + 1) * sites)
        self.to_points = sparse.csr_array((quintics.ravel(), columns.ravel(), row_starts), shape)
        self.from_points = self.to_points.T.tocsr()

        by_point = group.inverse_sd[:, None, None] ** 2 * quintics[:, :, None] * quintics[:, None]
        self.products = np.zeros((sites, self.intervals, 6, 6))
        np.add.at(self.products, (group.site, interval), by_point)


class _StateModel(NamedTuple):
    """How one process's state x goes from knot to knot: next x = transition x + ε. The matrices are (3, 3)."""

    stationary: Array
    """The covariance of x at any one knot."""
    transition: Array
    fresh: Array
    """The covariance of ε."""


class SplineFactor(StateSpaceFactor):
    """The banded Cholesky factor of the precision of the states at the knots, given the measurements."""

    def __init__(self, covariance: Covariance, noise: Whitening, knots: Knots) -> None:
        self._noise = noise
        self._knots = knots
        self._site = covariance.group.site
        # From the independent processes to the discrepancy at the sites: (sites, processes).
        self._mixing = covariance.scale * covariance.site_mixing

        model = _state_model(knots.step * np.sqrt(5) / covariance.length)
        blocks = self._prior_blocks(model)
        if noise.level is None:
            band = self._with_measurements(_sum_into_band(blocks))
        else:
            mixing_products = self._mixing[:, :, None] * self._mixing[:, None] / noise.level**2
            band = _sum_into_band(blocks + np.tensordot(knots.products, mixing_products, (0, 0)))

        log_det_one_process = (
            np.linalg.slogdet(model.stationary).logabsdet + knots.intervals * np.linalg.slogdet(model.fresh).logabsdet
        )
        self._factorise(band, covariance.sites * log_det_one_process)

    def _prior_blocks(self, model: _StateModel) -> Array:
        """Return what each interval adds to Q, over the states at its two knots: (intervals, 6, 6, sites, sites).

        That is alike for every process: the density of each ε, and that of the first state.
        """
        to_fresh = np.hstack([-model.transition, np.eye(3)])
        step_precision = to_fresh.T @ np.linalg.solve(model.fresh, to_fresh)
        blocks = np.tile(step_precision, (self._knots.intervals, 1, 1))
        blocks[0, :3, :3] += np.linalg.inv(model.stationary)
        return np.asarray(blocks[..., None, None] * np.eye(len(self._mixing)))

    def _rows(self) -> tuple[Array, Array]:
        sites = len(self._mixing)
        columns = 3 * sites * self._knots.interval[:, None] + np.arange(6 * sites)
        entries = self._knots.quintics[:, :, None] * self._mixing[self._site][:, None]
        return columns, entries.reshape(columns.shape)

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
    """Return the sum of `blocks` (intervals, 6, 6, sites, sites) along a diagonal, as LAPACK's lower band.

    Each overlaps the next by the variables of one knot.
    """
    intervals = len(blocks)
    block_size = 6 * blocks.shape[-1]
    blocks = blocks.transpose(0, 1, 3, 2, 4).reshape(intervals, block_size, block_size)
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
