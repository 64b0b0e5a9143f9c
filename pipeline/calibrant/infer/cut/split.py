"""A prior's quantities as the upstream λ and the calibrated θ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.model.priors.prior import Prior


@dataclass(frozen=True)
class Split:
    """The two parts of a prior. Neither has the constraints, which may involve both."""

    prior: Prior

    @cached_property
    def is_upstream(self) -> Array:
        """A mask of the prior's axes."""
        return np.array([axis.role == "upstream" for axis in self.prior.axes])

    @cached_property
    def upstream(self) -> Prior:
        return Prior(tuple(axis for axis in self.prior.axes if axis.role == "upstream"), {})

    @cached_property
    def calibrated(self) -> Prior:
        return Prior(tuple(axis for axis in self.prior.axes if axis.role != "upstream"), {})

    def given(self, upstream_values: Array) -> Prior:
        """Return the prior of θ at one λ, with the constraints."""
        fixed = dict(zip(self.upstream.names, upstream_values.tolist(), strict=True))
        return replace(self.prior, axes=self.calibrated.axes, fixed={**self.prior.fixed, **fixed})

    def joined(self, upstream_values: Array, calibrated_values: Array) -> Array:
        """Return rows of all the values from rows of θ, and either as many rows of λ or one λ for them all."""
        values = np.empty((len(calibrated_values), len(self.prior.axes)))
        values[:, self.is_upstream] = upstream_values
        values[:, ~self.is_upstream] = calibrated_values
        return values
