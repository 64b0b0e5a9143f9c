"""Designs that follow a joint prior, which may fill only a thin part of the box around it."""

from collections.abc import Callable

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.region import Region
from calibrant.learn.design.hypercube import farthest_first, maximin_hypercube
from calibrant.model.priors.prior import Prior

# The runs are chosen among so many draws each, and at least the second number. More would put them all in the tails.
_DRAWS_PER_RUN = 6
_FEWEST_DRAWS = 300
_MOST_TRIES = 50


def following_prior(
    prior: Prior,
    region: Region,
    count: int,
    existing: Array,
    feasible: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Array:
    """Return `count` points of a region's unit cube whose parameters are far-apart draws of the prior.

    They keep away from the `existing` points too. The controls form a Latin hypercube. `feasible` returns a mask of the
    parameters' points that it is given. Raises `ValueError` if it allows too few.
    """
    size = region.parameters
    wanted = max(_DRAWS_PER_RUN * count, _FEWEST_DRAWS)
    candidates = np.empty((0, size))
    for _ in range(_MOST_TRIES):
        drawn = region.to_unit(prior.values(prior.draw(wanted, rng))[:, :size])
        candidates = np.vstack([candidates, drawn[_is_in_cube(drawn) & feasible(drawn)]])
        if len(candidates) >= wanted:
            break
    if len(candidates) < count:
        raise ValueError("the constraints leave too little of the design's range")

    given = existing[_is_in_cube(existing[:, :size]), :size]
    points = np.vstack([given, candidates[:wanted]])
    parameters = points[farthest_first(points, count, given=len(given))]
    if len(region.names) == size:
        return np.asarray(parameters)
    return np.hstack([parameters, maximin_hypercube(count, existing[:, size:], rng)])


def _is_in_cube(points: Array) -> Array:
    return np.asarray(((points >= 0) & (points <= 1)).all(axis=1))
