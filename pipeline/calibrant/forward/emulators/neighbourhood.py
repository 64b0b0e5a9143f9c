"""The neighbourhoods of a posterior's modes, as the region of an emulator that is trusted nowhere else.

Each has coordinates of its own, in which its mode has about the mean 0 and the sd 1 along its principal axes. There all
modes look alike, so one Gaussian process can serve them with one set of lengths. They are laid side by side along its
first input, so far apart that none informs another.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.region import Region
from calibrant.kernels import squared_distances

TRUSTED = 2.5
"""The emulator is asked up to this many radii from a member, so that it can show the way out of a neighbourhood."""
# A neighbourhood's radius is so many sds more than a typical draw lies from the centre.
_MARGIN = 2.0
# A side of the emulator's unit cube spans so many sds, and the neighbourhoods lie so many sides apart.
_SDS_IN_CUBE = 6.0
_SIDES_APART = 50.0
# No point is more sds away than this, not even one that has no logarithm.
_FARTHEST = 1e9


@dataclass(frozen=True)
class Neighbourhood:
    """All that lies near some *members*: rows of the parameters' values that are known to fit well."""

    members: Array
    logarithmic: Array
    """Whether it takes each parameter by the logarithm of its size. The members then agree in its sign."""
    covariance: Array
    """Of the posterior here on those scales, roughly."""

    @property
    def radius(self) -> float:
        """How far it reaches from a member, in sds."""
        return float(np.sqrt(len(self.covariance)) + _MARGIN)

    @property
    def log_volume(self) -> float:
        """The logarithm of the product of its principal sds, in the parameters' own units."""
        return float(np.linalg.slogdet(self._root)[1] + self._centre[self.logarithmic].sum())

    def whitened(self, values: Array) -> Array:
        """Return rows of values in the neighbourhood's own coordinates."""
        with np.errstate(all="ignore"):
            whitened = (on_scales(values, self.logarithmic, self._signs) - self._centre) @ self._inverse_root.T
        return np.asarray(np.nan_to_num(whitened, nan=_FARTHEST).clip(-_FARTHEST, _FARTHEST))

    def values(self, whitened: Array) -> Array:
        """Undo `whitened`."""
        scaled = self._centre + whitened @ self._root.T
        with np.errstate(over="ignore"):
            return np.asarray(np.where(self.logarithmic, self._signs * np.exp(scaled), scaled))

    def remoteness(self, values: Array) -> Array:
        """Return each row's distance from the nearest member, as a multiple of the `radius`."""
        squares = squared_distances(self.whitened(values), self._whitened_members)
        return np.asarray(np.sqrt(squares.min(axis=1)) / self.radius)

    @cached_property
    def _signs(self) -> Array:
        return np.asarray(np.sign(self.members[0]))

    @cached_property
    def _centre(self) -> Array:
        return np.asarray(on_scales(self.members, self.logarithmic, self._signs).mean(axis=0))

    @cached_property
    def _root(self) -> Array:
        """A root of the covariance whose columns are the principal axes of the correlations, the longest first."""
        sds = np.sqrt(self.covariance.diagonal())
        directions, variances, _ = np.linalg.svd(self.covariance / np.outer(sds, sds), hermitian=True)
        return np.asarray(sds[:, None] * directions * np.sqrt(np.maximum(variances, 1e-15)))

    @cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self._root)

    @cached_property
    def _whitened_members(self) -> Array:
        return self.whitened(self.members)


def on_scales(values: Array, logarithmic: Array, signs: Array) -> Array:
    """Return rows of values with some columns, which have these signs, replaced by the logarithms of their sizes."""
    return np.asarray(np.log(signs * values, out=values.astype(float), where=logarithmic))


@dataclass(frozen=True)
class LocalRegion(Region):
    """A region whose map to the unit cube takes the parameters to the coordinates of their neighbourhood."""

    neighbourhoods: tuple[Neighbourhood, ...]
    """The smallest first. Where they overlap, a point belongs to the first."""

    def remoteness(self, values: Array) -> Array:
        """Return how far each row of `values` lies from the neighbourhoods. Up to 1 it is inside one."""
        return np.asarray(self._remoteness_by_neighbourhood(values[:, : self.parameters]).min(axis=0))

    def covers(self, values: Array) -> Array:
        return self.remoteness(values) <= TRUSTED

    def to_unit(self, values: Array) -> Array:
        parameters = values[..., : self.parameters].reshape(-1, self.parameters)
        owners = np.zeros(len(parameters), dtype=int)
        if len(self.neighbourhoods) > 1:
            owners = np.maximum(self._remoteness_by_neighbourhood(parameters), 1).argmin(axis=0)

        local = np.empty(parameters.shape)
        for index, neighbourhood in enumerate(self.neighbourhoods):
            local[owners == index] = 0.5 + neighbourhood.whitened(parameters[owners == index]) / _SDS_IN_CUBE
        local[:, 0] += _SIDES_APART * owners

        unit = super().to_unit(values)
        unit[..., : self.parameters] = local.reshape(*values.shape[:-1], self.parameters)
        return unit

    def from_unit(self, unit: Array) -> Array:
        local = unit[..., : self.parameters].reshape(-1, self.parameters).copy()
        owners = np.rint(local[:, 0] / _SIDES_APART).clip(0, len(self.neighbourhoods) - 1)
        local[:, 0] -= _SIDES_APART * owners

        parameters = np.empty_like(local)
        for index, neighbourhood in enumerate(self.neighbourhoods):
            parameters[owners == index] = neighbourhood.values((local[owners == index] - 0.5) * _SDS_IN_CUBE)

        with np.errstate(over="ignore"):
            values = super().from_unit(unit)
        values[..., : self.parameters] = parameters.reshape(*unit.shape[:-1], self.parameters)
        return values

    def _remoteness_by_neighbourhood(self, parameters: Array) -> Array:
        return np.array([neighbourhood.remoteness(parameters) for neighbourhood in self.neighbourhoods])
