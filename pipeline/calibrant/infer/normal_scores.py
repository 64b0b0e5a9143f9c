"""Coordinates in which each axis of a posterior is about normal, however skewed or bounded it is.

A point's *normal score* on an axis is the standard normal quantile at its rank among the posterior's draws. The map
here is a smooth stand-in for that, with an exact inverse and derivative, so that chains can move in the scores.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from calibrant.arrays import Array

# The scores at which the map is fitted. More knots, or wider ones, would each rest on fewer draws.
_KNOTS = np.linspace(-2.8, 2.8, 9)
_SPACING = float(_KNOTS[1] - _KNOTS[0])


class _Pieces(NamedTuple):
    """The piece of the map that holds for each row and axis. Every field has the shape (rows, axes).

    At an offset t from the piece's `score`, the slope is exp(log_slope + bend × t), and so the point is
    value + exp(log_slope) × (exp(bend × t) − 1) / bend.
    """

    score: Array
    value: Array
    log_slope: Array
    bend: Array


@dataclass(frozen=True)
class NormalScores:
    """Each axis as a rising function of its score, whose slope is log-linear between knots and constant beyond.

    Stages hash it by its fields' names.
    """

    values: Array
    """The function at the knots: (knots, axes)."""
    log_slopes: Array
    """The logarithm of its slope there: (knots, axes)."""

    @classmethod
    def fit(cls, points: Array) -> "NormalScores | None":
        """Fit the map to draws (draws, axes). Returns None if an axis has too few distinct values."""
        # The slope at a knot comes from the draws' quantiles half a spacing to either side.
        edge_scores = np.append(_KNOTS - _SPACING / 2, _KNOTS[-1] + _SPACING / 2)
        edges = np.quantile(points, special.ndtr(edge_scores), axis=0)
        widths = np.diff(edges, axis=0)
        if not (widths > 0).all():
            return None
        log_slopes = np.log(widths / _SPACING)

        # The slope's integral from each knot to the next, where exprel(t) = (exp(t) − 1) / t.
        rises = np.exp(log_slopes[:-1]) * _SPACING * special.exprel(np.diff(log_slopes, axis=0))
        values = np.vstack([np.zeros(points.shape[1]), np.cumsum(rises, axis=0)])

        # Stretched to pass through two of the true quantiles, where a bound makes a small error matter.
        low, high = np.quantile(points, special.ndtr(_KNOTS[[1, -2]]), axis=0)
        stretch = (high - low) / (values[-2] - values[1])
        return cls(low + stretch * (values - values[1]), log_slopes + np.log(stretch))

    def points(self, scores: Array) -> tuple[Array, Array]:
        """Return the points that have these scores (rows, axes), and for each row log det(∂ point / ∂ scores)."""
        knot_below = np.clip(np.searchsorted(_KNOTS, scores) - 1, -1, len(_KNOTS) - 1)
        piece = self._pieces(knot_below)

        offset = scores - piece.score
        log_slope_change = piece.bend * offset
        points = piece.value + np.exp(piece.log_slope) * offset * special.exprel(log_slope_change)
        log_jacobian = np.sum(piece.log_slope + log_slope_change, axis=1)
        return points, log_jacobian

    def scores(self, points: Array) -> Array:
        """Return the scores of points (rows, axes): the inverse of `points`."""
        knot_below = np.sum(points[:, None, :] > self.values, axis=1) - 1
        piece = self._pieces(knot_below)

        straight_offset = (points - piece.value) / np.exp(piece.log_slope)
        is_bent = np.abs(piece.bend) > 1e-12
        bent_offset = np.log1p(piece.bend * straight_offset) / np.where(is_bent, piece.bend, 1)
        offset = np.where(is_bent, bent_offset, straight_offset)
        return np.asarray(piece.score + offset)

    def _pieces(self, knot_below: Array) -> _Pieces:
        """Return the pieces that lie above these knots, given by index (rows, axes). Index −1 is below all knots.

        The two outer pieces start and end at the same knot, which makes them straight.
        """
        axes = np.arange(knot_below.shape[1])
        start = np.maximum(knot_below, 0)
        end = np.minimum(knot_below + 1, len(_KNOTS) - 1)

        log_slope = self.log_slopes[start, axes]
        bend = (self.log_slopes[end, axes] - log_slope) / _SPACING
        return _Pieces(_KNOTS[start], self.values[start, axes], log_slope, bend)
