"""Telling a posterior's separate modes apart, since its mean and sd then describe none of them.

This check has no code of its own. The summary lists the modes under `modes`, and the warning `not-identified` speaks of
them where they alone make the posterior as wide as the prior.
"""

import numpy as np

from calibrant.arrays import Array

# A mode holds over this share of all the draws. With less, the sparse draws of a heavy tail would pass for modes.
_LEAST_SHARE = 0.03
# Two modes are separated by a gap that is over this many sds wide, and holds no more than this share of their draws.
# A narrower or a fuller gap would also split a posterior that merely dips.
_GAP_SDS = 0.8
_STRAY_SHARE = 0.005


def separate_modes(points: Array) -> list[Array]:
    """Return the row numbers of each mode among the draws (draws, axes), the largest mode first.

    Two modes are separate where an axis has a nearly empty gap between them.
    """
    least_rows = int(_LEAST_SHARE * len(points)) + 1
    modes = _split(points, np.arange(len(points)), least_rows)
    return sorted(modes, key=len, reverse=True)


def _split(points: Array, rows: Array, least_rows: int) -> list[Array]:
    """Return the modes among some rows, by splitting them recursively at gaps with over `least_rows` on either side."""
    strays = int(_STRAY_SHARE * len(rows)) + 1
    if len(rows) <= 2 * least_rows + strays:
        return [rows]

    for column in points[rows].T:
        inner = np.sort(column)[least_rows:-least_rows]
        # The width of every stretch that holds only the few stray draws.
        gaps = inner[strays:] - inner[:-strays]
        if gaps.max() > _GAP_SDS * column.std():
            middle = inner[gaps.argmax()] + gaps.max() / 2
            is_below = column < middle
            return _split(points, rows[is_below], least_rows) + _split(points, rows[~is_below], least_rows)
    return [rows]
