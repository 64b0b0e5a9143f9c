"""What the problems of `wide_priors.py` have in common: priors, a likelihood, and a place for their references.

Nothing here uses Calibrant. Arrays of parameters have a row for each set of values.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

REFERENCES = Path(__file__).with_name("wide_priors_references.json")
EMULATOR = 'name = "emulator"'


@dataclass(frozen=True)
class Uniform:
    lower: float
    upper: float
    is_logarithmic = False

    def toml(self):
        return f"{{ lower = {self.lower!r}, upper = {self.upper!r} }}"

    def from_unit(self, unit):
        """Return the values at these shares of the way across the prior, in its own scale."""
        return self.lower + (self.upper - self.lower) * unit

    def to_unit(self, values):
        return (values - self.lower) / (self.upper - self.lower)

    def log_density(self, values):
        """Return the log density, up to a constant."""
        return np.where((values >= self.lower) & (values <= self.upper), 0.0, -np.inf)


@dataclass(frozen=True)
class LogUniform:
    lower: float
    upper: float
    is_logarithmic = True

    def toml(self):
        return f'{{ prior = "loguniform", lower = {self.lower!r}, upper = {self.upper!r} }}'

    def from_unit(self, unit):
        return self.lower * (self.upper / self.lower) ** unit

    def to_unit(self, values):
        return np.log(values / self.lower) / np.log(self.upper / self.lower)

    def log_density(self, values):
        is_inside = (values >= self.lower) & (values <= self.upper)
        return np.where(is_inside, -np.log(np.where(is_inside, values, 1.0)), -np.inf)


@dataclass(frozen=True)
class HalfCauchy(LogUniform):
    """Its `lower` and `upper` enclose the central 99.8%. They bound searches, and not the density."""

    @classmethod
    def with_scale(cls, scale):
        ratio = np.tan(0.001 * np.pi / 2)
        return cls(scale * ratio, scale / ratio)

    @property
    def scale(self):
        return float(np.sqrt(self.lower * self.upper))

    def toml(self):
        return f'{{ prior = "halfcauchy", scale = {self.scale!r} }}'

    def log_density(self, values):
        return np.where(values > 0, -np.log1p((values / self.scale) ** 2), -np.inf)


class Problem:
    """A calibration problem. A subclass sets `name` and `priors`, and defines `residuals` and `write`."""

    name: str
    priors: dict
    """The priors of the simulator's parameters, by name."""
    noise_name = "noise_y"
    noise_prior = None
    """The prior of the noise's sd, if that is estimated."""
    good_fits = ()
    """Values that are known to fit well. Only the reference sampler may use them."""

    def residuals(self, values):
        """Return a row of residuals for each row of values: in sds of the noise, unless that is estimated."""
        raise NotImplementedError

    def write(self, folder, seed, method=EMULATOR):
        """Write the campaign into `folder`, and return the folder."""
        raise NotImplementedError

    @property
    def dimension(self):
        return len(self.priors)

    def from_unit(self, unit):
        priors = self.priors.values()
        return np.stack([prior.from_unit(unit[..., index]) for index, prior in enumerate(priors)], axis=-1)

    def to_unit(self, values):
        priors = self.priors.values()
        return np.stack([prior.to_unit(values[..., index]) for index, prior in enumerate(priors)], axis=-1)

    def log_prior(self, values):
        return sum(prior.log_density(values[:, index]) for index, prior in enumerate(self.priors.values()))

    def log_likelihood(self, values):
        """Return the log likelihood of each row up to a constant, or −inf where the simulator fails."""
        with np.errstate(all="ignore"):
            return self.log_likelihood_of(self.residuals(np.atleast_2d(values)))

    def log_likelihood_of(self, residuals):
        """Return the log likelihood of each row of residuals, with any estimated noise integrated out.

        The integral takes the noise's prior to be flat in the logarithm around the residuals' own sd. That is exact
        for a log-uniform prior whose bounds are far from it, and close for any other wide prior.
        """
        with np.errstate(all="ignore"):
            squares = np.sum(residuals**2, axis=1)
            if self.noise_prior is None:
                logs = -squares / 2
            else:
                count = residuals.shape[1]
                sd = np.sqrt(squares / count)
                bounded_sd = np.clip(sd, self.noise_prior.lower, self.noise_prior.upper)
                logs = self.noise_prior.log_density(bounded_sd) + np.log(bounded_sd)
                logs -= count * np.log(bounded_sd) + count / 2 * (sd / bounded_sd) ** 2
        return np.where(np.isfinite(logs), logs, -np.inf)

    def log_posterior(self, values):
        """Return the log of the posterior's density relative to the prior's: the log likelihood, within the prior.

        It is the density in coordinates that make the prior uniform, so it does not depend on the parameters' units.
        """
        values = np.atleast_2d(values)
        with np.errstate(all="ignore"):
            is_inside = np.isfinite(self.log_prior(values))
        logs = np.full(len(values), -np.inf)
        if is_inside.any():
            logs[is_inside] = self.log_likelihood(values[is_inside])
        return logs

    def reference(self):
        """Return what `reference_sampler.py` stored. It has no `parameters` if the sampler did not converge."""
        return json.loads(REFERENCES.read_text())[self.name]
