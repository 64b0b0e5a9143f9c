"""The warning `at-bound`: a posterior that presses against a bound of its prior."""

from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.priors.space import Space


def at_bound(space: Space, values: Array, names: Sequence[str]) -> str | None:
    """A sentence about posteriors that are far narrower than their priors, and highest at a bound."""
    pressed = []
    for index, axis in enumerate(space.axes):
        prior, draws = axis.prior, values[..., index]
        # Zero, and the ends of a beta, are where the quantity itself ends rather than the user's guess.
        bounds = [] if prior.kind == "beta" else [prior.upper] + [prior.lower] * (prior.lower != 0 or prior.is_flat)
        if axis.name in names and axis.coordinate(draws).std() < 0.35:
            pressed += [
                f"{axis.name} = {bound:g}" for bound in bounds if np.isfinite(bound) and _presses(draws - bound)
            ]
    message = (
        f"The posterior presses against the bound {' and '.join(pressed)}, so the prior and not the measurements "
        "decides it there, and the other intervals may be off too. Unless that bound is physical, widen it."
    )
    return message if pressed else None


def _presses(offsets: Array) -> bool:
    """The mean is within 1.5 sds of the bound; and not just because of a second mode, with no draw at the bound."""
    nearest, quarter = np.quantile(distances := np.abs(offsets), [0.05, 0.25])
    return bool(distances.mean() < 1.5 * distances.std() and nearest <= 0.6 * quarter)
