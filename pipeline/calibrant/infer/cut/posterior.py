"""The posterior of θ at any λ: draws and summaries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.stats import qmc

from calibrant.arrays import Array, square_root
from calibrant.errors import CampaignError
from calibrant.infer.cut.draws import Weigher, draw_weighted, stand_in_prior
from calibrant.infer.cut.interpolation import Cut, Moments, Pooled
from calibrant.infer.cut.local import LocalPosterior
from calibrant.infer.cut.split import Split
from calibrant.infer.diagnostics import effective_share
from calibrant.kernels import squared_distances

# A λ is well outside the points beyond this share of their range. Some draws always lie a little outside them.
_LEAST_MARGIN = 0.25
_SUMMARY_DRAWS = 2048
# Weighted draws are quicker and more even than chains, while this share of them stays effective.
_LEAST_EFFECTIVE_SHARE = 0.5


@dataclass(frozen=True)
class CutPosterior:
    """θ given λ, with the interpolated mean and covariance of the upstream points, and the shape of the nearest one.

    The methods' `upstream_values` are rows of λ, in the user's units.
    """

    split: Split
    given: Array
    """The λ of the upstream points: (points, upstream parameters). The next three hold their `LocalPosterior`s."""
    means: Array
    covariances: Array
    standardised: Array | None = None
    is_pooled: bool = False

    @classmethod
    def of(
        cls, split: Split, given: Array, posteriors: Sequence[LocalPosterior], is_pooled: bool = False
    ) -> "CutPosterior":
        means = np.array([posterior.mean for posterior in posteriors])
        covariances = np.array([posterior.covariance for posterior in posteriors])
        shapes = [posterior.standardised for posterior in posteriors]
        return cls(split, given, means, covariances, None if shapes[0] is None else np.array(shapes), is_pooled)

    def moments(self, upstream_values: Array) -> Moments:
        """Return θ's interpolated mean and covariance at each λ, before any bounds and constraints."""
        return self._interpolation(self._to_unit(upstream_values))

    def is_beyond(self, upstream_values: Array) -> Array:
        """Return which λ lie well outside the range of the upstream points, or have no coordinate at all."""
        margin = max(_LEAST_MARGIN, 2 / len(self.given))
        with np.errstate(invalid="ignore"):
            is_within = np.abs(self._to_unit(upstream_values) - 0.5) <= 0.5 + margin
        return np.asarray(~is_within.all(axis=1))

    def nearest(self, upstream_values: Array) -> Array:
        """Return the index of the upstream point that is nearest to each λ."""
        prior = self.split.upstream
        return np.asarray(squared_distances(prior.points(upstream_values), prior.points(self.given)).argmin(axis=1))

    def draw(self, upstream_values: Array, rng: np.random.Generator) -> Array:
        """Draw one θ at each λ, and return both together as rows of values."""
        means, covariances, _ = self.moments(upstream_values)
        values = self._draw(upstream_values, means, covariances, rng)
        if np.isnan(values).any():
            raise CampaignError(
                "at some upstream values the measurements ask for parameters that `constraints` forbid."
            )
        return values

    def draw_at_points(self, count: int, rng: np.random.Generator) -> Array:
        """Return up to `count` rows of values whose λ are the upstream points in turn, which needs no interpolation."""
        indices = np.resize(np.arange(len(self.given)), count)
        values = self._draw(self.given[indices], self.means[indices], self.covariances[indices], rng)
        return np.asarray(values[~np.isnan(values).any(axis=1)])

    def summarise(self, upstream_values: Array, rng: np.random.Generator) -> Array:
        """Return θ's mean, sd, and 2.5% and 97.5% quantiles at each λ, in the user's units: (rows, θ, 4)."""
        means, covariances, _ = self.moments(upstream_values)
        normal_draws = special.ndtri(qmc.Sobol(means.shape[1], rng=0).random(_SUMMARY_DRAWS))

        summaries = []
        for row, nearest in enumerate(self.nearest(upstream_values)):
            if self.standardised is None:
                points = means[row] + normal_draws @ square_root(covariances[row]).T
            else:
                points = means[row] + self.standardised[nearest] @ np.linalg.cholesky(covariances[row]).T
            values = self.split.calibrated.values(points)
            log_weights = self._weigher(upstream_values[row])(points)

            if np.isneginf(log_weights).all() or effective_share(log_weights) <= _LEAST_EFFECTIVE_SHARE:
                rows = np.full(_SUMMARY_DRAWS, row)
                values = self._draw(upstream_values[rows], means[rows], covariances[rows], rng)[
                    :, ~self.split.is_upstream
                ]
                log_weights = np.zeros(_SUMMARY_DRAWS)
            summaries.append(_summary(values, special.softmax(log_weights)))
        return np.array(summaries)

    def _draw(self, upstream_values: Array, means: Array, covariances: Array, rng: np.random.Generator) -> Array:
        """Return a row of values for each λ, given θ's moments there. θ is NaN where none that is allowed was found."""
        prior = self.split.calibrated
        shapes = None if self.standardised is None else (self.standardised, self.nearest(upstream_values))
        points = draw_weighted(prior, self._weigher(upstream_values), means, covariances, shapes, rng)
        return self.split.joined(upstream_values, prior.values(points))

    def _weigher(self, upstream_values: Array) -> Weigher:
        """Return the weights that impose the bounds and constraints at one λ, or at a λ for each draw.

        For the closed form they are also the true prior over its stand-in.
        """
        stand_in_mean, stand_in_sd = stand_in_prior(self.split.calibrated)

        def weigh(points: Array) -> Array:
            log_prior, values = self.split.calibrated.log_prior(points)
            is_allowed = np.isfinite(log_prior) & self.split.prior.feasible(self.split.joined(upstream_values, values))
            log_stand_in = -0.5 * np.sum(((points - stand_in_mean) / stand_in_sd) ** 2, axis=1)
            log_weights = log_prior - log_stand_in if self.standardised is None else 0.0
            return np.where(is_allowed, log_weights, -np.inf)

        return weigh

    @cached_property
    def _interpolation(self) -> Callable[[Array], Moments]:
        fit = Pooled.fit if self.is_pooled else Cut.fit
        return fit(self._to_unit(self.given), self.means, self.covariances)

    def _to_unit(self, upstream_values: Array) -> Array:
        """Scale λ so that, in the samplers' coordinates, the upstream points span the unit cube."""
        given = self.split.upstream.points(self.given)
        return np.asarray((self.split.upstream.points(upstream_values) - given.min(axis=0)) / np.ptp(given, axis=0))


def _summary(values: Array, weights: Array) -> Array:
    """Return each column's weighted mean, sd, and 2.5% and 97.5% quantiles: (columns, 4)."""
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    low, high = np.quantile(values, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
    return np.column_stack([mean, sd, low, high])
