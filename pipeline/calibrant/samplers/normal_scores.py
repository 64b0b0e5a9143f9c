"""Coordinates in which each axis of a posterior is about normal, however skewed or bounded it is."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array

_KNOTS = np.linspace(-2.8, 2.8, 9)
_STEP = float(_KNOTS[1] - _KNOTS[0])


@dataclass(frozen=True)
class NormalScores:
    """Each axis as a rising function of its score, whose slope is log-linear between knots and constant beyond."""

    values: Array
    """At the knots: (knots, axes)."""
    log_slopes: Array

    @classmethod
    def fit(cls, points: Array) -> "NormalScores | None":
        """None if an axis has too few distinct values."""
        edges = np.quantile(points, special.ndtr(np.append(_KNOTS - _STEP / 2, _KNOTS[-1] + _STEP / 2)), axis=0)
        if not (np.diff(edges, axis=0) > 0).all():
            return None
        log_slopes = np.log(np.diff(edges, axis=0) / _STEP)
        rises = np.exp(log_slopes[:-1]) * _STEP * special.exprel(np.diff(log_slopes, axis=0))
        values = np.vstack([np.zeros(points.shape[1]), np.cumsum(rises, axis=0)])
        # Stretched to pass through two of the true quantiles, where a bound makes a small error matter.
        low, high = np.quantile(points, special.ndtr(_KNOTS[[1, -2]]), axis=0)
        stretch = (high - low) / (values[-2] - values[1])
        return cls(low + stretch * (values - values[1]), log_slopes + np.log(stretch))

    def points(self, scores: Array) -> tuple[Array, Array]:
        """The points, and the logarithm of their derivative by the scores."""
        knot = np.clip(np.searchsorted(_KNOTS, scores) - 1, -1, len(_KNOTS) - 1)
        value, log_slope, bend = self._piece(knot)
        offset = scores - _KNOTS[np.maximum(knot, 0)]
        points = value + np.exp(log_slope) * offset * special.exprel(bend * offset)
        return points, np.sum(log_slope + bend * offset, axis=1)

    def scores(self, points: Array) -> Array:
        knot = np.sum(points[:, None, :] > self.values, axis=1) - 1
        value, log_slope, bend = self._piece(knot)
        straight = (points - value) / np.exp(log_slope)
        is_bent = np.abs(bend) > 1e-12
        offset = np.where(is_bent, np.log1p(bend * straight) / np.where(is_bent, bend, 1), straight)
        return np.asarray(_KNOTS[np.maximum(knot, 0)] + offset)

    def _piece(self, knot: Array) -> tuple[Array, Array, Array]:
        """The value and the log-slope at each knot, and the log-slope's rise from there. Knot −1 is below all."""
        axes, start = np.arange(knot.shape[1]), np.maximum(knot, 0)
        log_slope = self.log_slopes[start, axes]
        bend = (self.log_slopes[np.minimum(knot + 1, len(_KNOTS) - 1), axes] - log_slope) / _STEP
        return self.values[start, axes], log_slope, bend
