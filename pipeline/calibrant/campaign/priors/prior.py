"""The prior of one parameter."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import special

from calibrant.arrays import Array

Kind = Literal["uniform", "loguniform", "normal", "lognormal", "halfnormal", "beta", "gamma"]

KEYS = ("lower", "upper", "mu", "sigma", "alpha", "beta", "shape", "scale", "rate")
_NEEDS: dict[Kind, tuple[str, ...]] = {
    "uniform": ("lower", "upper"),
    "loguniform": ("lower", "upper"),
    "normal": ("mu", "sigma"),
    "lognormal": ("mu", "sigma"),
    "halfnormal": ("sigma",),
    "beta": ("alpha", "beta"),
    "gamma": ("shape", "scale"),
}

# The design leaves out this much of each tail of a prior that has tails.
_TAIL = 0.001


@dataclass(frozen=True)
class Prior:
    """A distribution on [lower, upper]. Bounds stretch a beta and truncate the others."""

    kind: Kind
    shape: tuple[float, ...]
    lower: float
    upper: float

    @classmethod
    def create(cls, kind: Kind, **keys: float) -> "Prior":
        """Raises ValueError, with the mend, unless `keys` describe a proper prior of this kind."""
        if kind == "gamma" and "rate" in keys and "scale" not in keys:
            keys["scale"] = 1 / keys.pop("rate")
        needs = _NEEDS[kind]
        takes = f"a {kind} prior takes {' and '.join(needs)}" + (" (or rate)" if kind == "gamma" else "")
        if extra := sorted(keys.keys() - {*needs, "lower", "upper"}):
            raise ValueError(f"{takes}, not {extra[0]}. Remove it, or name another `prior`")
        if missing := [key for key in needs if key not in keys]:
            raise ValueError(f"{takes}. Add {' and '.join(missing)}")
        lower = keys.get("lower", -np.inf if kind in ("uniform", "normal") else 0.0)
        upper = keys.get("upper", 1.0 if kind == "beta" else np.inf)
        if lower >= upper:
            raise ValueError(f"lower ({lower:g}) must be below upper ({upper:g})")
        if kind == "loguniform" and lower <= 0:
            raise ValueError("a loguniform prior needs lower above 0")
        if kind in ("lognormal", "halfnormal", "gamma") and lower < 0:
            raise ValueError(f"a {kind} prior has no negative values. Remove lower, or raise it to 0")
        prior = cls(kind, tuple(float(keys[key]) for key in needs), float(lower), float(upper))
        with np.errstate(all="ignore"):
            usable = prior._mass[1] > 1e-9 and np.isfinite(prior.design_range()).all()
        if not usable:
            hint = " (mu and sigma are those of the logarithm)" if kind == "lognormal" else ""
            raise ValueError(f"this prior has no weight at usable values. Check its keys and bounds{hint}")
        return prior

    def __str__(self) -> str:
        text = f"{self.kind}({', '.join(f'{value:g}' for value in self.shape)})"
        return text if self.is_flat else f"{text} on [{self.lower:g}, {self.upper:g}]"

    @property
    def is_flat(self) -> bool:
        return self.kind in ("uniform", "loguniform")

    @property
    def is_logarithmic(self) -> bool:
        return self.kind in ("loguniform", "lognormal")

    def quantile(self, level: Array) -> Array:
        below, inside = self._mass
        return np.asarray(np.clip(self._untruncated().ppf(below + level * inside), self.lower, self.upper))

    def log_density(self, value: Array) -> Array:
        inside = (value >= self.lower) & (value <= self.upper)
        with np.errstate(all="ignore"):
            density = self._log_kernel(value) + self._log_constant
        return np.where(inside & np.isfinite(density), density, -np.inf)

    def design_range(self) -> tuple[float, float]:
        """Where simulator runs are placed: all of a flat prior, or the central 99.8% of another."""
        if self.is_flat:
            return self.lower, self.upper
        low, high = self.quantile(np.array([_TAIL, 1 - _TAIL]))
        return float(low), float(high)

    def _log_kernel(self, x: Array) -> Any:
        """The log-density up to a constant. scipy's takes longer than an emulator's whole likelihood."""
        match self.kind, self.shape:
            case "loguniform", _:
                return -np.log(x)
            case "normal", (mu, sigma):
                return -0.5 * ((x - mu) / sigma) ** 2
            case "lognormal", (mu, sigma):
                return -0.5 * ((np.log(x) - mu) / sigma) ** 2 - np.log(x)
            case "halfnormal", (sigma,):
                return -0.5 * (x / sigma) ** 2
            case "beta", (alpha, beta):
                return special.xlogy(alpha - 1, x - self.lower) + special.xlogy(beta - 1, self.upper - x)
            case "gamma", (shape, scale):
                return special.xlogy(shape - 1, x) - x / scale
        return np.zeros_like(x)

    @cached_property
    def _log_constant(self) -> float:
        median = self.quantile(np.array(0.5))
        return float(self._untruncated().logpdf(median) - np.log(self._mass[1]) - self._log_kernel(median))

    @cached_property
    def _mass(self) -> tuple[float, float]:
        """The untruncated probability below the bounds, and between them."""
        low, high = self._untruncated().cdf([self.lower, self.upper])
        return float(low), float(high - low)

    def _untruncated(self) -> Any:
        from scipy import stats

        first, last = self.shape[0], self.shape[-1]
        match self.kind:
            case "uniform":
                return stats.uniform(first, last - first)
            case "loguniform":
                return stats.loguniform(first, last)
            case "normal":
                return stats.norm(first, last)
            case "lognormal":
                return stats.lognorm(last, scale=np.exp(first))
            case "halfnormal":
                return stats.halfnorm(scale=first)
            case "beta":
                return stats.beta(first, last, self.lower, self.upper - self.lower)
            case "gamma":
                return stats.gamma(first, scale=last)
