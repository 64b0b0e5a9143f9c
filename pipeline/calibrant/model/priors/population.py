"""One parameter's specimens, and the distribution of their values.

Each value has a *latent* number, whose distribution is normal but for any bounds. Under a fixed prior that is the
value's normal score. In an estimated population it is the value itself, or its logarithm. `hyperparameters` holds a
column (rows, 1) for each of those, by its name.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.priors.marginal import Marginal

# exp overflows a double from about 709 on.
_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Population:
    """A parameter's specimens and their prior."""

    name: str
    per: str
    """"experiment", or the column that labels its specimens."""
    labels: tuple[str, ...]
    specimen_of_experiment: Array
    prior: Marginal
    """The fixed prior. Where `mu` or `sigma` is estimated, it gives the family, the bounds and the runs' range."""
    mu: float | Marginal = 0.0
    sigma: float | Marginal = 1.0
    """With `mu`, that of the latent numbers."""

    @property
    def is_estimated(self) -> bool:
        return bool(self.hyperpriors)

    @cached_property
    def hyperpriors(self) -> dict[str, Marginal]:
        """The prior of each hyperparameter, by its name."""
        by_key = {"mu": self.mu, "sigma": self.sigma}
        return {f"{self.name}_{key}": given for key, given in by_key.items() if isinstance(given, Marginal)}

    @property
    def specimen_names(self) -> list[str]:
        """What the summary calls each specimen's value."""
        return [f"{self.name}[{label}]" for label in self.labels]

    def moments(self, hyperparameters: Mapping[str, Array]) -> tuple[Array | float, Array | float]:
        """Return the mean and the sd of the latent numbers, before any truncation."""
        mu = hyperparameters[f"{self.name}_mu"] if isinstance(self.mu, Marginal) else self.mu
        sigma = hyperparameters[f"{self.name}_sigma"] if isinstance(self.sigma, Marginal) else self.sigma
        return mu, sigma

    def values(self, latent: Array) -> Array:
        """Return the value of each latent number."""
        if not self.is_estimated:
            return self.prior.at_scores(latent)
        return np.asarray(np.exp(np.minimum(latent, _LARGEST_EXPONENT))) if self.prior.is_logarithmic else latent

    def latent(self, values: Array) -> Array:
        """Return the latent number of each value."""
        if not self.is_estimated:
            return self.prior.normal_scores(values)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(values)) if self.prior.is_logarithmic else values

    @cached_property
    def latent_bounds(self) -> tuple[float, float]:
        if not self.is_estimated:
            return -np.inf, np.inf
        lower, upper = self.latent(np.array([self.prior.lower, self.prior.upper]))
        return float(lower), float(upper)

    def latent_log_density(self, latent: Array, hyperparameters: Mapping[str, Array]) -> Array:
        """Return the normalised log-density (rows, specimens) of each latent number."""
        mu, sigma = self.moments(hyperparameters)
        log_density = -0.5 * ((latent - mu) / sigma) ** 2 - np.log(np.sqrt(2 * np.pi) * sigma)
        if not self._is_bounded:
            return np.asarray(log_density)
        lower, upper = self.latent_bounds
        log_density = log_density - _log_normal_mass((lower - mu) / sigma, (upper - mu) / sigma)
        return np.where((latent >= lower) & (latent <= upper), log_density, -np.inf)

    def log_density(self, values: Array, hyperparameters: Mapping[str, Array]) -> Array:
        """Return the normalised log-density (rows, specimens) of each value, in the user's units."""
        if not self.is_estimated:
            return self.prior.log_density(values)
        latent = self.latent(values)
        log_density = self.latent_log_density(latent, hyperparameters)
        return np.asarray(log_density - latent) if self.prior.is_logarithmic else log_density

    def normal_scores(self, values: Array, hyperparameters: Mapping[str, Array]) -> Array:
        """Return the standard normal's quantile at the probability that the population has below each value."""
        mu, sigma = self.moments(hyperparameters)
        standardised = (self.latent(values) - mu) / sigma
        if not self._is_bounded:
            return np.asarray(standardised)

        lower, upper = ((bound - mu) / sigma for bound in self.latent_bounds)
        below = _log_normal_mass(lower, standardised)
        above = _log_normal_mass(standardised, upper)
        in_smaller_tail = special.ndtri_exp(np.minimum(below, above) - _log_normal_mass(lower, upper))
        return np.asarray(np.where(below < above, in_smaller_tail, -in_smaller_tail))

    def at_scores(self, scores: Array, hyperparameters: Mapping[str, Array]) -> Array:
        """Undo `normal_scores`."""
        mu, sigma = self.moments(hyperparameters)
        if not self._is_bounded:
            return self.values(np.asarray(mu + sigma * scores))

        lower, upper = ((bound - mu) / sigma for bound in self.latent_bounds)
        inside = _log_normal_mass(lower, upper)
        below = np.logaddexp(special.log_ndtr(lower), inside + special.log_ndtr(scores))
        above = np.logaddexp(special.log_ndtr(-upper), inside + special.log_ndtr(-scores))
        in_smaller_tail = special.ndtri_exp(np.minimum(below, above))
        standardised = np.where(below < above, in_smaller_tail, -in_smaller_tail)
        return np.asarray(np.clip(self.values(mu + sigma * standardised), self.prior.lower, self.prior.upper))

    @property
    def _is_bounded(self) -> bool:
        return self.latent_bounds != (-np.inf, np.inf)


def _log_normal_mass(lower: Array | float, upper: Array | float) -> Array:
    """Return the logarithm of a standard normal's probability between two limits, precisely in either tail."""
    near = np.where(np.asarray(lower) > 0, -lower, upper)
    far = np.where(np.asarray(lower) > 0, -upper, lower)
    return np.asarray(special.log_ndtr(near) + np.log1p(-np.exp(special.log_ndtr(far) - special.log_ndtr(near))))
