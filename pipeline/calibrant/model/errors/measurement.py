"""What likelihoods, checks and predictions know of one output's errors, whatever their kind.

`simulated` holds the simulator's values (rows, measured values) on the scale where the errors apply, and NaN where a
run has failed. `values` holds the sampled quantities (rows, quantities), of which only those of the errors are read.
A single row of `simulated` serves for all the rows of `values`.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.measurements import Measured
from calibrant.model.priors.prior import Prior

# Errors that grow with the value count as no smaller than this share of their size at the measured value, in
# `with_growth_residual` alone. A fit that is lower still is ruled out by its other residuals.
_SMALLEST_SHARE = 1e-3
# No scale is below this share of the smallest measured value, nor so small that its inverse cannot be squared.
_LEAST_SCALE_PER_VALUE = 1e-12
_TINY_SCALE = 1e-150
# An emulated mean below this many counts is bent away from 0. A smaller margin would rule out parameters for an
# emulator's slight error, and a larger one would distort small means that it has right.
_STRAY_MARGIN = 0.01


class MeasurementErrors(ABC):
    """The distribution of one output's measurements, given the simulator's values."""

    def __init__(self, measured: Measured, prior: Prior) -> None:
        self.measured = measured
        self.noise = measured.noise
        self.prior = prior

    @abstractmethod
    def log_density(self, simulated: Array, values: Array) -> Array:
        """Return the logarithm (rows,) of the measurements' density or probability, with all its constants."""

    @abstractmethod
    def draw(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        """Draw what might be measured (rows, measured values), with no censoring."""

    @abstractmethod
    def normal_scores(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        """Return residuals (rows, measured values) that are independent and standard normal if the model is right.

        Those of counts and of censored values are random, within the range that the measurement leaves open.
        """

    @abstractmethod
    def residuals(self, simulated: Array, values: Array) -> Array:
        """Return smooth residuals (rows, `level_axes`) for least squares.

        Once they are divided by their levels, their sum of squares is −2 × the log-density, but for a term that does
        not depend on `simulated`.
        """

    @abstractmethod
    def gradient(self, simulated: Array, values: Array) -> Array:
        """Return the log-density's derivative by each simulated value: (rows, measured values)."""

    @abstractmethod
    def sds(self, simulated: Array, values: Array) -> Array:
        """Return the change in each simulated value that its measurement alone can just tell: (rows, measured values).

        That is one over the root of the measurement's information. For normal errors it is their sd.
        """

    def sds_at_measurements(self, values: Array) -> Array:
        """Return the `sds` (measured values,) for one row of values, if the simulator were to fit the measurements."""
        return np.asarray(self.sds(self.fitting_values()[None], values)[0])

    def fitting_values(self) -> Array:
        """Return simulated values (measured values,) that would fit the measurements."""
        if not self.noise.is_of_counts:
            return self.measured.values
        # Half a count keeps the mean from the ends of its range.
        most = np.inf if self.noise.trials is None else self.noise.trials - 0.5
        return np.asarray(np.clip(self.measured.values, 0.5, most) * self.unit)

    def whiten(self, changes: Array, simulated: Array, values: Array) -> Array:
        """Return small `changes` (rows, measured values) of the simulated values, in units of the errors.

        Their sum of squares is the information that the measurements have about the change.
        """
        return np.asarray(changes / self.sds(simulated, values))

    def solve(self, changes: Array, simulated: Array, values: Array) -> Array:
        """Return `changes` (rows, any, measured values) times the errors' inverse covariance, or their information."""
        sds = self.sds(simulated, values)[:, None]
        return np.asarray(changes / sds / sds)

    @property
    def level_axes(self) -> Array:
        """For each column of `residuals`, the axis of the estimated level that is yet to divide it, or else −1."""
        return np.full(len(self.measured.values) + (self.noise.proportional is not None), -1)

    @property
    def shape_axes(self) -> list[int]:
        """The axes of the estimated quantities that `residuals` reads."""
        return [self.prior.names.index(name) for name in self.noise.quantities]

    @property
    def unit(self) -> Array | float:
        """The simulated value that stands for a measured value of 1. It is 1, unless the former is a probability."""
        return 1.0 if self.noise.trials is None else 1 / self.noise.trials

    def within_range(self, emulated: Array, resolution: float) -> Array:
        """Return emulated values (rows, measured values), bent so that counts' means and probabilities stay possible.

        Those within a margin of an end of their range approach that end, but never reach it. The margin is the
        emulator's `resolution`, and `_STRAY_MARGIN` counts at most.
        """
        if not self.noise.is_of_counts:
            return emulated
        margin = np.minimum(resolution, _STRAY_MARGIN * self.unit)
        bent = _above_zero(emulated, margin)
        if self.noise.trials is None:
            return bent
        return np.where(bent < 0.5, bent, 1 - _above_zero(1 - bent, margin))

    def typical_values(self) -> Array:
        """Return one row of values (1, quantities), with each quantity at the median of its prior."""
        return self.prior.medians()[None]

    def parameter(self, parameter: str | float | None, values: Array) -> Array:
        """Return one of the noise's parameters as a column (rows, 1), whether it is estimated or fixed."""
        if isinstance(parameter, str):
            return values[:, [self.prior.names.index(parameter)]]
        assert parameter is not None
        return np.full((len(values), 1), parameter)

    def scales(self, simulated: Array, values: Array) -> Array:
        """Return the scale of continuous errors (rows, measured values): √(sd² + (proportional × simulated)²)."""
        scales = self.noise.sd * self.parameter(self.noise.estimated or 1.0, values)
        if self.noise.proportional is None:
            return np.asarray(scales)
        growing = self.parameter(self.noise.proportional, values) * simulated
        return np.asarray(np.maximum(np.hypot(scales, growing), self._least_scale))

    def scale_slopes(self, simulated: Array, values: Array) -> Array:
        """Return the derivative of each of the `scales` by its simulated value."""
        share = self.parameter(self.noise.proportional or 0.0, values)
        return np.asarray(share**2 * simulated / self.scales(simulated, values))

    @cached_property
    def _least_scale(self) -> float:
        """What keeps errors that are only proportional from vanishing where the simulator gives 0."""
        return max(_LEAST_SCALE_PER_VALUE * float(np.abs(self.measured.values).min()), _TINY_SCALE)

    def with_growth_residual(self, residuals: Array, simulated: Array, values: Array) -> Array:
        """Return `residuals` with a further column if the errors grow with the value, and else as they are.

        Such a density has the factor 1 / scale, which least squares would miss. The column's square is 2 Σ log scale,
        plus a constant that keeps it positive.
        """
        if self.noise.proportional is None:
            return residuals
        smallest = _SMALLEST_SHARE * self.scales(self.measured.values[None], values)
        log_ratios = np.log(np.maximum(self.scales(simulated, values), smallest)) - np.log(smallest)
        return np.column_stack([residuals, np.sqrt(2 * log_ratios[:, self.measured.is_exact].sum(axis=1))])


def _above_zero(numbers: Array, margin: Array | float) -> Array:
    """Return the numbers above a margin as they are, and the others on a hyperbola that joins them with no kink."""
    with np.errstate(all="ignore"):
        return np.where(numbers < margin, margin**2 / (2 * margin - numbers), numbers)


def unless_failed(results: Array, simulated: Array, instead: float) -> Array:
    """Return `results` (rows, …) with NaN only in the rows of failed runs, and `instead` for any other NaN.

    Arithmetic on infinite outputs gives NaN, which must keep meaning that the run failed.
    """
    has_failed = np.isnan(simulated[:, 0]).reshape(-1, *[1] * (results.ndim - 1))
    return np.where(has_failed, np.nan, np.where(np.isnan(results), instead, results))
