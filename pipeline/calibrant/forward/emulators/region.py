"""The box of simulator inputs that a case's runs fill, and its map to the unit cube."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calibrant.arrays import Array


@dataclass(frozen=True)
class Region:
    """The ranges of the simulator's inputs that vary between runs, and the values of those that do not."""

    names: tuple[str, ...]
    """The inputs that vary, with the calibrated parameters first."""
    parameters: int
    """How many of them are calibrated parameters."""
    lower: Array
    """Each varying input's lower end: (inputs,)."""
    upper: Array
    """Each varying input's upper end: (inputs,)."""
    logarithmic: Array
    """Whether each varying input is mapped to the unit interval through its logarithm: (inputs,)."""
    held: Mapping[str, float | str]
    """The values of the inputs that do not vary."""
    whole: tuple[int, ...] = field(default=(), kw_only=True)
    """The indices of the varying inputs whose values stand for the nearest whole number."""

    def releasing(self, name: str, lower: float, upper: float) -> "Region":
        """Return the region in which the held input `name` varies too, from `lower` to `upper`, as the last input."""
        return replace(
            self,
            names=(*self.names, name),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            logarithmic=np.append(self.logarithmic, False),
            held={held_name: value for held_name, value in self.held.items() if held_name != name},
        )

    def covers(self, values: Array) -> Array:
        """Return whether an emulator over the region may be asked at each row of `values`. A box's may be anywhere."""
        return np.ones(len(values), dtype=bool)

    def to_unit(self, values: Array) -> Array:
        """Return the user's `values` (…, inputs) mapped to the unit cube. The last inputs may be left off."""
        count = values.shape[-1]
        if self.whole:
            values = np.where(np.isin(np.arange(count), self.whole), np.rint(values), values)
        low = self.take_logs(self.lower)[:count]
        high = self.take_logs(self.upper)[:count]
        return np.asarray((self.take_logs(values) - low) / (high - low))

    def from_unit(self, unit: Array) -> Array:
        """Return the points `unit` (…, inputs) of the unit cube in the user's units."""
        low = self.take_logs(self.lower)
        high = self.take_logs(self.upper)
        values = low + unit * (high - low)
        return np.asarray(np.exp(values, out=values, where=self.logarithmic))

    def inputs(self, values: Array) -> dict[str, float | str]:
        """Return all of a run's inputs by name, from the `values` (inputs,) of those that vary."""
        varying = dict(zip(self.names, values.tolist(), strict=True))
        return {**varying, **self.held}

    def sites(self, settings: Sequence[Mapping[str, float | str]]) -> Array:
        """Return the point of the unit cube (settings, inputs) for each setting of the inputs that are not calibrated.

        The parameters are put at their lower ends, for `with_parameters` to replace.
        """
        placeholders = self.lower[: self.parameters]
        control_names = self.names[self.parameters :]
        rows = []
        for setting in settings:
            controls = [setting[name] for name in control_names]
            rows.append([*placeholders, *controls])
        return Region.to_unit(self, np.array(rows, dtype=float))

    def with_parameters(self, sites: Array, values: Array) -> Array:
        """Return the points of the unit cube (rows, sites, inputs) that join every row of `values` with every site.

        `sites` (sites, inputs) lies in the unit cube. Each row of `values` begins with the parameters, in the user's
        units; its further columns, such as noise levels, are ignored.
        """
        points = np.empty((len(values), *sites.shape))
        points[:] = sites
        points[:, :, : self.parameters] = self.to_unit(values[:, None, : self.parameters])
        return points

    def take_logs(self, values: Array) -> Array:
        """Return `values` (…, inputs) with the logarithmic inputs replaced by their logarithms."""
        if not self.logarithmic.any():
            return values
        with np.errstate(all="ignore"):
            return np.where(self.logarithmic[: values.shape[-1]], np.log(values), values)
