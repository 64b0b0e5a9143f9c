"""The upstream points that have a linearisation, through which `conditional` samples and simulates without runs.

An upstream point is one value of the upstream parameters λ. Its linearisation is a plane in the calibrated parameters
θ, fitted to a sweep of runs there. A *sweep* is a few values of θ, each run on every experiment. A *fold* is the
calibration without one experiment.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.errors import CampaignError
from calibrant.kernels import squared_distances
from calibrant.methods.conditional.draws import draw_corrected
from calibrant.methods.conditional.linearisation import Linearisation, LocalPosterior
from calibrant.methods.conditional.posterior import ConditionalPosterior
from calibrant.methods.conditional.split import Split
from calibrant.methods.conditional.sweeps import UpstreamPoint


@dataclass(frozen=True)
class SweptPoints:
    """The upstream points whose sweeps worked. They also serve `validate` as the method's `Folds`."""

    split: Split
    point_values: Array
    """Their λ: (points, upstream parameters)."""
    linearisations: Sequence[Linearisation]
    posteriors: Sequence[LocalPosterior]

    @classmethod
    def of(cls, split: Split, points: Sequence[UpstreamPoint]) -> "SweptPoints":
        """Keep the points that have a linearisation. Raises `CampaignError` if they are too few to interpolate."""
        values = []
        linearisations = []
        posteriors = []
        for point in points:
            if point.linearisation is not None and point.posterior is not None:
                values.append(point.values)
                linearisations.append(point.linearisation)
                posteriors.append(point.posterior)

        if len(values) < len(split.upstream_axes) + 3:
            reasons = [reason for point in points for reason in point.failure_reasons]
            reason = reasons[0] if reasons else "they are not distinct"
            message = f"only {len(values)} upstream points have enough finished runs. The first failure: {reason}"
            raise CampaignError(message)
        return cls(split, np.array(values), linearisations, posteriors)

    @property
    def campaign(self) -> Campaign:
        return self.split.campaign

    def interpolated(self) -> ConditionalPosterior:
        """Return θ's posterior at any λ."""
        means = np.array([posterior.mean for posterior in self.posteriors])
        covariances = np.array([posterior.covariance for posterior in self.posteriors])
        return ConditionalPosterior(self.split, self.point_values, means, covariances)

    def sample(self, experiment: int | None, rng: np.random.Generator, count: int = 2000) -> Array:
        """Return rows of the campaign's values from the posterior without one experiment, or with all for None.

        Their λ are the upstream points themselves, in turn, which is all that a fold needs.
        """
        prior = self.split.calibrated_prior
        posteriors = []
        for linearisation in self.linearisations:
            posteriors.append(LocalPosterior.solve(self.campaign, prior, linearisation, without=experiment))

        point_of_draw = np.resize(np.arange(len(posteriors)), count)
        upstream_values = self.point_values[point_of_draw]
        means = np.array([posterior.mean for posterior in posteriors])[point_of_draw]
        covariances = np.array([posterior.covariance for posterior in posteriors])[point_of_draw]
        draws = draw_corrected(prior, self.split.weigher(upstream_values), means, covariances, rng)
        return self.split.joined(upstream_values, prior.values(draws))

    def simulate(self, experiment: int | None, values: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Return each observed output, transformed, at rows that `sample` gave, as (rows, measured values).

        Each row goes through the linearisation of its own upstream point, for all the experiments at once.
        """
        distances = squared_distances(values[:, self.split.upstream_axes], self.point_values)
        point_of_row = distances.argmin(axis=1)
        coordinates = self.split.calibrated_prior.points(values[:, self.split.calibrated_axes])

        outputs_by_row = []
        for index, row_coordinates in zip(point_of_row, coordinates, strict=True):
            outputs_by_row.append(self.linearisations[index](row_coordinates))
        return {name: np.array([outputs[name] for outputs in outputs_by_row]) for name in outputs_by_row[0]}
