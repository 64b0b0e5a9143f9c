"""Reading a curve between the points that a solver has returned, with an estimate of the error.

Each interval has a polynomial in Newton's form, which takes its further points on whichever side the curve is
smoother. So it follows a smooth curve closely, and does not swing at a kink or a jump. After Harten, Engquist, Osher
and Chakravarthy, "Uniformly high order accurate essentially non-oscillatory schemes, III".
"""

from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array

_HIGHEST_DEGREE = 5


class Interpolated(NamedTuple):
    values: Array
    errors: Array
    """About how far each may be off: the size of its polynomial's last terms."""


def interpolated(where: Array, grid: Array, curve: Array) -> Interpolated:
    """Return a curve at the coordinates `where`, within its ascending `grid`. A point may repeat at a jump."""
    values = np.interp(where, grid, curve)
    errors = np.zeros(len(where))
    above = np.searchsorted(grid, where)
    is_between = (above > 0) & (above < len(grid))
    is_between[is_between] = grid[above[is_between]] != where[is_between]
    if is_between.any():
        with np.errstate(all="ignore"):
            bends, errors[is_between] = _bends(where[is_between], above[is_between] - 1, grid, curve)
        values[is_between] = _within_rise(values[is_between] + bends, above[is_between] - 1, curve)
    return Interpolated(values, errors)


def _bends(x: Array, left: Array, grid: Array, curve: Array) -> tuple[Array, Array]:
    """Return what the polynomials add to straight lines at `x`, which lie above the points `left`, and their errors.

    A polynomial ends where two terms in a row are least. They grow again once they follow rounding or scatter.
    """
    if len(grid) == 2:
        return np.zeros(len(x)), np.abs(np.diff(curve)) * (x - grid[0]) * (grid[1] - x) / np.diff(grid) ** 2
    terms = _terms(x, left, grid, curve)
    following = np.vstack([terms[1:], terms[-1:]])
    sizes = np.where(np.isnan(terms), np.inf, np.fmax(np.abs(terms), np.abs(following)))
    is_kept = np.arange(len(terms))[:, None] <= sizes.argmin(axis=0)
    return np.nansum(terms * is_kept, axis=0), np.nan_to_num(sizes.min(axis=0), posinf=0)


def _terms(x: Array, left: Array, grid: Array, curve: Array) -> Array:
    """Return the polynomials' terms (degrees, points) from the square on. One that would cross a jump is NaN."""
    differences = np.diff(curve) / np.diff(grid)
    product = (x - grid[left]) * (x - grid[left + 1])
    first = left
    terms = []
    for degree in range(2, min(_HIGHEST_DEGREE, len(grid) - 1) + 1):
        differences = np.diff(differences) / (grid[degree:] - grid[:-degree])
        padded = np.concatenate([[np.inf], np.where(np.isfinite(differences), differences, np.inf), [np.inf]])
        goes_left = np.abs(padded[first]) < np.abs(padded[first + 1])
        first = np.clip(first - goes_left, 0, len(grid) - degree - 1)
        terms.append(product * padded[first + 1])
        product = product * (x - grid[np.where(goes_left, first, first + degree)])
    return np.where(np.isfinite(terms), terms, np.nan)


def _within_rise(values: Array, left: Array, curve: Array) -> Array:
    """Return the values kept between their interval's ends, unless the curve turns at one of those."""
    rises = np.sign(np.diff(curve))
    turns = np.concatenate([[False], rises[:-1] * rises[1:] < 0, [False]])
    is_flat_top = (rises[left] == 0) & (
        rises[np.maximum(left - 1, 0)] * rises[np.minimum(left + 1, len(rises) - 1)] < 0
    )
    ends = np.sort([curve[left], curve[left + 1]], axis=0)
    return np.where(turns[left] | turns[left + 1] | is_flat_top, values, np.clip(values, *ends))
