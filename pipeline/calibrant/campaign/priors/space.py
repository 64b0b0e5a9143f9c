"""The joint prior of everything that is estimated, in the coordinates where samplers move."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.campaign.priors.constraints import Constraint
from calibrant.campaign.priors.prior import Prior

# Constraints that leave less of the prior than this are refused: drawing from it would crawl.
MIN_FEASIBLE = 1e-4


@dataclass(frozen=True)
class Axis:
    """One estimated quantity, and the map between its values and a sampler's coordinate.

    Scales move on their logarithm and a beta on its logit. The rest move as they are, which keeps straight
    ridges straight. The coordinate is then standardised by the prior's mean and sd.
    """

    name: str
    prior: Prior
    is_noise: bool = False

    @property
    def is_logarithmic(self) -> bool:
        return self.is_noise or self.prior.is_logarithmic or self.prior.kind == "gamma"

    def coordinate(self, value: Array) -> Array:
        centre, spread = self._moments
        return (self._link(value) - centre) / spread

    def value(self, coordinate: Array) -> tuple[Array, Array | float]:
        """The value, and the logarithm of its derivative by the coordinate."""
        centre, spread = self._moments
        linked = centre + spread * coordinate
        if self.is_logarithmic:
            return np.exp(np.clip(linked, -700, 700)), linked + np.log(spread)
        if self.prior.kind == "beta":
            width = self.prior.upper - self.prior.lower
            slope = special.log_expit(linked) + special.log_expit(-linked) + np.log(width * spread)
            return self.prior.lower + width * special.expit(linked), slope
        return linked, float(np.log(spread))

    def _link(self, value: Array) -> Array:
        with np.errstate(divide="ignore"):
            if self.is_logarithmic:
                return np.asarray(np.log(value))
        if self.prior.kind == "beta":
            return np.asarray(special.logit((value - self.prior.lower) / (self.prior.upper - self.prior.lower)))
        return value

    @cached_property
    def _moments(self) -> tuple[float, float]:
        linked = self._link(self.prior.quantile((np.arange(512) + 0.5) / 512))
        linked = linked[np.isfinite(linked)]
        return float(linked.mean()), float(linked.std())


@dataclass(frozen=True)
class Space:
    """Rows of `points` are sampler coordinates and rows of `values` are in the user's units.

    The simulator's parameters come first, then what is estimated of the errors (`is_noise`).
    """

    axes: tuple[Axis, ...]
    fixed: Mapping[str, float]
    constraints: tuple[Constraint, ...] = ()

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @cached_property
    def parameters(self) -> list[str]:
        return [axis.name for axis in self.axes if not axis.is_noise]

    def of_parameters(self) -> "Space":
        """Without the noise levels."""
        return replace(self, axes=self.axes[: len(self.parameters)])

    def values(self, points: Array) -> Array:
        return np.stack([axis.value(points[..., i])[0] for i, axis in enumerate(self.axes)], axis=-1)

    def points(self, values: Array) -> Array:
        return np.stack([axis.coordinate(values[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def bounds(self) -> Array:
        """The lowest and the highest point."""
        return self.points(np.array([[axis.prior.lower, axis.prior.upper] for axis in self.axes]).T)

    def inputs(self, values: Array) -> dict[str, float]:
        """What the simulator is given for one row of values."""
        return {**dict(zip(self.parameters, values.tolist(), strict=False)), **self.fixed}

    def feasible(self, values: Array) -> Array:
        """Which rows meet the constraints. Columns for noise levels may be left off."""
        named = {**dict(zip(self.parameters, values.T, strict=False)), **self.fixed}
        met = np.ones(len(values), dtype=bool)
        for constraint in self.constraints:
            met &= constraint.holds(named)
        return met

    def log_prior(self, points: Array) -> tuple[Array, Array]:
        """The normalised log-density of the points, and their values."""
        values = np.empty_like(points)
        density = np.zeros(len(points))
        for i, axis in enumerate(self.axes):
            values[:, i], log_slope = axis.value(points[:, i])
            density += axis.prior.log_density(values[:, i]) + log_slope
        if self.constraints:
            density = np.where(self.feasible(values), density - np.log(self.feasible_share), -np.inf)
        return density, values

    def log_density(self, values: Array) -> Array:
        """Of values (…, axes) that meet the constraints, in the user's units."""
        terms = [axis.prior.log_density(values[..., index]) for index, axis in enumerate(self.axes)]
        return np.asarray(sum(terms) - np.log(self.feasible_share))

    def allows(self, values: Array) -> Array:
        """Which rows of the simulator's parameters lie within their bounds and meet the constraints."""
        priors = [axis.prior for axis in self.axes[: values.shape[1]]]
        lower, upper = np.array([[prior.lower, prior.upper] for prior in priors]).T
        return np.asarray(((values >= lower) & (values <= upper)).all(axis=1) & self.feasible(values))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Points drawn from the prior."""
        kept = np.empty((0, len(self.axes)))
        while len(kept) < count:
            tries = min(int((count - len(kept)) / self.feasible_share) + 1, 200_000)
            points = self.points(self._quantiles(rng.random((tries, len(self.axes)))))
            points = points[np.isfinite(points).all(axis=1)]
            kept = np.vstack([kept, points[np.isfinite(self.log_prior(points)[0])]])
        return kept[:count]

    @cached_property
    def feasible_share(self) -> float:
        """The unconstrained prior's probability of meeting the constraints."""
        if not self.constraints:
            return 1.0
        from scipy.stats import qmc

        levels = qmc.Sobol(len(self.axes), rng=0).random_base2(17)
        return float(self.feasible(self._quantiles(levels)).mean())

    def _quantiles(self, levels: Array) -> Array:
        return np.column_stack([axis.prior.quantile(levels[:, i]) for i, axis in enumerate(self.axes)])
