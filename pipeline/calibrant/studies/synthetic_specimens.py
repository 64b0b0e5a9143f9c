"""The true values of a numerical experiment with specimens, which are drawn from their populations."""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.hashing import generator
from calibrant.model.priors.specimens import Specimens

_MOST_TRIES = 1000


def with_drawn_specimens(specimens: Specimens, chosen: Mapping[str, float], seed: int) -> Array:
    """Return a wide row with the `chosen` values by name. Specimens without one are drawn, to six digits.

    Raises `InputError` if no draws meet the constraints.
    """
    wide = np.array([[chosen.get(name, np.nan) for name in specimens.names]])
    is_drawn = np.isnan(wide[0])
    is_wanted = is_drawn.copy()
    rng = generator(seed, "synthetic", "specimens")
    for _ in range(_MOST_TRIES):
        for population in specimens.populations:
            columns = specimens.columns[population.name]
            drawn = population.draw((1, len(columns)), specimens.hyperparameters(wide), rng)[0]
            wide[0, columns] = np.where(
                is_wanted[columns], [float(f"{value:.6g}") for value in drawn], wide[0, columns]
            )

        is_allowed = specimens.prior.allows(specimens.of_experiments(wide[0]))
        if is_allowed.all():
            return np.asarray(wide[0])
        is_wanted = is_drawn & np.isin(np.arange(wide.size), specimens.columns_of_experiments[~is_allowed])
    raise InputError("with these values, some specimens always break the constraints. Choose others.")
