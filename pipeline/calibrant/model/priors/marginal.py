"""The prior of one parameter: a distribution from `families.py`, truncated to its bounds."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.priors.families import FAMILIES, Family, SamplingScale
from calibrant.model.priors.scipy_families import SCIPY_PREFIX, frozen_distribution, scipy_family

# The design leaves out this much of each tail of a prior that has tails.
_TAIL = 0.001
# Bounds must keep more of the untruncated distribution than this. The share that they keep is a difference of two
# probabilities, which may both be near 1, so a far smaller one would be lost in rounding.
_LEAST_MASS = 1e-9
# Next to a finite bound, rounding would make a normal score erratic. So it stops at this probability from the bound, or
# at this share of the prior's interquartile range from it, whichever is nearer.
_LEAST_LEVEL_AT_BOUND = 1e-9
_LEAST_DISTANCE_TO_BOUND = 1e-6
# In an open tail it stops at this probability, which is about the least that a double holds.
_LEAST_LEVEL = 1e-300

LARGEST_SCORE = 37.0
"""The normal score at that probability. Beyond it, scores no longer tell values apart."""


@dataclass(frozen=True)
class Marginal:
    """A distribution on [lower, upper]. Bounds stretch a beta and truncate the others.

    Make one with `create`, which checks it. The four fields are hashed into a campaign's digest.
    """

    kind: str
    """The name of its family in `FAMILIES`, or one of scipy's after "scipy."."""
    shape: tuple[float, ...]
    """The values of the keys that the family requires, like (mu, sigma) for a normal."""
    lower: float
    upper: float

    @classmethod
    def create(cls, kind: str, **keys: float) -> "Marginal":
        """Return the prior that a campaign file's keys describe, like `create("normal", mu=1, sigma=2, lower=0)`.

        Raises ValueError, with a message for the user, unless they describe a proper prior of this kind.
        """
        family = FAMILIES[kind]
        keys = family.standard_keys(keys)
        _require_keys(family, keys)

        default_lower, default_upper = family.default_bounds
        lower = keys.get("lower", default_lower)
        upper = keys.get("upper", default_upper)
        if lower >= upper:
            raise ValueError(f"lower ({lower:g}) must be below upper ({upper:g})")
        family.check_lower(lower)
        family.check_shape(keys)

        shape = tuple(float(keys[key]) for key in family.keys)
        prior = cls(kind, shape, float(lower), float(upper))
        prior._require_usable()
        return prior

    @classmethod
    def of_scipy(cls, kind: str, arguments: Sequence[float], **bounds: float) -> "Marginal":
        """Return one of scipy's distributions, like "scipy.weibull_min", within any `lower` and `upper`.

        Raises ValueError as `create` does.
        """
        for key in bounds.keys() - {"lower", "upper"}:
            raise ValueError(f"{kind} takes its numbers as a list of `arguments`. Remove {key}")
        least, greatest = frozen_distribution(kind, arguments).support()
        lower = max(least, bounds.get("lower", least))
        upper = min(greatest, bounds.get("upper", greatest))
        prior = cls(kind, tuple(map(float, arguments)), float(lower), float(upper))
        prior._require_usable()
        return prior

    def __str__(self) -> str:
        arguments = ", ".join(f"{value:g}" for value in self.shape)
        if self.is_flat:
            return f"{self.kind}({arguments})"
        return f"{self.kind}({arguments}) on [{self.lower:g}, {self.upper:g}]"

    @property
    def is_flat(self) -> bool:
        """Whether it is even between its bounds, in the value or in its logarithm."""
        return self._family.is_flat

    @property
    def is_logarithmic(self) -> bool:
        """Whether it is defined by the value's logarithm, as a loguniform and a lognormal are."""
        return self._family.is_logarithmic

    @property
    def sampling_scale(self) -> SamplingScale:
        """What samplers move on: the value, its logarithm, or the logit of its position between the bounds."""
        return self._family.sampling_scale

    def quantile(self, level: Array) -> Array:
        """Return the value below which the prior has the probability `level`, for an array of any shape."""
        mass_below, mass_inside = self._masses
        value = self._family.frozen.ppf(mass_below + level * mass_inside)
        return np.asarray(np.clip(value, self.lower, self.upper))

    def log_density(self, value: Array) -> Array:
        """Return the normalised log-density at each value; −inf outside the bounds, and where it is not finite."""
        is_inside = (value >= self.lower) & (value <= self.upper)
        with np.errstate(all="ignore"):
            log_density = self._family.log_kernel(value) + self._log_constant
        return np.where(is_inside & np.isfinite(log_density), log_density, -np.inf)

    def normal_scores(self, value: Array) -> Array:
        """Return the standard normal's quantile at the probability that the prior has below each value."""
        with np.errstate(all="ignore"):
            below, above = self._family.tails(value)
        (below_lower, least_below), (above_upper, least_above) = self._ends
        _, mass_inside = self._masses
        below = np.maximum((below - below_lower) / mass_inside, least_below)
        above = np.maximum((above - above_upper) / mass_inside, least_above)
        return _scores_of_tails(below, above)

    def at_scores(self, scores: Array) -> Array:
        """Undo `normal_scores`, as precisely in the upper tail as in the lower."""
        with np.errstate(all="ignore"):
            values = self._family.at_scores(self._untruncated_scores(scores))
        return np.asarray(np.minimum(np.maximum(values, self.lower), self.upper))

    def design_range(self) -> tuple[float, float]:
        """Return the range in which simulator runs are placed: all of a flat prior, or the central 99.8% of another."""
        if self.is_flat:
            return self.lower, self.upper
        low, high = self.quantile(np.array([_TAIL, 1 - _TAIL]))
        return float(low), float(high)

    def _untruncated_scores(self, scores: Array) -> Array:
        """Return the normal scores, under the distribution without its bounds, of the values that have `scores`."""
        below_lower, above_upper = self._cut_off
        if below_lower == 0 and above_upper == 0:
            return scores
        _, mass_inside = self._masses
        below = below_lower + mass_inside * special.ndtr(scores)
        above = above_upper + mass_inside * special.ndtr(-scores)
        return _scores_of_tails(below, above)

    def _require_usable(self) -> None:
        """Raise ValueError unless the bounds keep enough of the distribution, and runs fit in a finite range."""
        with np.errstate(all="ignore"):
            _, mass_inside = self._masses
            is_usable = mass_inside > _LEAST_MASS and np.isfinite(self.design_range()).all()
        if not is_usable:
            hint = f" ({self._family.hint})" if self._family.hint else ""
            raise ValueError(f"this prior has no weight at usable values. Check its keys and bounds{hint}")

    @cached_property
    def _family(self) -> Family:
        if self.kind.startswith(SCIPY_PREFIX):
            return scipy_family(self.kind, self.shape, self.lower, self.upper)
        return FAMILIES[self.kind](self.shape, self.lower, self.upper)

    @cached_property
    def _log_constant(self) -> float:
        """What the family's `log_kernel` lacks of the normalised log-density. It is read off scipy's at the median."""
        median = self.quantile(np.array(0.5))
        _, mass_inside = self._masses
        log_density = self._family.distribution().logpdf(median) - np.log(mass_inside)
        return float(log_density - self._family.log_kernel(median))

    @cached_property
    def _ends(self) -> list[tuple[float, float]]:
        """For the lower end and the upper: the untruncated probability beyond it, and the least level that counts."""
        _, mass_inside = self._masses
        first_quartile, third_quartile = self.quantile(np.array([0.25, 0.75]))
        distance = _LEAST_DISTANCE_TO_BOUND * (third_quartile - first_quartile)
        distribution = self._family.frozen
        beyond_and_near = (distribution.cdf(self.lower + distance), distribution.sf(self.upper - distance))

        ends = []
        for bound, beyond, with_near in zip((self.lower, self.upper), self._cut_off, beyond_and_near, strict=True):
            is_open = not np.isfinite(bound) or (bound == 0 and self.is_logarithmic)
            is_far_out = beyond < _LEAST_LEVEL_AT_BOUND and bound not in distribution.support()
            if is_open or is_far_out:
                ends.append((0.0, _LEAST_LEVEL))
            else:
                near_level = (with_near - beyond) / mass_inside
                ends.append((beyond, float(np.clip(near_level, _LEAST_LEVEL, _LEAST_LEVEL_AT_BOUND))))
        return ends

    @cached_property
    def _cut_off(self) -> tuple[float, float]:
        """The untruncated distribution's probability below the lower bound, and that above the upper one."""
        distribution = self._family.frozen
        least, greatest = distribution.support()
        below_lower = distribution.cdf(self.lower) if self.lower > least else 0.0
        above_upper = distribution.sf(self.upper) if self.upper < greatest else 0.0
        return float(below_lower), float(above_upper)

    @cached_property
    def _masses(self) -> tuple[float, float]:
        """The untruncated distribution's probability below the lower bound, and that between the bounds."""
        below_lower, below_upper = self._family.distribution().cdf([self.lower, self.upper])
        return float(below_lower), float(below_upper - below_lower)


def _scores_of_tails(below: Array, above: Array) -> Array:
    """Return the normal scores with these probabilities below and above them. The smaller is the more precise."""
    return np.asarray(np.where(below < above, special.ndtri(below), -special.ndtri(above)))


def _require_keys(family: type[Family], keys: Collection[str]) -> None:
    """Raise ValueError if `keys` hold one that the family does not take, or lack one that it requires."""
    takes = f"a {family.name} prior takes {family.describe_keys()}"

    surplus = sorted(set(keys) - {*family.keys, "lower", "upper"})
    if surplus:
        raise ValueError(f"{takes}, not {surplus[0]}. Remove it, or name another `prior`")

    missing = [key for key in family.keys if key not in keys]
    if missing:
        raise ValueError(f"{takes}. Add {' and '.join(missing)}")
