"""The box of simulator inputs that a case's runs fill, and its map to the unit cube."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case


@dataclass(frozen=True)
class Region:
    names: tuple[str, ...]
    """The inputs that vary: the calibrated parameters first."""
    parameters: int
    lower: Array
    upper: Array
    logarithmic: Array
    held: Mapping[str, float | str]
    """The inputs that do not."""

    @classmethod
    def of(cls, campaign: Campaign, case: Case) -> "Region":
        axes = [axis for axis in campaign.space.axes if not axis.is_noise]
        ranges = {axis.name: axis.prior.design_range() for axis in axes}
        held: dict[str, float | str] = {**campaign.space.fixed, **dict(case)}
        for control in campaign.controls:
            if control.name not in held:
                seen = [float(campaign.experiments[i].controls[control.name]) for i in campaign.cases[case]]
                lower = min(seen) if control.lower is None else control.lower
                upper = max(seen) if control.upper is None else control.upper
                if campaign.keys.method.pick == "expected-improvement":  # It only ever runs the experiments.
                    lower, upper = min(seen), max(seen)
                if lower < upper:
                    ranges[control.name] = lower, upper
                else:
                    held[control.name] = float(lower)
        logarithmic = [axis.prior.is_logarithmic for axis in axes] + [False] * (len(ranges) - len(axes))
        lowers, uppers = np.array(list(ranges.values()), dtype=float).T
        return cls(tuple(ranges), len(axes), lowers, uppers, np.array(logarithmic), held)

    @classmethod
    def of_parameters(cls, campaign: Campaign) -> "Region":
        whole = cls.of(campaign, next(iter(campaign.cases)))
        own = slice(whole.parameters)
        return cls(whole.names[own], whole.parameters, whole.lower[own], whole.upper[own], whole.logarithmic[own], {})

    def releasing(self, name: str, lower: float, upper: float) -> "Region":
        """The region in which a held input varies too."""
        held = {other: value for other, value in self.held.items() if other != name}
        ends = np.append(self.lower, lower), np.append(self.upper, upper)
        return Region((*self.names, name), self.parameters, *ends, np.append(self.logarithmic, False), held)

    def to_unit(self, values: Array) -> Array:
        """Columns may be left off at the end."""
        count = values.shape[-1]
        low, high = self._warp(self.lower)[:count], self._warp(self.upper)[:count]
        return np.asarray((self._warp(values) - low) / (high - low))

    def from_unit(self, unit: Array) -> Array:
        low, high = self._warp(self.lower), self._warp(self.upper)
        values = low + unit * (high - low)
        return np.asarray(np.exp(values, out=values, where=self.logarithmic))

    def inputs(self, values: Array) -> dict[str, float | str]:
        return {**dict(zip(self.names, values.tolist(), strict=True)), **self.held}

    def sites(self, settings: Sequence[Mapping[str, float | str]]) -> Array:
        """Unit points for settings of the other inputs. Their parameters are left for `with_parameters`."""
        rows = [[*self.lower[: self.parameters], *(one[n] for n in self.names[self.parameters :])] for one in settings]
        return self.to_unit(np.array(rows, dtype=float))

    def with_parameters(self, sites: Array, values: Array) -> Array:
        """Every site with every row of parameter values: (rows, sites, inputs)."""
        points = np.empty((len(values), *sites.shape))
        points[:] = sites
        points[:, :, : self.parameters] = self.to_unit(values[:, None, : self.parameters])
        return points

    def _warp(self, values: Array) -> Array:
        if not self.logarithmic.any():
            return values
        with np.errstate(all="ignore"):
            return np.where(self.logarithmic[: values.shape[-1]], np.log(values), values)
