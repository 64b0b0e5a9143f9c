"""The warning `at-bound`: given when a posterior is far narrower than its prior, and highest at one of its bounds."""

from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Prior

# A posterior is judged only if its sd is below this share of its prior's. A wide one reaches the bounds in any case.
_NARROW = 0.35
# It presses on a bound that is within this many sds of its mean. A normal cut off at its peak has 1.32, and a flat
# distribution 1.73.
_PRESSING_SDS = 1.5
# The 5% quantile of the distances to the bound, over their 25% quantile, is about 0.2 where the draws reach the bound,
# and near 1 where they keep away. This lies halfway.
_REACHING_RATIO = 0.6


def at_bound(prior: Prior, values: Array, names: Sequence[str]) -> str | None:
    """Return the warning's message if the draws (…, axes) of any quantity in `names` press against a bound."""
    pressed = []
    for index, axis in enumerate(prior.axes):
        if axis.name not in names:
            continue
        draws = values[..., index]
        # An axis's coordinate is in sds of its prior.
        if axis.coordinate(draws).std() < _NARROW:
            for bound in _chosen_bounds(axis.prior):
                if _is_at_bound(draws, bound):
                    pressed.append(f"{axis.name} = {bound:g}")

    if not pressed:
        return None
    return (
        f"The posterior presses against the bound {' and '.join(pressed)}, so the prior and not the measurements "
        "decides it there, and the other intervals may be off too. Unless that bound is physical, widen it."
    )


def _chosen_bounds(prior: Marginal) -> list[float]:
    """Return the finite bounds of a prior that are the user's guess, the upper one first.

    The ends of a prior such as the beta, and a lower bound of zero on a prior that is not flat, are where the quantity
    itself ends.
    """
    if prior.sampling_scale == "logit":
        return []

    bounds = [prior.upper]
    if prior.lower != 0 or prior.is_flat:
        bounds.append(prior.lower)
    return [bound for bound in bounds if np.isfinite(bound)]


def _is_at_bound(draws: Array, bound: float) -> bool:
    """Return whether the draws' mean is near a bound, in sds, and the draws reach that bound.

    A second mode can make the sd so large that the first holds without any draw at the bound.
    """
    distances = np.abs(draws - bound)
    is_near = distances.mean() < _PRESSING_SDS * distances.std()

    nearest_twentieth, nearest_quarter = np.quantile(distances, [0.05, 0.25])
    reaches_bound = nearest_twentieth <= _REACHING_RATIO * nearest_quarter
    return bool(is_near and reaches_bound)
