"""The log-likelihood as a Gaussian process over the parameters: its mean, its region of interest, its trajectories.

After Lebel, Soize, Fünfschilling and Perrin, "Statistical inverse identification for nonlinear train dynamics using
a surrogate model in a Bayesian framework".
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.emulators.curves import square_root
from calibrant.emulators.fitting import fit
from calibrant.emulators.kriging import Hyperparameters, Kriging, trend_terms
from calibrant.emulators.region import Region

TOLERANCE = 0.05
"""The paper's ρ."""


def depth(dimensions: int) -> float:
    """How far the log-likelihood falls over the central 95% of a normal posterior."""
    return float(special.chdtri(dimensions, 0.05) / 2)


def roughness(log_likelihoods: Array, dimensions: int) -> Array:
    """Each set's multiple of the nugget. Far below the top only the order of a value matters, so it may stray
    from the quadratic trend as a cubic remainder would.
    """
    below = (log_likelihoods.max() - log_likelihoods) / (2 * depth(dimensions))
    return np.asarray(1 + np.minimum(below, 1e6) ** 3)


def fit_hyperparameters(x: Array, log_likelihoods: Array) -> Hyperparameters:
    """With the richest trend, up to the quadratic of a normal posterior, that the sets can bear."""
    trends = [one for one in ("quadratic", "squares", "linear") if len(x) >= 1.5 * trend_terms(one, x).shape[1] + 2]
    y = (log_likelihoods - log_likelihoods.max())[:, None]
    return fit(x, y, "matern52", (*trends, "constant")[0], warp=False, roughness=roughness(log_likelihoods, x.shape[1]))


@dataclass(frozen=True)
class Surrogate:
    region: Region
    kriging: Kriging
    top: float
    variance: float

    @classmethod
    def create(cls, region: Region, hyperparameters: Hyperparameters, x: Array, log_likelihoods: Array) -> "Surrogate":
        top = float(log_likelihoods.max())
        kriging = Kriging.condition(
            hyperparameters, x, (log_likelihoods - top)[:, None], roughness(log_likelihoods, x.shape[1])
        )
        return cls(region, kriging, top, float(kriging.output_covariance()[0, 0]))

    def __call__(self, values: Array) -> Array:
        """The kriging predictor."""
        return np.asarray(self.top + self.kriging.mean(self.region.to_unit(values))[:, 0])

    @property
    def contradictions(self) -> int:
        """How many sets it puts within the posterior although they fit far worse, as beyond a jump."""
        claimed, reach = self.kriging.mean(self.kriging.x), depth(self.kriging.x.shape[1])
        return int(np.sum((claimed > claimed.max() - reach) & (claimed - self.kriging.y > 2 * reach + 10)))

    def draw_errors(self, values: Array, count: int, rng: np.random.Generator) -> Array:
        """How far `count` trajectories lie from the predictor: (values, trajectories)."""
        x = self.region.to_unit(values)
        covariance = self.variance * (self.kriging.covariance(x, x) + self.kriging.nugget * np.eye(len(x)))
        return np.asarray(square_root(covariance) @ rng.standard_normal((len(x), count)))

    def trajectories(self, conditioning: Array, count: int, rng: np.random.Generator) -> "Trajectories":
        """Each is the predictor, given its own values at the conditioning set (eq. 12)."""
        known, x = self.kriging, self.region.to_unit(conditioning)
        drawn = known.mean(x) + self.draw_errors(conditioning, count, rng)
        y = np.vstack([np.repeat(known.y, count, axis=1), drawn])
        rough = np.append(known.roughness, np.ones(len(x)))
        return Trajectories(
            self,
            Kriging.condition(replace(known.hyperparameters, nugget=known.nugget), np.vstack([known.x, x]), y, rough),
        )


@dataclass(frozen=True)
class Trajectories:
    surrogate: Surrogate
    kriging: Kriging

    def one(self, index: int) -> Surrogate:
        return replace(self.surrogate, kriging=replace(self.kriging, y=self.kriging.y[:, [index]]))


@dataclass(frozen=True)
class Interest:
    """As a log-likelihood: 0 in the region of interest, and falling away outside it.

    The paper's region (eq. 13) is where the surrogate may exceed its value at the predictor's peak. That shrinks to
    a point as the surrogate improves, so here it need only come within the posterior's `depth` of that value.
    """

    surrogate: Surrogate
    peak: Array

    def __call__(self, values: Array) -> Array:
        kriging, to_unit = self.surrogate.kriging, self.surrogate.region.to_unit
        mean, variance = kriging.difference(to_unit(values), to_unit(self.peak))
        sd = np.sqrt(self.surrogate.variance * variance)
        return np.asarray(np.minimum(mean[:, 0] - special.ndtri(TOLERANCE) * sd + depth(values.shape[1]), 0))
