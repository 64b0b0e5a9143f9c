"""Normal errors that are correlated along each curve, as those of a drifting instrument are.

Divided by their sds, the errors z of one curve have the correlation exp(−distance / length). Each then depends on those
before it only through the last: with their correlation ρ, the *innovation* (zᵢ − ρ zᵢ₋₁) / √(1 − ρ²) is standard
normal, and independent of all others. So everything here costs time in proportion to the number of values.
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.measurements import Measured
from calibrant.model.errors.distributions.normal import LOG_TWO_PI
from calibrant.model.errors.measurement import MeasurementErrors, unless_failed
from calibrant.model.priors.prior import Prior


class CorrelatedErrors(MeasurementErrors):
    """Errors with a `correlation_length`. They may grow with the value too."""

    def __init__(self, measured: Measured, prior: Prior) -> None:
        super().__init__(measured, prior)
        assert measured.coordinate is not None
        self._order = np.lexsort((measured.coordinate, measured.experiment))
        # The position of the value before each, and the distance to it. That is infinite at the start of a curve.
        self._previous = np.empty_like(self._order)
        self._previous[self._order] = np.roll(self._order, 1)
        distances = measured.coordinate - measured.coordinate[self._previous]
        continues_curve = (measured.experiment == measured.experiment[self._previous]) & (distances > 0)
        # Most curves are sampled at a few distinct distances, and the exponentials are what takes the time.
        self._distances, self._distance_of_value = np.unique(
            np.where(continues_curve, distances, np.inf), return_inverse=True
        )

    def log_density(self, simulated: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            scales = self.scales(simulated, values)
            correlations, innovation_sds = self._correlations(values)
            standardised = (self.measured.values - simulated) / scales
            innovations = (standardised - correlations * standardised[:, self._previous]) / innovation_sds
            terms = innovations**2 / 2 + np.log(scales * innovation_sds) + LOG_TWO_PI / 2
        return unless_failed(-terms.sum(axis=1), simulated, -np.inf)

    def draw(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        correlations, innovation_sds = self._correlations(values)
        standardised = innovation_sds * rng.standard_normal(correlations.shape)
        for position in self._order:
            standardised[:, position] += correlations[:, position] * standardised[:, self._previous[position]]
        return np.asarray(simulated + self.scales(simulated, values) * standardised)

    def normal_scores(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        return self.whiten(self.measured.values - simulated, simulated, values)

    def residuals(self, simulated: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            innovations = self.whiten(self.measured.values - simulated, simulated, values)
            return unless_failed(self.with_growth_residual(innovations, simulated, values), simulated, np.inf)

    def gradient(self, simulated: Array, values: Array) -> Array:
        """With the scales s, their derivatives s' and the correlation matrix C, it is ((1 + z s') C⁻¹z − s') / s."""
        scales = self.scales(simulated, values)
        residuals = self.measured.values - simulated
        solved = scales * self.solve(residuals[:, None], simulated, values)[:, 0]
        slopes = self.parameter(self.noise.proportional or 0.0, values) ** 2 * simulated / scales
        return np.asarray(((1 + residuals / scales * slopes) * solved - slopes) / scales)

    def sds(self, simulated: Array, values: Array) -> Array:
        return self.scales(simulated, values)

    def whiten(self, changes: Array, simulated: Array, values: Array) -> Array:
        standardised = changes / self.scales(simulated, values)
        correlations, innovation_sds = self._correlations(values)
        return np.asarray((standardised - correlations * standardised[:, self._previous]) / innovation_sds)

    def solve(self, changes: Array, simulated: Array, values: Array) -> Array:
        scales = self.scales(simulated, values)[:, None]
        correlations, innovation_sds = (array[:, None] for array in self._correlations(values))
        standardised = changes / scales
        solved = (standardised - correlations * standardised[..., self._previous]) / innovation_sds**2
        solved[..., self._previous] -= correlations * solved
        return np.asarray(solved / scales)

    def _correlations(self, values: Array) -> tuple[Array, Array]:
        """Return each value's correlation ρ with the one before it, and √(1 − ρ²). Both are (rows, measured values)."""
        in_lengths = self._distances / self.parameter(self.noise.correlation_length, values)
        correlations = np.exp(-in_lengths)
        innovation_sds = np.sqrt(-np.expm1(-2 * in_lengths))
        return correlations[:, self._distance_of_value], innovation_sds[:, self._distance_of_value]
