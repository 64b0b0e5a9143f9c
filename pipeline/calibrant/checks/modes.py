"""Telling a posterior's separate modes apart, since its mean and sd then describe none of them."""

import numpy as np

from calibrant.arrays import Array

_LEAST_SHARE, _STRAYS, _GAP = 0.03, 0.005, 0.8


def separate(points: Array) -> list[Array]:
    """Each mode's rows of the draws, the largest first. Two are separate where an axis has a nearly empty gap."""
    least = int(_LEAST_SHARE * len(points)) + 1

    def split(rows: Array) -> list[Array]:
        strays = int(_STRAYS * len(rows)) + 1
        for column in points[rows].T if len(rows) > 2 * least + strays else ():
            inner = np.sort(column)[least:-least]
            gaps = inner[strays:] - inner[:-strays]
            if gaps.max() > _GAP * column.std():
                is_below = column < inner[gaps.argmax()] + gaps.max() / 2
                return split(rows[is_below]) + split(rows[~is_below])
        return [rows]

    return sorted(split(np.arange(len(points))), key=len, reverse=True)
