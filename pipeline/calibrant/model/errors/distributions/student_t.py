"""Student's t distribution, whose long tails let a few outliers go without moving the fit."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import Distribution

# The mixture has so many components, which give the density within 2% at up to 1,000 scales and 30 dof.
_COMPONENTS = 24
# They span the precisions at which the mixture's integrand is within about exp(−this) of its peaks.
_LOG_TAIL = 8.0


@dataclass(frozen=True)
class StudentT(Distribution):
    """A density proportional to (1 + z² / dof)^(−(dof + 1) / 2), where z = (measured − simulated) / scale."""

    name = "student-t"
    # By default the fewest whole degrees of freedom at which the errors have a skewness.
    parameters = {"dof": 4.0}
    is_normal_mixture = True

    scale: Array
    dof: Array

    def log_density(self, measured: Array) -> Array:
        log_constant = -special.betaln(self.dof / 2, 0.5) - np.log(self.dof) / 2
        return np.asarray(log_constant - np.log(self.scale) - self.deviance(measured) / 2)

    def log_at_most(self, measured: Array) -> Array:
        return self._log_tail(special.stdtr(self.dof, (measured - self.simulated) / self.scale), measured)

    def log_at_least(self, measured: Array) -> Array:
        return self._log_tail(special.stdtr(self.dof, (self.simulated - measured) / self.scale), measured)

    def deviance(self, measured: Array) -> Array:
        standardised = (measured - self.simulated) / self.scale
        return np.asarray((self.dof + 1) * np.log1p(standardised**2 / self.dof))

    def information(self, measured: Array) -> Array:
        """Return the curvature's mean over all measurements, since that of an outlier is negative."""
        return np.asarray((self.dof + 1) / (self.dof + 3) / self.scale**2)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(self.simulated + self.scale * rng.standard_t(self.dof, self.scale.shape))

    def as_normal_mixture(self, measured: Array, added_variance: Array) -> tuple[Array, Array]:
        """Return a quadrature over the precision λ / scale², where λ has the distribution Gamma(dof / 2, dof / 2).

        The nodes are even in log λ. They reach from below the λ at which the noise alone would explain the error, to
        above 1, at which the added error would.
        """
        half_dof = self.dof / 2
        squares = ((measured - self.simulated) ** 2 + added_variance) / self.scale**2
        tail = _LOG_TAIL / (half_dof + 0.5)
        lowest = np.log((self.dof + 1) / (self.dof + squares)) - np.sqrt(2 * tail + tail**2)
        highest = np.log1p(_LOG_TAIL / half_dof + np.sqrt(2 * _LOG_TAIL / half_dof))
        step = (highest - lowest) / (_COMPONENTS - 1)

        log_precisions = lowest[..., None] + step[..., None] * np.arange(_COMPONENTS)
        precisions = np.exp(log_precisions)
        log_constant = half_dof * np.log(half_dof) - special.gammaln(half_dof) + np.log(step)
        log_weights = log_constant[..., None] + half_dof[..., None] * (log_precisions - precisions)
        return self.scale[..., None] ** 2 / precisions, log_weights
