"""The true values of a numerical experiment with specimens, which are drawn from their populations."""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.hashing import generator
from calibrant.model.priors.specimens import Specimens

_MOST_TRIES = 1000


def with_drawn_specimens(specimens: Specimens, chosen: Mapping[str, float], seed: int) -> Array:
    """Return a row with the `chosen` values by name. Specimens without one are drawn, to six digits.

    Raises `InputError` if no draws meet the constraints.
    """
    values = np.array([chosen.get(name, np.nan) for name in specimens.names])
    is_drawn = np.isnan(values)
    is_wanted = is_drawn
    rng = generator(seed, "synthetic", "specimens")
    for _ in range(_MOST_TRIES):
        for joint in specimens.joint_populations:
            for name, drawn in joint.draw(values[None], len(joint.members[0].labels), rng).items():
                columns = specimens.columns[name]
                rounded = [float(f"{value:.6g}") for value in drawn[0]]
                values[columns] = np.where(is_wanted[columns], rounded, values[columns])

        is_allowed = specimens.prior.allows(specimens.of_experiments(values))
        if is_allowed.all():
            return values
        is_wanted = is_drawn & np.isin(np.arange(values.size), specimens.columns_of_experiments[~is_allowed])
    raise InputError("with these values, some specimens always break the constraints. Choose others.")
