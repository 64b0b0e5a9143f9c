"""A result whose one coordinate repeats or goes back, so that it has several values for one measurement."""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.outputs import RunFailure, differing_repeats

# A restarted solver's values count as the same as before within this share of their range.
_SAME_VALUE = 1e-3


class TangledCurve(RunFailure):
    """A curve has several values at one coordinate. The message says what it does at the row with this index."""

    def __init__(self, message: str, row: int, other_row: int | None = None) -> None:
        super().__init__(message)
        self.row = row
        self.other_row = other_row
        """An earlier row with the same coordinate, if the trouble is a repeat."""


def rows_of_one_curve(
    x: Array, name: str, curves: Mapping[str, Array], wanted: Array | None, keep: str | None
) -> Array:
    """Return the indices of the rows that count, or raise `TangledCurve` if that is unclear and matters.

    With `keep` as "last", later rows replace those that they repeat, as after a restart; with "first", earlier rows
    stand. Without it, a restart must repeat the same values, and a jump must not lie at a `wanted` coordinate.
    """
    steps = np.diff(x)
    direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    rising = direction * x
    if keep == "first":
        return np.flatnonzero(rising > np.maximum.accumulate(np.append(-np.inf, rising[:-1])))

    least_to_come = np.minimum.accumulate(np.append(rising[1:], np.inf)[::-1])[::-1]
    last_rows = np.flatnonzero(rising < least_to_come)
    if keep == "last":
        return last_rows

    is_ordered = not (direction * steps < 0).any()
    if is_ordered:
        _require_harmless_repeats(x, name, curves, wanted)
        return np.arange(len(x))

    for curve in curves.values():
        remaining = np.interp(rising, rising[last_rows], curve[last_rows], left=np.nan, right=np.nan)
        if not (np.abs(remaining - curve) <= _SAME_VALUE * np.ptp(curve)).all():
            raise _going_back(x, name)
    return last_rows


def _require_harmless_repeats(x: Array, name: str, curves: Mapping[str, Array], wanted: Array | None) -> None:
    """Raise `TangledCurve` if most coordinates repeat with different values, or a wanted one does."""
    rows = differing_repeats(x, curves.values())
    is_systematic = 2 * len(np.unique(x[rows])) > len(np.unique(x))
    if not is_systematic:
        rows = rows[np.isin(x[rows], [] if wanted is None else wanted)]
    if rows.size:
        row = int(rows[0])
        raise TangledCurve(f"{name} = {x[row]:g} repeats with different values", row, other_row=row - 1)


def _going_back(x: Array, name: str) -> TangledCurve:
    """Return the failure for the first row at which the coordinate reverses."""
    signs = np.sign(np.diff(x))
    moving = np.flatnonzero(signs)
    row = int(moving[signs[moving] != signs[moving[0]]][0]) + 1
    same_coordinate = np.flatnonzero(x[:row] == x[row])
    other_row = int(same_coordinate[0]) if same_coordinate.size else None
    return TangledCurve(f"{name} goes back from {x[row - 1]:g} to {x[row]:g}", row, other_row)
