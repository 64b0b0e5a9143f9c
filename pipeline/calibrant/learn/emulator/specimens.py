"""Where picks may go in a campaign with specimens: each experiment's controls, with its own specimens' values."""

from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.link import Link
from calibrant.model.priors.specimens import Specimens

# This share of the draws has new specimens in every experiment, so that those can be predicted too.
_NEW_SHARE = 0.1


def draws_for_specimens(specimens: Specimens, draws: Array, push: float, rng: np.random.Generator) -> Array:
    """Return wide draws that are pushed outwards where their priors allow it, and a few with new specimens."""
    pushed = draws + push * (draws - rng.permutation(draws))
    for axis in specimens.prior.axes:
        columns = specimens.columns.get(axis.name, [specimens.names.index(axis.name)])
        is_inside = (pushed[:, columns] > axis.prior.lower) & (pushed[:, columns] < axis.prior.upper)
        pushed[:, columns] = np.where(is_inside, pushed[:, columns], draws[:, columns])

    with_new = draws[: int(_NEW_SHARE * len(draws))].copy()
    for name, columns in specimens.columns.items():
        index = specimens.names.index(name)
        lowest, highest = specimens.prior.design_range(specimens.prior.axes[index])
        with_new[:, columns] = rng.choice(draws[:, index], with_new[:, columns].shape).clip(lowest, highest)
    return np.vstack([pushed, with_new])


def candidates_for_specimens(links: Sequence[Link], draws: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` points of the unit cube, each that of a random experiment at a random one of the wide draws."""
    chosen = draws[rng.integers(len(draws), size=count)]
    by_link = [link.inputs_at(chosen, rng.integers(len(link.sites), size=count)) for link in links]
    return np.asarray(np.array(by_link)[rng.integers(len(links), size=count), np.arange(count)])
