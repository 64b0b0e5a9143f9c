"""Errors that are independent from value to value, of any distribution. Some of the values may be censored.

A censored value is a limit. In place of a density, it contributes the probability of the side on which the true value
lies.
"""

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.data.measurements import Measured
from calibrant.model.errors.distributions.distribution import Distribution
from calibrant.model.errors.measurement import MeasurementErrors, unless_failed
from calibrant.model.priors.prior import Prior

# The step of the central differences in `gradient`, in sds of each value.
_STEP = 1e-4


class IndependentErrors(MeasurementErrors):
    """Errors of which each has a distribution of its own."""

    def __init__(self, measured: Measured, prior: Prior) -> None:
        super().__init__(measured, prior)
        self._sides = np.zeros(len(measured.values)) if measured.censored is None else measured.censored
        self._below = np.flatnonzero(self._sides < 0)
        self._above = np.flatnonzero(self._sides > 0)

    def distribution_at(self, simulated: Array, values: Array) -> Distribution:
        """Return the distribution of each measured value."""
        parameters = {key: self.parameter(parameter, values) for key, parameter in self.noise.parameters.items()}
        if not self.noise.is_of_counts:
            parameters["scale"] = self.scales(simulated, values)
        if self.noise.trials is not None:
            parameters["trials"] = self.noise.trials[None]
        return self.noise.family.at(simulated, **parameters)

    def log_density(self, simulated: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return unless_failed(self._log_densities(simulated, values).sum(axis=1), simulated, -np.inf)

    def draw(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        has_failed = np.isnan(simulated)
        drawn = self.distribution_at(np.where(has_failed, 0, simulated), values).draw(rng)
        return np.where(has_failed, np.nan, drawn)

    def normal_scores(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        """Return the normal quantile of a probability that is uniform over those which each measurement covers.

        After Dunn and Smyth, "Randomized quantile residuals". The nearer tail is used, so that none rounds to 1.
        """
        distribution = self.distribution_at(simulated, values)
        measured = self.measured.values
        with np.errstate(all="ignore"):
            log_lower = distribution.log_at_most(measured)
            log_upper = distribution.log_at_least(measured)
            uniforms = rng.random(log_lower.shape)

            from_below = log_lower + np.log(uniforms)
            from_above = log_upper + np.log(uniforms)
            if self.noise.is_of_counts:
                log_masses = distribution.log_density(measured)
                log_lower = log_lower + np.log1p(-uniforms * np.exp(np.minimum(log_masses - log_lower, 0)))
                log_upper = log_upper + np.log1p((uniforms - 1) * np.exp(np.minimum(log_masses - log_upper, 0)))

            scores = np.where(log_lower < log_upper, special.ndtri_exp(log_lower), -special.ndtri_exp(log_upper))
            scores[:, self._below] = special.ndtri_exp(from_below[:, self._below])
            scores[:, self._above] = -special.ndtri_exp(from_above[:, self._above])
        return np.asarray(scores)

    def residuals(self, simulated: Array, values: Array) -> Array:
        """Return the signed root of each value's deviance. That of a censored value is −2 log (its probability)."""
        with np.errstate(all="ignore"):
            distribution = self.distribution_at(simulated, values)
            deviances = distribution.deviance(self.measured.values)
            self._put_censored(deviances, distribution, factor=-2)
            signs = np.where(self._sides == 0, np.sign(self.measured.values - distribution.centre), self._sides)
            residuals = signs * np.sqrt(np.maximum(deviances, 0))
            return unless_failed(self.with_growth_residual(residuals, simulated, values), simulated, np.inf)

    def gradient(self, simulated: Array, values: Array) -> Array:
        information = self.distribution_at(simulated, values).information(self.measured.values)
        steps = _STEP / np.sqrt(information)
        rises = self._log_densities(simulated + steps, values) - self._log_densities(simulated - steps, values)
        return np.asarray(rises / (2 * steps))

    def sds(self, simulated: Array, values: Array) -> Array:
        """Return one over the root of each measurement's information.

        A censored value's information is that of an exact one, times the root of the probability of its limit's wrong
        side. For normal errors that is the log-probability's curvature within a quarter, until both are negligible.
        """
        distribution = self.distribution_at(simulated, values)
        is_on_right_side = self._sides * (distribution.centre - self.measured.values) > 0
        with np.errstate(all="ignore"):
            information = distribution.information(
                np.where(is_on_right_side, distribution.centre, self.measured.values)
            )
            log_probabilities = np.full(information.shape, -np.inf)
            self._put_censored(log_probabilities, distribution)
            information = information * np.sqrt(-np.expm1(log_probabilities))
        return np.asarray(np.maximum(information, np.finfo(float).tiny) ** -0.5)

    def _log_densities(self, simulated: Array, values: Array) -> Array:
        """Return each measured value's term of the log-density: (rows, measured values)."""
        distribution = self.distribution_at(simulated, values)
        log_densities = distribution.log_density(self.measured.values)
        self._put_censored(log_densities, distribution)
        return log_densities

    def _put_censored(self, array: Array, distribution: Distribution, factor: float = 1) -> None:
        """Set the censored columns of an array (rows, measured values) to `factor` × their log-probabilities."""
        limits = self.measured.values
        if self._below.size:
            array[:, self._below] = factor * distribution.of_columns(self._below).log_at_most(limits[self._below])
        if self._above.size:
            array[:, self._above] = factor * distribution.of_columns(self._above).log_at_least(limits[self._above])
