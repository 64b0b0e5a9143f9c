"""Any of scipy's continuous distributions as a prior, like `{ prior = "scipy.weibull_min", arguments = [2, 0, 5] }`.

The families in `families.py` are quicker, and know on which scale to sample. This serves for all the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # It imports `scipy.stats`, which is slow to load, only when that is first used.

from calibrant.arrays import Array
from calibrant.model.priors.families import Family

SCIPY_PREFIX = "scipy."


@dataclass(frozen=True)
class ScipyFamily(Family):
    """A distribution of `scipy.stats`, whose `shape` holds its positional arguments."""

    kind: str
    """Its name in `scipy.stats`, after `SCIPY_PREFIX`."""

    def distribution(self) -> Any:
        return frozen_distribution(self.kind, self.shape)

    def log_kernel(self, x: Array) -> Any:
        return self.frozen.logpdf(x)


class PositiveScipyFamily(ScipyFamily):
    """One that reaches from 0 to infinity. Like a gamma's, its density may have a pole at 0."""

    is_positive = True
    sampling_scale = "log"


def scipy_family(kind: str, arguments: tuple[float, ...], lower: float, upper: float) -> Family:
    """Return the distribution of this kind, as a family that is sampled on a scale which suits it."""
    is_positive = tuple(frozen_distribution(kind, arguments).support()) == (0, np.inf)
    family = PositiveScipyFamily if is_positive else ScipyFamily
    return family(arguments, lower, upper, kind)


def frozen_distribution(kind: str, arguments: Sequence[float]) -> Any:
    """Return scipy's distribution with these arguments. Raises ValueError, with a message for the user, if none."""
    family = getattr(scipy.stats, kind.removeprefix(SCIPY_PREFIX), None)
    if isinstance(family, scipy.stats.rv_discrete):
        raise ValueError(
            f"'{kind}' is discrete. Give a continuous prior, such as `lower` and `upper`, with `integer = true`"
        )
    if not isinstance(family, scipy.stats.rv_continuous):
        raise ValueError(f"'{kind}' is none of the continuous distributions of scipy.stats. Correct its name")

    names = [*(family.shapes.split(", ") if family.shapes else []), "loc", "scale"]
    if not family.numargs <= len(arguments) <= len(names):
        raise ValueError(f"{kind} takes arguments = [{', '.join(names)}], of which the last two are optional")
    frozen = family(*arguments)
    if np.isnan(frozen.support()).any():
        raise ValueError(f"scipy refuses these values of {', '.join(names)} for {kind}. Correct them")
    return frozen
