"""The two kinds of parameter in `conditional`, and the sizes of its design.

An *axis* is one estimated quantity. A *point* is one value of λ, and a *sweep* there runs a few *sets*, or values of θ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.methods.conditional.draws import Weigher, prior_weigher
from calibrant.model.priors.prior import Prior


@dataclass(frozen=True)
class Split:
    """The campaign's parameters as the upstream λ, whose distribution stays as it is, and the calibrated θ."""

    campaign: Campaign

    @cached_property
    def upstream_axes(self) -> list[int]:
        """The indices of λ in the campaign's space."""
        return [self.campaign.prior.names.index(name) for name in self.campaign.prior.with_role("upstream")]

    @cached_property
    def calibrated_axes(self) -> list[int]:
        """The indices of θ in the campaign's space."""
        return [self.campaign.prior.names.index(name) for name in self.campaign.prior.with_role(None)]

    @cached_property
    def calibrated_prior(self) -> Prior:
        """The prior of θ. It has no constraints, since they may involve λ: `weigher` applies them."""
        axes = tuple(self.campaign.prior.axes[index] for index in self.calibrated_axes)
        return Prior(axes, {})

    @property
    def point_count(self) -> int:
        """The number of values of λ at which θ is calibrated."""
        return self.campaign.options.upstream_points or 10 + 10 * len(self.upstream_axes)

    @property
    def sets_per_sweep(self) -> int:
        """The number of values of θ that are run at one λ for one regression, each on every experiment."""
        return self.campaign.options.runs_per_point or 3 * len(self.calibrated_axes) + 3

    def joined(self, upstream_values: Array, calibrated_values: Array) -> Array:
        """Return rows of the campaign's values from rows of θ, and either as many rows of λ or one λ for them all."""
        values = np.empty((len(calibrated_values), len(self.upstream_axes) + len(self.calibrated_axes)))
        values[:, self.upstream_axes] = upstream_values
        values[:, self.calibrated_axes] = calibrated_values
        return values

    def weigher(self, upstream_values: Array) -> Weigher:
        """Return the function that corrects draws of θ for its true prior, and for the constraints at these λ.

        Give one λ for all the draws, or a row for each.
        """

        def allows(calibrated_values: Array) -> Array:
            return self.campaign.prior.feasible(self.joined(upstream_values, calibrated_values))

        return prior_weigher(self.calibrated_prior, allows)
