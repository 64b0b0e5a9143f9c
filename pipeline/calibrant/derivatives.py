"""Jacobians by finite differences, for functions that are evaluated at many points at once."""

from collections.abc import Callable

import numpy as np

from calibrant.arrays import Array


def jacobian(
    function: Callable[[Array], Array],
    point: Array,
    steps: Array,
    bounds: Array | tuple[Array, Array],
    at_point: Array | float | None = None,
) -> Array:
    """Return a function's derivatives along the first coordinates of a point, with the shape (steps, outputs).

    `steps` holds a positive step for each of those coordinates. `function` is called once, with the shifted points as
    rows, and returns a row of outputs for each. It is never called outside the lower and upper `bounds`, provided
    that a step is short beside the distance between them.

    Given the function's value `at_point`, the differences are one-sided: forward, or backward where the upper bound
    is in the way. Otherwise they are central, which is more accurate and takes twice the evaluations.

    For several points at once, give `point` the shape (points, coordinates). Then the function maps
    (shifts, points, coordinates) to (shifts, points, outputs), and the result is (steps, points, outputs).
    """
    lower, upper = bounds
    count = steps.shape[-1]
    moved = point[..., :count]

    if at_point is None:
        ahead = np.clip(_shifted(point, steps), lower, upper)
        behind = np.clip(_shifted(point, -steps), lower, upper)
        outputs = function(np.concatenate([ahead, behind]))
        distances = np.stack([ahead[axis, ..., axis] - behind[axis, ..., axis] for axis in range(count)])
        return np.asarray((outputs[:count] - outputs[count:]) / distances[..., None])

    steps = np.where(moved + steps > upper[:count], -steps, steps)
    outputs = function(_shifted(point, steps))
    distances = np.moveaxis(steps, -1, 0)
    return np.asarray((outputs - at_point) / distances[..., None])


def _shifted(point: Array, steps: Array) -> Array:
    """Return a copy of the point for each step, in which that step's coordinate has been moved by it."""
    count = steps.shape[-1]
    shifted = np.repeat(point[None], count, axis=0)
    for axis in range(count):
        shifted[axis, ..., axis] += steps[..., axis]
    return shifted
