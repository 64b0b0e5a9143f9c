"""The log-likelihood as a Gaussian process over the parameters: its mean, its region of interest, its trajectories.

Below, `values` are rows of parameters in the user's units, and `x` are such rows on the unit cube. The *top* is the
highest log-likelihood of the sets that were run.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calibrant.arrays import Array, square_root
from calibrant.forward.emulators.fitting import fit_hyperparameters
from calibrant.forward.emulators.kriging import Hyperparameters, Kriging, trend_terms
from calibrant.forward.emulators.region import Region
from calibrant.kernels import squared_distances
from calibrant.model.priors.prior import Prior

# A point is of interest if it has at least this probability of lying near the peak. It is the paper's ρ.
_TOLERANCE = 0.05

# A set contradicts the surrogate if it lies below its prediction by twice the posterior's depth and this much more.
# A smaller margin would notice smaller jumps, but could take a simulator's numerical noise for one.
_CONTRADICTION_MARGIN = 10

# At least so many of the best sets count as near the top. More would show more of the spread, but let in worse fits.
_FEWEST_NEAR_TOP = 24


def posterior_depth(dimensions: int) -> float:
    """Return how far the log-likelihood falls over the central 95% of a normal posterior: χ²(0.95) / 2."""
    return float(special.chdtri(dimensions, 0.05) / 2)


def fit_surrogate_hyperparameters(x: Array, log_likelihoods: Array) -> Hyperparameters:
    """Fit the process's length scales and nugget to the sets at `x` (sets, parameters)."""
    below_top = log_likelihoods - log_likelihoods.max()
    roughness = _roughness(log_likelihoods, x.shape[1])
    return fit_hyperparameters(x, below_top[:, None], "matern52", _richest_trend(x), warp=False, roughness=roughness)


def _richest_trend(x: Array) -> str:
    """Return the richest trend that so many sets can bear, up to the quadratic of a normal posterior."""
    for trend in ("quadratic", "squares", "linear"):
        term_count = trend_terms(trend, x).shape[1]
        if len(x) >= 1.5 * term_count + 2:
            return trend
    return "constant"


def _roughness(log_likelihoods: Array, dimensions: int) -> Array:
    """Return each set's multiple of the nugget, which grows as the cube of its distance below the top.

    Far below the top only the order of a value matters, so it may stray from the quadratic trend as a cubic
    remainder would.
    """
    distance = (log_likelihoods.max() - log_likelihoods) / (2 * posterior_depth(dimensions))
    return np.asarray(1 + np.minimum(distance, 1e6) ** 3)


@dataclass(frozen=True)
class Surrogate:
    """The process, conditioned on the sets that were run. Called, it stands in for the log-likelihood."""

    region: Region
    """Maps the parameters to the unit cube."""
    kriging: Kriging
    """Of the log-likelihood less `top`."""
    top: float
    variance: float
    """The process's variance, by which the kriging's relative variances are to be multiplied."""
    scatter_errors: Array | None = None
    """For a stochastic simulator, a root (sets, any) of the covariance of the errors of the sets' log-likelihoods."""

    @classmethod
    def create(cls, region: Region, hyperparameters: Hyperparameters, x: Array, log_likelihoods: Array) -> "Surrogate":
        """Condition the process on the log-likelihoods of the sets at `x` (sets, parameters)."""
        top = float(log_likelihoods.max())
        below_top = log_likelihoods - top
        roughness = _roughness(log_likelihoods, x.shape[1])
        kriging = Kriging.condition(hyperparameters, x, below_top[:, None], roughness)
        return cls(region, kriging, top, float(kriging.output_covariance()[0, 0]))

    def __call__(self, values: Array) -> Array:
        """Return the predicted log-likelihood of each row of values, which is the process's mean."""
        x = self.region.to_unit(values)
        return np.asarray(self.top + self.kriging.mean(x)[:, 0])

    @property
    def contradictions(self) -> int:
        """The number of sets that it puts within the posterior although they fit far worse, as beyond a jump."""
        predicted = self.kriging.mean(self.kriging.x)
        depth = posterior_depth(self.kriging.x.shape[1])
        is_within_posterior = predicted > predicted.max() - depth
        fits_far_worse = predicted - self.kriging.y > 2 * depth + _CONTRADICTION_MARGIN
        return int(np.sum(is_within_posterior & fits_far_worse))

    def nearest_good_sets(self, draws: Array) -> Array:
        """Return the index of the nearest set near the top, for each of a posterior's `draws` (draws, parameters).

        The distance is Mahalanobis's, by the draws' covariance.
        """
        below_top = self.kriging.y[:, 0]
        count = max(_FEWEST_NEAR_TOP, np.sum(below_top > -2 * posterior_depth(draws.shape[1])))
        good = np.argsort(-below_top, kind="stable")[:count]

        x = self.region.to_unit(draws)
        whitening = square_root(np.linalg.pinv(np.atleast_2d(np.cov(x, rowvar=False))))
        distances = squared_distances(x @ whitening, self.kriging.x[good] @ whitening)
        return np.asarray(good[distances.argmin(axis=1)])

    def with_error_draws(self, prior: Prior, draws: Array, error_draws: Array, rng: np.random.Generator) -> Array:
        """Return a posterior's `draws` of the parameters, with columns added for what is estimated of the errors.

        Each takes one of the `error_draws` (sets, any, quantities) of its nearest good set. That set tends to fit worse
        than the draw, so they are moved by the kriged change of their mean. Normal scores keep them within bounds.
        """
        nearest = self.nearest_good_sets(draws)
        chosen = rng.integers(error_draws.shape[1], size=len(draws))
        columns = []
        for index, axis in enumerate(prior.axes[draws.shape[1] :]):
            scores = axis.prior.normal_scores(error_draws[..., index])
            of_means = replace(self.kriging, y=scores.mean(axis=1, keepdims=True))
            change = of_means.mean(self.region.to_unit(draws)) - of_means.mean(of_means.x)[nearest]
            columns.append(axis.prior.at_scores(scores[nearest, chosen] + change[:, 0]))
        return np.column_stack([draws, *columns])

    def draw_errors(self, values: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw how far `count` trajectories lie from the mean at rows of values, as (rows, trajectories)."""
        x = self.region.to_unit(values)
        relative_covariance = self.kriging.covariance(x, x) + self.kriging.nugget * np.eye(len(x))
        root = square_root(self.variance * relative_covariance)
        return np.asarray(root @ rng.standard_normal((len(x), count)))

    def draw_scatter_errors(self, count: int, rng: np.random.Generator) -> Kriging:
        """Return a process with `count` outputs, whose means are random errors that the runs' scatter may have left."""
        if self.scatter_errors is None:
            return replace(self.kriging, y=np.zeros((len(self.kriging.x), count)))
        return replace(self.kriging, y=self.scatter_errors @ rng.standard_normal((self.scatter_errors.shape[1], count)))

    def trajectories(self, conditioning_values: Array, count: int, rng: np.random.Generator) -> "Trajectories":
        """Draw `count` approximate trajectories (eq. 12).

        Each is drawn exactly at the rows of `conditioning_values`. Elsewhere it is the process's mean, given both
        that draw and the sets that were run.
        """
        known = self.kriging
        drawn_x = self.region.to_unit(conditioning_values)
        drawn_y = known.mean(drawn_x) + self.draw_errors(conditioning_values, count, rng)
        of_scatter = self.draw_scatter_errors(count, rng)

        x = np.vstack([known.x, drawn_x])
        y = np.vstack([known.y + of_scatter.y, drawn_y + of_scatter.mean(drawn_x)])
        roughness = np.append(known.roughness, np.ones(len(drawn_x)))
        hyperparameters = replace(known.hyperparameters, nugget=known.nugget)
        return Trajectories(self, Kriging.condition(hyperparameters, x, y, roughness))


@dataclass(frozen=True)
class Trajectories:
    """Approximate trajectories of a surrogate, which share one factorisation."""

    surrogate: Surrogate
    kriging: Kriging
    """With an output for each trajectory."""

    def select(self, index: int) -> Surrogate:
        """Return a surrogate whose mean is the trajectory with this index."""
        kriging = replace(self.kriging, y=self.kriging.y[:, [index]])
        return replace(self.surrogate, kriging=kriging)


@dataclass(frozen=True)
class RegionOfInterest:
    """Where the posterior may lie, given the surrogate's error. It is written as a log-likelihood, to be sampled.

    The paper's region (eq. 13) is where the process may exceed its value at the mean's peak. That shrinks to a point
    as the surrogate improves, so here it need only come within `posterior_depth` of that value.
    """

    surrogate: Surrogate
    peak: Array
    """The parameters at which the surrogate's mean is highest."""

    def __call__(self, values: Array) -> Array:
        """Return 0 for each row within the region. Outside it, return the negative amount by which it falls short."""
        x = self.surrogate.region.to_unit(values)
        peak_x = self.surrogate.region.to_unit(self.peak)
        mean_gain, relative_variance = self.surrogate.kriging.difference(x, peak_x)
        sd = np.sqrt(self.surrogate.variance * relative_variance)

        # The gain over the peak exceeds this with the probability `_TOLERANCE`.
        optimistic_gain = mean_gain[:, 0] - special.ndtri(_TOLERANCE) * sd
        return np.asarray(np.minimum(optimistic_gain + posterior_depth(values.shape[1]), 0))
