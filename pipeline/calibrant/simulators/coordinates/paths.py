"""Loops, such as of loading and unloading, which are compared along their path.

A path consists of *legs*, in each of which the coordinate goes one way. A measured point is compared with the
simulator's value on the same leg.
"""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.outputs import RunFailure, require_reach

REVERSAL_SHARE = 0.02
"""A new leg begins once the coordinate has gone back by this share of its range. Less is a sensor's jitter."""


def turning_points(x: Array, reversal: float) -> list[int]:
    """Return the indices at which the legs of a path begin and end: its first point, each turn, and its last."""
    ends = [0]
    direction = 0.0
    extreme = 0
    values = x.tolist()
    for index, value in enumerate(values):
        if direction == 0:
            if abs(value - values[0]) > reversal:
                direction = np.sign(value - values[0])
                extreme = index
        elif direction * (value - values[extreme]) > 0:
            extreme = index
        elif direction * (values[extreme] - value) > reversal:
            ends.append(extreme)
            direction = -direction
            extreme = index
    return [*ends, len(x) - 1]


def places_on_path(x: Array, reversal: float) -> Array:
    """Return each point's leg, direction and coordinate, as rows. A turning point belongs to the leg that it ends."""
    ends = turning_points(x, reversal)
    legs = np.searchsorted(ends[1:], np.arange(len(x)))
    directions = np.where(np.diff(x[ends]) < 0, -1.0, 1.0)
    return np.column_stack([legs, directions[legs], x])


def along_path(
    coordinates: Mapping[str, Array], curves: Mapping[str, Array], places: Array, reversal: float
) -> dict[str, Array]:
    """Return a simulator's curves at some places (rows of leg, direction and coordinate). Raises `RunFailure`."""
    ((name, x),) = coordinates.items()
    for output, curve in curves.items():
        if x.ndim != 1 or curve.shape != x.shape:
            raise RunFailure(f"wrong shape: '{output}' has {curve.size} values for {x.size} of '{name}'")

    ends = turning_points(x, reversal)
    at_places = {output: np.empty(len(places)) for output in curves}
    for leg in np.unique(places[:, 0]).astype(int).tolist():
        is_on_leg = places[:, 0] == leg
        _, direction, _ = places[is_on_leg][0]
        if leg + 1 >= len(ends):
            raise RunFailure(f"its path of '{name}' ends after {len(ends) - 1} legs, but leg {leg + 1} is wanted")
        if direction * (x[ends[leg + 1]] - x[ends[leg]]) < 0:
            raise RunFailure(f"its path of '{name}' goes the other way than the measured one on leg {leg + 1}")

        rows = np.arange(ends[leg], ends[leg + 1] + 1)
        rows = rows[np.argsort(direction * x[rows], kind="stable")]
        wanted = places[is_on_leg, 2]
        require_reach(np.sort(x[rows]), wanted, f"{name} (leg {leg + 1})")
        for output, curve in curves.items():
            at_places[output][is_on_leg] = np.interp(direction * wanted, direction * x[rows], curve[rows])
    return at_places
