"""From scipy's distributions to the keys of a prior."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from calibrant.model.priors.scipy_families import SCIPY_PREFIX

Keys = dict[str, Any]

# By scipy's names, the families that are also ours. Each function takes scipy's shapes, then `loc` and `scale`.
_ANYWHERE: dict[str, Callable[..., Keys]] = {
    "uniform": lambda loc, scale: {"prior": "uniform", "lower": loc, "upper": loc + scale},
    "norm": lambda loc, scale: {"prior": "normal", "mu": loc, "sigma": scale},
    "t": lambda dof, loc, scale: {"prior": "student-t", "mu": loc, "sigma": scale, "dof": dof},
    "truncnorm": lambda a, b, loc, scale: (
        {"prior": "normal", "mu": loc, "sigma": scale} | _bounds(loc + a * scale, loc + b * scale)
    ),
    "triang": lambda c, loc, scale: {"prior": "triangular", "mode": loc + c * scale} | _bounds(loc, loc + scale),
    "beta": lambda a, b, loc, scale: {"prior": "beta", "alpha": a, "beta": b} | _bounds(loc, loc + scale),
}
# These are ours only if `loc` is 0, and take no `loc`.
_FROM_ZERO: dict[str, Callable[..., Keys]] = {
    "loguniform": lambda a, b, scale: {"prior": "loguniform", "lower": a * scale, "upper": b * scale},
    "reciprocal": lambda a, b, scale: {"prior": "loguniform", "lower": a * scale, "upper": b * scale},
    "lognorm": lambda s, scale: {"prior": "lognormal", "mu": math.log(scale), "sigma": s},
    "halfnorm": lambda scale: {"prior": "halfnormal", "sigma": scale},
    "halfcauchy": lambda scale: {"prior": "halfcauchy", "scale": scale},
    "expon": lambda scale: {"prior": "exponential", "scale": scale},
    "gamma": lambda a, scale: {"prior": "gamma", "shape": a, "scale": scale},
    "invgamma": lambda a, scale: {"prior": "inverse-gamma", "shape": a, "scale": scale},
}

_OTHER_WAYS = 'Give one like scipy.stats.norm(0, 1), or draws of it as {"samples": draws}'


def is_distribution(value: Any) -> bool:
    """Say whether a value is one of scipy's distributions, of any kind, or of a class that is derived from one."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


def prior_keys(distribution: Any) -> Keys:
    """Return the keys of the same prior in a campaign file. Raises ValueError, with a message for the user, if none."""
    stats = scipy.stats
    if isinstance(distribution, stats.Normal):
        distribution = stats.norm(distribution.mu, distribution.sigma)
    elif isinstance(distribution, stats.Uniform):
        distribution = stats.uniform(distribution.a, distribution.b - distribution.a)

    family = getattr(distribution, "dist", distribution)
    if isinstance(family, stats.rv_discrete):
        raise ValueError("a prior must be continuous. Give such a one, and round the value inside the simulator")
    if type(distribution).__module__.endswith("_multivariate"):
        raise ValueError("a prior is of one parameter. Give each its own, and tie them by `correlations`")
    is_standard = type(getattr(stats, str(getattr(family, "name", "")), None)) is type(family)
    if not isinstance(family, stats.rv_continuous) or not is_standard:
        raise ValueError(f"this kind of distribution is not understood. {_OTHER_WAYS}")
    if family is distribution:
        raise ValueError(f"the distribution has no arguments. Call it, like scipy.stats.{family.name}(…)")

    *shapes, loc, scale = _arguments(distribution)
    if family.name in _ANYWHERE:
        return _ANYWHERE[family.name](*shapes, loc, scale)
    if family.name in _FROM_ZERO and loc == 0:
        return _FROM_ZERO[family.name](*shapes, scale)
    return {"prior": SCIPY_PREFIX + family.name, "arguments": [*shapes, loc, scale]}


def _arguments(frozen: Any) -> list[float]:
    """Return a frozen distribution's shapes, `loc` and `scale`, whether they were given by place or by name."""
    names = [*(frozen.dist.shapes.split(", ") if frozen.dist.shapes else []), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    if any(np.ndim(value) for value in given.values()):
        raise ValueError("a prior is of one parameter, so its arguments are single numbers. Give each its own")
    if any(np.asarray(value).dtype.kind not in "fiu" for value in given.values()):
        raise ValueError("the distribution's arguments must be numbers. Correct them")
    if np.isnan(frozen.support()).any():
        raise ValueError(f"scipy refuses these values of {', '.join(names)}. Correct them")
    return [float(given[name]) for name in names]


def _bounds(lower: float, upper: float) -> Keys:
    """Return the keys of those bounds that are finite."""
    return {key: bound for key, bound in (("lower", lower), ("upper", upper)) if math.isfinite(bound)}
