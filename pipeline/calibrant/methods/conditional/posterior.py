"""The posterior of the calibrated parameters θ at any value of the upstream parameters λ: draws and summaries.

An upstream *point* is one of the few values of λ at which the simulator was run.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.hashing import generator
from calibrant.methods.conditional.calibration_function import CalibrationFunction, Cut, Normals, Pooled
from calibrant.methods.conditional.draws import draw_corrected, summarise_corrected
from calibrant.methods.conditional.split import Split

log = logging.getLogger(__name__)

# A λ is well outside the points beyond this share of their range. Some draws always lie a little outside them.
_LEAST_MARGIN = 0.25


@dataclass(frozen=True)
class ConditionalPosterior:
    """θ given λ, interpolated between θ's normal posteriors at a few upstream points.

    The methods' `upstream_values` are rows of λ, in the user's units.
    """

    split: Split
    point_values: Array
    """The λ of the upstream points: (points, upstream parameters)."""
    means: Array
    """θ's mean at each, in the samplers' coordinates: (points, calibrated parameters)."""
    covariances: Array

    def normals(self, upstream_values: Array) -> Normals:
        """Return θ's normal distribution at each λ, before the correction for its true prior and constraints."""
        return self._function(self._to_unit(upstream_values))

    def is_beyond(self, upstream_values: Array) -> Array:
        """Return which λ lie well outside the range of the upstream points, or have no coordinate at all."""
        margin = max(_LEAST_MARGIN, 2 / len(self.point_values))
        with np.errstate(invalid="ignore"):
            is_within = np.abs(self._to_unit(upstream_values) - 0.5) <= 0.5 + margin
        return np.asarray(~is_within.all(axis=1))

    def draw(self, upstream_values: Array, rng: np.random.Generator) -> Array:
        """Draw one θ at each λ, and return both together as rows of the campaign's values."""
        prior = self.split.calibrated_prior
        normals = self.normals(upstream_values)
        weigh = self.split.weigher(upstream_values)
        points = draw_corrected(prior, weigh, normals.means, normals.covariances, rng)
        if np.isnan(points).any():
            message = "at some upstream values the measurements ask for parameters that `constraints` forbid."
            raise CampaignError(message)
        return self.split.joined(upstream_values, prior.values(points))

    def summarise(self, upstream_values: Array) -> Array:
        """Return θ's mean, sd, and 2.5% and 97.5% quantiles at each λ, as (rows, calibrated parameters, 4)."""
        rng = generator(self.split.campaign.seed, "at")
        normals = self.normals(upstream_values)
        summaries = []
        for values, mean, covariance in zip(upstream_values, normals.means, normals.covariances, strict=True):
            weigh = self.split.weigher(values)
            summaries.append(summarise_corrected(self.split.calibrated_prior, weigh, mean, covariance, rng))
        return np.array(summaries)

    def table(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Return `predict`'s answer to a table of λ alone: a row for each of its rows and each calibrated parameter."""
        upstream_values = np.column_stack(list(columns.values()))
        beyond_count = self.is_beyond(upstream_values).sum()
        if beyond_count:
            log.warning("%d of these points lie well outside the upstream points, so θ is extrapolated.", beyond_count)

        names = self.split.calibrated_prior.names
        asked = pd.DataFrame({name: np.repeat(column, len(names)) for name, column in columns.items()})
        asked["output"] = names * len(upstream_values)
        summaries = self.summarise(upstream_values).reshape(-1, 4)
        answers = pd.DataFrame(summaries, columns=["mean", "sd", "q2.5", "q97.5"])
        return pd.concat([asked, answers], axis=1)

    @cached_property
    def _function(self) -> CalibrationFunction:
        """The interpolation that the campaign's key `posterior` asks for."""
        x = self._to_unit(self.point_values)
        if self.split.campaign.options.posterior == "pooled":
            return Pooled.fit(x, self.means, self.covariances)
        return Cut.fit(x, self.means, self.covariances)

    def _to_unit(self, upstream_values: Array) -> Array:
        """Scale λ so that, in the samplers' coordinates, the upstream points span the unit cube."""
        of_points = self._coordinates(self.point_values)
        return np.asarray((self._coordinates(upstream_values) - of_points.min(axis=0)) / np.ptp(of_points, axis=0))

    def _coordinates(self, upstream_values: Array) -> Array:
        """Return λ in the samplers' coordinates, in which a scale moves on its logarithm."""
        axes = [self.split.campaign.prior.axes[index] for index in self.split.upstream_axes]
        return np.column_stack([axis.coordinate(column) for axis, column in zip(axes, upstream_values.T, strict=True)])
