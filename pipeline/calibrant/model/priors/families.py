"""The families of distributions that a prior can belong to, one class each.

To add a family:

1. Write a subclass of `Family` here, and list it in `FAMILIES` at the end of this file.
2. If it takes a key that no other does, add that to `PriorKeys` in `config/keys/priors.py`.
3. Give it a row in the table of priors in `docs/campaign.md`, and one in `KNOWN` in
   `tests/model/priors/test_priors.py`, which holds its density and quantiles against scipy's.

Truncation and normalisation are the same for all families, and are left to `Marginal`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import scipy  # It imports `scipy.stats`, which is slow to load, only when that is first used.
from scipy import special

from calibrant.arrays import Array

SamplingScale = Literal["linear", "log", "logit"]


@dataclass(frozen=True)
class Family(ABC):
    """A family of distributions. The class says how a campaign file gives one, and an instance is that one."""

    name: ClassVar[str]
    """As a campaign file gives it under `prior`."""
    keys: ClassVar[tuple[str, ...]]
    """The keys that it requires. Every family also takes `lower` and `upper`."""
    default_bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    """Stand in for `lower` and `upper` where those are left out."""
    is_positive: ClassVar[bool] = False
    """Whether it has no negative values, so that a negative `lower` is refused."""
    is_flat: ClassVar[bool] = False
    """Whether it is even between its bounds, in the value or in its logarithm, and so has no tails."""
    is_logarithmic: ClassVar[bool] = False
    """Whether it is defined by the value's logarithm, or spans decades. Designs and emulators then work in that."""
    sampling_scale: ClassVar[SamplingScale] = "linear"
    """What samplers move on: the value, its logarithm, or the logit of its position between the bounds.

    The logarithm suits a quantity that may span decades. The logit suits one whose bounds are its own ends, as a
    share's are, and so never warns `at-bound`. Otherwise the value itself is best, since it keeps ridges straight.
    """
    hint: ClassVar[str] = ""
    """Names a likely mistake, for the message that refuses a prior with no weight at usable values."""

    shape: tuple[float, ...]
    """The values of `keys`, in their order."""
    lower: float
    upper: float

    @abstractmethod
    def distribution(self) -> Any:
        """Return scipy's frozen distribution, without truncation."""

    @abstractmethod
    def log_kernel(self, x: Array) -> Any:
        """Return the log-density at the values `x`, up to a constant. What it gives outside the bounds is ignored.

        Samplers call this at every step, and scipy's `logpdf` takes longer than an emulator's whole likelihood.
        """

    def tails(self, x: Array) -> tuple[Array, Array]:
        """Return the probabilities below and above the values `x`, without truncation, each to its full precision."""
        return self.frozen.cdf(x), self.frozen.sf(x)

    def at_scores(self, scores: Array) -> Array:
        """Return the values that have these normal scores, without truncation.

        Each comes from the probability of its own tail, since that of the rest rounds to 1 from a score of 8 on.
        """
        tail = np.asarray(special.ndtr(-np.abs(scores)))
        is_upper = np.asarray(scores > 0)
        values = np.empty(tail.shape)
        values[is_upper] = self.frozen.isf(tail[is_upper])
        values[~is_upper] = self.frozen.ppf(tail[~is_upper])
        return values

    @cached_property
    def frozen(self) -> Any:
        """Its `distribution`, which takes scipy a while to make."""
        return self.distribution()

    @classmethod
    def check_shape(cls, keys: dict[str, float]) -> None:
        """Raise ValueError, with a message for the user, if the keys' values contradict each other."""
        return

    @classmethod
    def standard_keys(cls, values: dict[str, float]) -> dict[str, float]:
        """Return the user's keys and values, with any alternative key converted to the one in `keys`."""
        return values

    @classmethod
    def describe_keys(cls) -> str:
        """List the required keys, for a message."""
        return " and ".join(cls.keys)

    @classmethod
    def check_lower(cls, lower: float) -> None:
        """Raise ValueError, with a message for the user, if the family cannot have this lower bound."""
        if cls.is_positive and lower < 0:
            raise ValueError(f"a {cls.name} prior has no negative values. Remove lower, or raise it to 0")


class Uniform(Family):
    """A constant density between the bounds."""

    name = "uniform"
    keys = ("lower", "upper")
    is_flat = True

    def distribution(self) -> Any:
        lower, upper = self.shape
        return scipy.stats.uniform(lower, upper - lower)

    def log_kernel(self, x: Array) -> Any:
        return np.zeros_like(x)

    def at_scores(self, scores: Array) -> Array:
        return np.asarray(self.lower + (self.upper - self.lower) * special.ndtr(scores))


class LogUniform(Family):
    """A density proportional to 1 / x between the bounds."""

    name = "loguniform"
    keys = ("lower", "upper")
    is_positive = True
    is_flat = True
    is_logarithmic = True
    sampling_scale = "log"

    def distribution(self) -> Any:
        lower, upper = self.shape
        return scipy.stats.loguniform(lower, upper)

    def log_kernel(self, x: Array) -> Any:
        return -np.log(x)

    def at_scores(self, scores: Array) -> Array:
        return np.asarray(self.lower * (self.upper / self.lower) ** special.ndtr(scores))

    @classmethod
    def check_lower(cls, lower: float) -> None:
        """Refuse 0 too, where the density's integral is infinite."""
        if lower <= 0:
            raise ValueError("a loguniform prior needs lower above 0")


class Normal(Family):
    """A normal distribution with the mean `mu` and the standard deviation `sigma`."""

    name = "normal"
    keys = ("mu", "sigma")

    def distribution(self) -> Any:
        mu, sigma = self.shape
        return scipy.stats.norm(mu, sigma)

    def log_kernel(self, x: Array) -> Any:
        mu, sigma = self.shape
        return -0.5 * ((x - mu) / sigma) ** 2

    def tails(self, x: Array) -> tuple[Array, Array]:
        mu, sigma = self.shape
        return special.ndtr((x - mu) / sigma), special.ndtr((mu - x) / sigma)

    def at_scores(self, scores: Array) -> Array:
        mu, sigma = self.shape
        return mu + sigma * scores


class LogNormal(Family):
    """The natural logarithm of the value is normal, with the mean `mu` and the standard deviation `sigma`."""

    name = "lognormal"
    keys = ("mu", "sigma")
    default_bounds = (0.0, np.inf)
    is_positive = True
    is_logarithmic = True
    sampling_scale = "log"
    hint = "mu and sigma are those of the logarithm"

    def distribution(self) -> Any:
        mu, sigma = self.shape
        return scipy.stats.lognorm(sigma, scale=np.exp(mu))

    def log_kernel(self, x: Array) -> Any:
        mu, sigma = self.shape
        return -0.5 * ((np.log(x) - mu) / sigma) ** 2 - np.log(x)

    def tails(self, x: Array) -> tuple[Array, Array]:
        return Normal(self.shape, -np.inf, np.inf).tails(np.log(x))

    def at_scores(self, scores: Array) -> Array:
        mu, sigma = self.shape
        return np.asarray(np.exp(mu + sigma * scores))


class StudentT(Family):
    """Student's t with `dof` degrees of freedom, centred on `mu` and stretched by `sigma`."""

    name = "student-t"
    keys = ("mu", "sigma", "dof")

    def distribution(self) -> Any:
        mu, sigma, dof = self.shape
        return scipy.stats.t(dof, mu, sigma)

    def log_kernel(self, x: Array) -> Any:
        mu, sigma, dof = self.shape
        return -0.5 * (dof + 1) * np.log1p(((x - mu) / sigma) ** 2 / dof)


class Triangular(Family):
    """A density that rises in a straight line from `lower` to `mode`, and falls in one to `upper`."""

    name = "triangular"
    keys = ("lower", "mode", "upper")

    def distribution(self) -> Any:
        lower, mode, upper = self.shape
        return scipy.stats.triang((mode - lower) / (upper - lower), lower, upper - lower)

    def log_kernel(self, x: Array) -> Any:
        lower, mode, upper = self.shape
        rising = (x - lower) / (mode - lower) if mode > lower else 1.0
        falling = (upper - x) / (upper - mode) if mode < upper else 1.0
        return np.log(np.minimum(rising, falling))

    @classmethod
    def check_shape(cls, keys: dict[str, float]) -> None:
        if not keys["lower"] <= keys["mode"] <= keys["upper"]:
            raise ValueError(f"mode ({keys['mode']:g}) must lie between lower and upper")


class HalfNormal(Family):
    """The positive half of a normal distribution with the mean 0 and the standard deviation `sigma`."""

    name = "halfnormal"
    keys = ("sigma",)
    default_bounds = (0.0, np.inf)
    is_positive = True

    def distribution(self) -> Any:
        (sigma,) = self.shape
        return scipy.stats.halfnorm(scale=sigma)

    def log_kernel(self, x: Array) -> Any:
        (sigma,) = self.shape
        return -0.5 * (x / sigma) ** 2

    def at_scores(self, scores: Array) -> Array:
        (sigma,) = self.shape
        from_below = np.sqrt(2) * special.erfinv(special.ndtr(scores))
        from_above = -special.ndtri(special.ndtr(-scores) / 2)
        return np.asarray(sigma * np.where(scores > 0, from_above, from_below))


class HalfCauchy(Family):
    """A density proportional to 1 / (1 + (x / scale)²) for positive x. Its median is `scale`, and it has no mean."""

    name = "halfcauchy"
    keys = ("scale",)
    default_bounds = (0.0, np.inf)
    is_positive = True
    is_logarithmic = True
    sampling_scale = "log"

    def distribution(self) -> Any:
        (scale,) = self.shape
        return scipy.stats.halfcauchy(scale=scale)

    def log_kernel(self, x: Array) -> Any:
        (scale,) = self.shape
        return -np.log1p((x / scale) ** 2)


class Exponential(Family):
    """A density proportional to exp(−rate x) for positive x. The user may give `scale`, which is 1 / rate."""

    name = "exponential"
    keys = ("rate",)
    default_bounds = (0.0, np.inf)
    is_positive = True

    def distribution(self) -> Any:
        (rate,) = self.shape
        return scipy.stats.expon(scale=1 / rate)

    def log_kernel(self, x: Array) -> Any:
        (rate,) = self.shape
        return -rate * x

    @classmethod
    def standard_keys(cls, values: dict[str, float]) -> dict[str, float]:
        """Convert a `scale` to a `rate`. Beside a `rate` it is left in, and so is refused as one key too many."""
        converted = dict(values)
        if "scale" in values and "rate" not in values:
            converted["rate"] = 1 / converted.pop("scale")
        return converted


class Beta(Family):
    """A density proportional to (x − lower)^(alpha − 1) (upper − x)^(beta − 1): the bounds stretch it."""

    name = "beta"
    keys = ("alpha", "beta")
    default_bounds = (0.0, 1.0)
    sampling_scale = "logit"

    def distribution(self) -> Any:
        alpha, beta = self.shape
        return scipy.stats.beta(alpha, beta, loc=self.lower, scale=self.upper - self.lower)

    def log_kernel(self, x: Array) -> Any:
        alpha, beta = self.shape
        return special.xlogy(alpha - 1, x - self.lower) + special.xlogy(beta - 1, self.upper - x)


class Gamma(Family):
    """A density proportional to x^(shape − 1) exp(−x / scale). The user may give `rate`, which is 1 / scale."""

    name = "gamma"
    keys = ("shape", "scale")
    default_bounds = (0.0, np.inf)
    is_positive = True
    sampling_scale = "log"

    def distribution(self) -> Any:
        shape, scale = self.shape
        return scipy.stats.gamma(shape, scale=scale)

    def log_kernel(self, x: Array) -> Any:
        shape, scale = self.shape
        return special.xlogy(shape - 1, x) - x / scale

    @classmethod
    def standard_keys(cls, values: dict[str, float]) -> dict[str, float]:
        """Convert a `rate` to a `scale`. Beside a `scale` it is left in, and so is refused as one key too many."""
        converted = dict(values)
        if "rate" in values and "scale" not in values:
            converted["scale"] = 1 / converted.pop("rate")
        return converted

    @classmethod
    def describe_keys(cls) -> str:
        return "shape and scale (or rate)"


class InverseGamma(Family):
    """A density proportional to x^(−shape − 1) exp(−scale / x): that of 1 / x, where x is a gamma with that rate."""

    name = "inverse-gamma"
    keys = ("shape", "scale")
    default_bounds = (0.0, np.inf)
    is_positive = True
    is_logarithmic = True
    sampling_scale = "log"

    def distribution(self) -> Any:
        shape, scale = self.shape
        return scipy.stats.invgamma(shape, scale=scale)

    def log_kernel(self, x: Array) -> Any:
        shape, scale = self.shape
        return -(shape + 1) * np.log(x) - scale / x


_BOUNDED = (Uniform, LogUniform, Triangular, Beta)
_UNBOUNDED = (Normal, StudentT)
_POSITIVE = (LogNormal, HalfNormal, HalfCauchy, Exponential, Gamma, InverseGamma)
FAMILIES: dict[str, type[Family]] = {family.name: family for family in (*_BOUNDED, *_UNBOUNDED, *_POSITIVE)}
