"""Normal errors that are correlated within each experiment, as those of a drifting instrument are.

Divided by their sds, the errors z have the correlation C = exp(−distance / length). With its Cholesky factor L, the
innovations L⁻¹z are independent and standard normal.
"""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.model.data.measurements import Measured
from calibrant.model.errors.distributions.normal import LOG_TWO_PI
from calibrant.model.errors.measurement import MeasurementErrors, unless_failed
from calibrant.model.errors.solvers.covariance import correlation_matrix
from calibrant.model.errors.solvers.dense import JITTER
from calibrant.model.priors.prior import Prior


class CorrelatedErrors(MeasurementErrors):
    """Errors with a `correlation_length`. They may grow with the value too."""

    @abstractmethod
    def _innovations(self, standardised: Array, values: Array) -> tuple[Array, Array]:
        """Return L⁻¹ times each row of `standardised` (rows, measured values), and log det L (rows,)."""

    @abstractmethod
    def _correlate(self, innovations: Array, values: Array) -> Array:
        """Return L times each row of `innovations` (rows, measured values)."""

    @abstractmethod
    def _solve_correlation(self, standardised: Array, values: Array) -> Array:
        """Return C⁻¹ times `standardised` (rows, any, measured values)."""

    def log_density(self, simulated: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            scales = self.scales(simulated, values)
            innovations, log_det = self._innovations((self.measured.values - simulated) / scales, values)
            terms = innovations**2 / 2 + np.log(scales) + LOG_TWO_PI / 2
        return unless_failed(-terms.sum(axis=1) - log_det, simulated, -np.inf)

    def draw(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        scales = self.scales(simulated, values)
        return np.asarray(simulated + scales * self._correlate(rng.standard_normal(scales.shape), values))

    def normal_scores(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        return self.whiten(self.measured.values - simulated, simulated, values)

    def residuals(self, simulated: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            innovations = self.whiten(self.measured.values - simulated, simulated, values)
            return unless_failed(self.with_growth_residual(innovations, simulated, values), simulated, np.inf)

    def gradient(self, simulated: Array, values: Array) -> Array:
        """Return ((1 + z s') C⁻¹z − s') / s, where s are the scales and s' their derivatives."""
        scales = self.scales(simulated, values)
        residuals = self.measured.values - simulated
        solved = scales * self.solve(residuals[:, None], simulated, values)[:, 0]
        slopes = self.scale_slopes(simulated, values)
        return np.asarray(((1 + residuals / scales * slopes) * solved - slopes) / scales)

    def sds(self, simulated: Array, values: Array) -> Array:
        return self.scales(simulated, values)

    def whiten(self, changes: Array, simulated: Array, values: Array) -> Array:
        innovations, _ = self._innovations(changes / self.scales(simulated, values), values)
        return innovations

    def solve(self, changes: Array, simulated: Array, values: Array) -> Array:
        scales = self.scales(simulated, values)[:, None]
        return np.asarray(self._solve_correlation(changes / scales, values) / scales)


class CurveErrors(CorrelatedErrors):
    """Along a curve the errors are a Markov process, so everything takes time in proportion to the number of values.

    With the correlation ρ between an error and the one before it, its innovation is (zᵢ − ρ zᵢ₋₁) / √(1 − ρ²).
    """

    def __init__(self, measured: Measured, prior: Prior) -> None:
        super().__init__(measured, prior)
        assert measured.coordinate is not None
        self._order = np.argsort(measured.coordinate)
        self._previous, distances = previous_on_curve(measured.coordinate, measured.experiment)
        self._later = np.flatnonzero(np.isfinite(distances))
        # Most curves are sampled at a few distinct distances, and the exponentials are what takes the time.
        self._distances, self._distance_of_value = np.unique(distances, return_inverse=True)

    def _innovations(self, standardised: Array, values: Array) -> tuple[Array, Array]:
        correlations, innovation_sds = self._correlations(values)
        innovations = (standardised - correlations * standardised[:, self._previous]) / innovation_sds
        return innovations, np.log(innovation_sds).sum(axis=1)

    def _correlate(self, innovations: Array, values: Array) -> Array:
        correlations, innovation_sds = self._correlations(values)
        standardised = innovation_sds * innovations
        for position in self._order:
            standardised[:, position] += correlations[:, position] * standardised[:, self._previous[position]]
        return np.asarray(standardised)

    def _solve_correlation(self, standardised: Array, values: Array) -> Array:
        correlations, innovation_sds = (array[:, None] for array in self._correlations(values))
        solved = (standardised - correlations * standardised[..., self._previous]) / innovation_sds**2
        solved[..., self._previous[self._later]] -= (correlations * solved)[..., self._later]
        return np.asarray(solved)

    def _correlations(self, values: Array) -> tuple[Array, Array]:
        """Return each value's correlation ρ with the one before it, and √(1 − ρ²). Both are (rows, measured values)."""
        in_lengths = self._distances / self.parameter(self.noise.correlation_lengths[0], values)
        correlations = np.exp(-in_lengths)
        innovation_sds = np.sqrt(-np.expm1(-2 * in_lengths))
        return correlations[:, self._distance_of_value], innovation_sds[:, self._distance_of_value]


class FieldErrors(CorrelatedErrors):
    """On a field L is dense. Experiments with the same points share it, and so do rows with the same lengths."""

    def __init__(self, measured: Measured, prior: Prior) -> None:
        super().__init__(measured, prior)
        assert measured.coordinate is not None
        by_places: dict[bytes, list[Array]] = {}
        for experiment in np.unique(measured.experiment):
            positions = np.flatnonzero(measured.experiment == experiment)
            positions = positions[np.argsort(measured.coordinate[positions])]
            by_places.setdefault(measured.coordinate[positions].tobytes(), []).append(positions)
        # For each set of points, the positions (experiments, points) of the values that were measured at them.
        self._layouts = [np.array(positions) for positions in by_places.values()]
        self._coordinates = measured.coordinates_at(measured.coordinate)
        self._last: tuple[tuple[int, bytes], Array] | None = None

    def _innovations(self, standardised: Array, values: Array) -> tuple[Array, Array]:
        innovations = np.empty(standardised.shape)
        log_det = np.zeros(len(standardised))
        for rows, positions, factor in self._factors(values, len(standardised)):
            own = standardised[rows][:, positions]
            solved = linalg.solve_triangular(factor, own.reshape(-1, len(factor)).T, lower=True, check_finite=False)
            innovations[rows[:, None, None], positions] = solved.T.reshape(own.shape)
            log_det[rows] += len(positions) * np.log(factor.diagonal()).sum()
        return innovations, log_det

    def _correlate(self, innovations: Array, values: Array) -> Array:
        standardised = np.empty(innovations.shape)
        for rows, positions, factor in self._factors(values, len(innovations)):
            standardised[rows[:, None, None], positions] = innovations[rows][:, positions] @ factor.T
        return standardised

    def _solve_correlation(self, standardised: Array, values: Array) -> Array:
        solved = np.empty(standardised.shape)
        for rows, positions, factor in self._factors(values, len(standardised)):
            for row in rows:
                own = standardised[row][:, positions]
                columns = linalg.cho_solve((factor, True), own.reshape(-1, len(factor)).T, check_finite=False)
                solved[row][:, positions] = columns.T.reshape(own.shape)
        return solved

    def _factors(self, values: Array, row_count: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows that have the same lengths, the positions (experiments, points) of a layout, and their L."""
        lengths = np.hstack([self.parameter(length, values) for length in self.noise.correlation_lengths])
        lengths = np.broadcast_to(lengths, (row_count, lengths.shape[1]))
        distinct, index_of_row = np.unique(lengths, axis=0, return_inverse=True)
        for index, own_lengths in enumerate(distinct):
            for number, positions in enumerate(self._layouts):
                yield np.flatnonzero(index_of_row == index), positions, self._factor(number, own_lengths)

    def _factor(self, layout: int, lengths: Array) -> Array:
        """Return L at a layout's points. The last one is kept, since fixed lengths ask for it again and again."""
        key = (layout, lengths.tobytes())
        last = self._last
        if last is None or last[0] != key:
            correlation = correlation_matrix("exponential", self._coordinates[self._layouts[layout][0]] / lengths)
            correlation.flat[:: len(correlation) + 1] += JITTER
            last = key, linalg.cholesky(correlation.T, lower=True, overwrite_a=True, check_finite=False)
            self._last = last
        return np.asarray(last[1])


def previous_on_curve(coordinate: Array, curve: Array) -> tuple[Array, Array]:
    """Return the index of the value before each on its curve, and the distance to it: for a first, itself and inf."""
    order = np.lexsort((coordinate, curve))
    continues = (np.diff(curve[order]) == 0) & (np.diff(coordinate[order]) > 0)
    later = order[1:][continues]

    previous = np.arange(len(order))
    previous[later] = order[:-1][continues]
    distances = np.full(len(order), np.inf)
    distances[later] = coordinate[later] - coordinate[previous[later]]
    return previous, distances
