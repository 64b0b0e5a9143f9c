"""The joint prior of everything that is estimated, in the coordinates where samplers move.

A *value* is in the user's units. A *point* holds the same quantities in a sampler's coordinates, in each of which the
prior has about the mean 0 and the standard deviation 1. An *axis* is one estimated quantity.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.priors.constraints import Condition, Constraint
from calibrant.model.priors.joint.dependence import Dependence
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.population import Population
from calibrant.model.priors.specimens import Specimens

# Constraints that leave less of the prior than this are refused: drawing from it would crawl.
MIN_FEASIBLE = 1e-4
# The feasible share is counted on 2 ** 17 = 131,072 points, of which 13 are feasible at `MIN_FEASIBLE`.
_LOG2_SHARE_POINTS = 17
# Candidates are drawn from the prior at most this many at a time, which bounds the memory under tight constraints.
_MOST_CANDIDATES = 200_000
# A prior's mean and sd are taken over this many quantiles. They only set a coordinate's scale, so they may be rough.
_MOMENT_QUANTILES = 512
# exp overflows a double from about 709 on.
_LARGEST_EXPONENT = 700
# The covariance of parameters that depend on each other is taken from so many draws.
_DEPENDENT_DRAWS = 4000


@dataclass(frozen=True)
class Axis:
    """One estimated quantity, and the map between its values and a sampler's coordinate.

    The map has two steps. First the value is transformed: noise levels and other scales move on their logarithm, and
    a beta on its logit. The rest move as they are, which keeps straight ridges straight. Then the transformed value is
    standardised by its mean and sd under the prior.
    """

    name: str
    prior: Marginal
    is_noise: bool = False
    """Whether it describes the errors and is no input of the simulator: a noise sd, a discrepancy's scale or length."""
    role: str | None = None
    """For a parameter that a method treats apart from the others: "upstream" or "model-error"."""
    is_whole: bool = field(default=False, compare=False)
    """Whether a value stands for the nearest whole number. Samplers still move on it freely."""

    @property
    def is_logarithmic(self) -> bool:
        """Whether samplers move on its logarithm."""
        return self.is_noise or self.prior.sampling_scale == "log"

    def coordinate(self, value: Array) -> Array:
        """Return the sampler's coordinate for each value."""
        mean, sd = self._moments
        return (self._transformed(value) - mean) / sd

    def value(self, coordinate: Array) -> tuple[Array, Array | float]:
        """Return the value at each coordinate, and the logarithm of its derivative by the coordinate."""
        mean, sd = self._moments
        transformed = mean + sd * coordinate

        if self.is_logarithmic:
            value = np.exp(np.clip(transformed, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
            return value, transformed + np.log(sd)

        if self.prior.sampling_scale == "logit":
            width = self.prior.upper - self.prior.lower
            value = self.prior.lower + width * special.expit(transformed)
            log_slope = special.log_expit(transformed) + special.log_expit(-transformed) + np.log(width * sd)
            return value, log_slope

        return transformed, float(np.log(sd))

    def _transformed(self, value: Array) -> Array:
        """Return each value's logarithm, its logit or itself: the map's first step."""
        if self.is_logarithmic:
            with np.errstate(divide="ignore"):
                return np.asarray(np.log(value))

        if self.prior.sampling_scale == "logit":
            position = (value - self.prior.lower) / (self.prior.upper - self.prior.lower)
            return np.asarray(special.logit(position))

        return value

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean and sd of the transformed value under the prior."""
        levels = (np.arange(_MOMENT_QUANTILES) + 0.5) / _MOMENT_QUANTILES
        transformed = self._transformed(self.prior.quantile(levels))
        finite = transformed[np.isfinite(transformed)]
        return float(finite.mean()), float(finite.std())


@dataclass(frozen=True)
class Prior:
    """The joint prior: the product of the axes' priors and any dependences, restricted to where the constraints hold.

    Arrays of `points` are in sampler coordinates and arrays of `values` in the user's units. Both have a column for
    each axis.
    """

    axes: tuple[Axis, ...]
    """The simulator's parameters come first, then what is estimated of the errors (`is_noise`)."""
    fixed: Mapping[str, float]
    """The parameters that are held at a value."""
    constraints: tuple[Constraint, ...] = ()
    dependences: tuple[Dependence, ...] = ()
    """How groups of the parameters depend on each other. No parameter is in two."""
    populations: tuple[Population, ...] = ()
    """Those of the parameters that have a value of their own in each specimen."""

    @cached_property
    def specimens(self) -> Specimens:
        """Where any populations and specimens lie in a row of values, and what each experiment takes from it."""
        return Specimens(self, self.populations)

    def with_role(self, role: str | None) -> list[str]:
        """Return the names of the parameters that have this role, which may be None, and no specimens."""
        axes = self.axes[: len(self.parameters)]
        return [axis.name for axis in axes if axis.role == role and axis.name not in self.specimens.columns]

    def medians(self) -> Array:
        """Return a row of values (axes,) with each quantity at the median of its prior."""
        return np.asarray(self._quantiles(np.full((1, len(self.axes)), 0.5))[0])

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @cached_property
    def parameters(self) -> list[str]:
        """The names of the axes that are inputs of the simulator."""
        return [axis.name for axis in self.axes if not axis.is_noise]

    def of_parameters(self) -> "Prior":
        """Return the prior of the simulator's parameters alone, without the axes that describe the errors."""
        return replace(self, axes=self.axes[: len(self.parameters)])

    def values(self, points: Array) -> Array:
        """Convert points (…, axes) to values of the same shape."""
        columns = [axis.value(points[..., index])[0] for index, axis in enumerate(self.axes)]
        return np.stack(columns, axis=-1)

    def points(self, values: Array) -> Array:
        """Convert values (…, axes) to points of the same shape."""
        columns = [axis.coordinate(values[..., index]) for index, axis in enumerate(self.axes)]
        return np.stack(columns, axis=-1)

    def bounds(self) -> Array:
        """Return the lowest and the highest point, as the rows of an array (2, axes). They may be infinite."""
        return self.points(_value_bounds(self.axes))

    @cached_property
    def whole_axes(self) -> list[int]:
        """The indices of the axes whose values stand for whole numbers. Outputs have no slope along those."""
        return [index for index, axis in enumerate(self.axes) if axis.is_whole]

    def rounded(self, values: Array) -> Array:
        """Return values (…, axes) with whole numbers where they stand for those. Columns may be left off or added."""
        columns = [index for index in self.whole_axes if index < values.shape[-1]]
        if columns:
            values = values.copy()
            values[..., columns] = np.rint(values[..., columns]) + 0.0  # That turns −0 into 0.
        return values

    def inputs(self, values: Array) -> dict[str, float]:
        """Return the parameters that the simulator is given for one row of values, the fixed ones included."""
        estimated = dict(zip(self.parameters, self.rounded(values).tolist(), strict=False))
        return {**estimated, **self.fixed}

    def feasible(self, values: Array, conditions: Sequence[Condition | Constraint] | None = None) -> Array:
        """Return whether each row of values meets some `conditions`, by default the constraints.

        Columns for the errors' axes may be left off. Unlike `allows`, this ignores the priors' bounds.
        """
        estimated = dict(zip(self.parameters, self.rounded(values).T, strict=False))
        by_name = {**estimated, **self.fixed}

        is_feasible = np.ones(len(values), dtype=bool)
        for condition in self.constraints if conditions is None else conditions:
            is_feasible &= condition.holds(by_name)
        return is_feasible

    def log_prior(self, points: Array) -> tuple[Array, Array]:
        """Return the normalised log-density in sampler coordinates of points (rows, axes), and the points' values."""
        values = np.empty_like(points)
        log_density = np.zeros(len(points))
        for index, axis in enumerate(self.axes):
            values[:, index], log_slope = axis.value(points[:, index])
            log_density += axis.prior.log_density(values[:, index]) + log_slope
        if self.dependences:
            log_density += self.log_factors(values)

        if self.constraints:
            renormalised = log_density - np.log(self.feasible_share)
            log_density = np.where(self.feasible(values), renormalised, -np.inf)
        return log_density, values

    def log_density(self, values: Array) -> Array:
        """Return the normalised log-density in the user's units of values (…, axes) that meet the constraints."""
        terms = [axis.prior.log_density(values[..., index]) for index, axis in enumerate(self.axes)]
        if self.dependences:
            terms.append(self.log_factors(values.reshape(-1, values.shape[-1])).reshape(values.shape[:-1]))
        return np.asarray(sum(terms) - np.log(self.feasible_share))

    def allows(self, values: Array) -> Array:
        """Return whether each row of values (rows, parameters) lies within the bounds and meets the constraints."""
        lower, upper = _value_bounds(self.axes[: values.shape[1]])
        is_within_bounds = ((values >= lower) & (values <= upper)).all(axis=1)
        return np.asarray(is_within_bounds & self.feasible(values))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return points (count, axes) drawn from the prior, by rejecting those that break a constraint."""
        accepted = np.empty((0, len(self.axes)))
        while len(accepted) < count:
            lacking = count - len(accepted)
            tries = min(int(lacking / self.feasible_share) + 1, _MOST_CANDIDATES)
            levels = rng.random((tries, len(self.axes)))
            candidates = self.points(self._quantiles(self._with_dependences(levels, rng)))

            # A value at the very end of a logarithmic or logit axis has no finite coordinate.
            candidates = candidates[np.isfinite(candidates).all(axis=1)]
            log_density, _ = self.log_prior(candidates)
            accepted = np.vstack([accepted, candidates[np.isfinite(log_density)]])
        return accepted[:count]

    @cached_property
    def feasible_share(self) -> float:
        """The unconstrained prior's probability of meeting the constraints, counted on a fixed Sobol sequence."""
        if not self.constraints:
            return 1.0
        from scipy.stats import qmc

        levels = qmc.Sobol(len(self.axes), rng=0).random_base2(_LOG2_SHARE_POINTS)
        levels = self._with_dependences(levels, np.random.default_rng(0))
        return float(self.feasible(self._quantiles(levels)).mean())

    def design_range(self, axis: Axis) -> tuple[float, float]:
        """Return the range in which runs are placed along an axis: that of the draws which give it, or its prior's."""
        for dependence in self.dependences:
            if axis.name in dependence.names and dependence.ranges:
                return dependence.ranges[dependence.names.index(axis.name)]
        return axis.prior.design_range()

    @cached_property
    def normal_likeness(self) -> tuple[Array, Array]:
        """The mean, and a root R of the precision RᵀR, of a normal that is like the parameters' prior in its points.

        For an independent parameter those are 0 and 1.
        """
        mean = np.zeros(len(self.parameters))
        root = np.eye(len(self.parameters))
        if self.dependences:
            points = self.draw(_DEPENDENT_DRAWS, np.random.default_rng(0))
        for columns in self._dependent_columns:
            mean[columns] = points[:, columns].mean(axis=0)
            covariance = np.atleast_2d(np.cov(points[:, columns], rowvar=False))
            root[np.ix_(columns, columns)] = np.linalg.inv(np.linalg.cholesky(covariance))
        return mean, root

    @cached_property
    def keeps_sign(self) -> Array:
        """Whether each axis's prior lies on one side of 0."""
        return np.array([axis.prior.lower >= 0 or axis.prior.upper <= 0 for axis in self.axes])

    def slopes(self, point: Array) -> Array:
        """Return each value's derivative by its coordinate in the sampler, at one point."""
        log_slopes = [axis.value(coordinate)[1] for axis, coordinate in zip(self.axes, point, strict=True)]
        return np.asarray(np.exp(np.array(log_slopes)))

    @cached_property
    def pull(self) -> Array:
        """The root of `normal_likeness` for least squares, in which a flat prior that stands alone does not pull."""
        _, root = self.normal_likeness
        is_alone = np.count_nonzero(root.T @ root, axis=0) == 1
        is_flat = np.array([axis.prior.is_flat for axis in self.axes[: len(self.parameters)]])
        return np.where(is_alone & is_flat, 0.0, root)

    @cached_property
    def _dependent_columns(self) -> list[list[int]]:
        """The indices of the axes in each dependence."""
        return [[self.names.index(name) for name in dependence.names] for dependence in self.dependences]

    def log_factors(self, values: Array) -> Array:
        """Return what the dependences add to the log-density of each row of values. It is finite outside the bounds."""
        total = np.zeros(len(values))
        for dependence, columns in zip(self.dependences, self._dependent_columns, strict=True):
            scores = np.column_stack([self.axes[index].prior.normal_scores(values[:, index]) for index in columns])
            total += dependence.log_factor(np.nan_to_num(scores))
        return total

    def _with_dependences(self, levels: Array, rng: np.random.Generator) -> Array:
        """Return independent probabilities (rows, axes), with those of the parameters in a dependence drawn anew."""
        for dependence, columns in zip(self.dependences, self._dependent_columns, strict=True):
            levels[:, columns] = special.ndtr(dependence.draw(len(levels), rng))
        return levels

    def _quantiles(self, levels: Array) -> Array:
        """Return the values at which each axis's prior reaches the probabilities `levels` (rows, axes)."""
        return np.column_stack([axis.prior.quantile(levels[:, index]) for index, axis in enumerate(self.axes)])


def _value_bounds(axes: tuple[Axis, ...]) -> Array:
    """Return the priors' lower and upper bounds, as the rows of an array (2, axes)."""
    return np.array([[axis.prior.lower, axis.prior.upper] for axis in axes]).T
