"""Coordinates in which a thin curved ridge is straight, so that a sampler can travel along it.

Some of the draws' principal axes lie *along* the ridge. On the others, which lie *across* it, a draw's place follows
mostly from those, and a polynomial in them is taken off. That is a triangular map which keeps volumes, as in Parno and
Marzouk, "Transport map accelerated Markov chain Monte Carlo".
"""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array

# An axis lies across the ridge if the polynomial leaves less than this share of its sd.
_LEFT_ACROSS = 0.5
# The terms grow as the square of the axes along the ridge, and each needs so many draws.
_MOST_ALONG = 8
_DRAWS_PER_TERM = 6
# A ridge that gets less than this many times thinner is served as well by a mixture.
_LEAST_GAIN = 3.0


@dataclass(frozen=True)
class Straightening:
    """A map between points and straightened coordinates, their *scores*. Both are (rows, axes)."""

    centre: Array
    root: Array
    """The principal axes as columns, each as long as its sd."""
    along: Array
    """The indices of those that lie along the ridge."""
    coefficients: Array
    """Of the polynomial that is taken off each: (terms, axes)."""

    @classmethod
    def fit(cls, points: Array) -> "Straightening | None":
        """Fit the map to draws. Returns None if they show no thin curved ridge."""
        points = np.unique(points, axis=0)
        centre = points.mean(axis=0)
        sds = points.std(axis=0)
        if len(points) < 4 * _DRAWS_PER_TERM * len(centre) or not sds.all():
            return None
        left, singular_values, right = np.linalg.svd((points - centre) / sds, full_matrices=False)
        if singular_values[-1] < 1e-12 * singular_values[0]:
            return None
        whitened = left * np.sqrt(len(points))
        root = sds[:, None] * right.T * singular_values / np.sqrt(len(points))

        along = [0]
        across = []
        for axis in range(1, len(centre)):
            terms = _terms(whitened[:, along])
            left_over = whitened[:, axis] - terms @ np.linalg.lstsq(terms, whitened[:, axis], rcond=None)[0]
            has_room = len(points) >= _DRAWS_PER_TERM * _terms(whitened[:1, [*along, axis]]).size
            if left_over.std() < _LEFT_ACROSS or len(along) == _MOST_ALONG or not has_room:
                across.append(axis)
            else:
                along.append(axis)

        terms = _terms(whitened[:, along])
        coefficients = np.zeros((terms.shape[1], len(centre)))
        coefficients[:, across] = np.linalg.lstsq(terms, whitened[:, across], rcond=None)[0]
        scores = whitened - terms @ coefficients
        # Any terms take something off, by chance.
        by_chance = len(across) * terms.shape[1] / len(points)
        log_gain = -(np.linalg.slogdet(scores.T @ scores / len(points))[1] + by_chance) / 2
        return cls(centre, root, np.array(along), coefficients) if log_gain > np.log(_LEAST_GAIN) else None

    def scores(self, points: Array) -> Array:
        """Return the scores of some points."""
        whitened = np.linalg.solve(self.root, (points - self.centre).T).T
        return np.asarray(whitened - _terms(whitened[:, self.along]) @ self.coefficients)

    def points(self, scores: Array) -> tuple[Array, Array]:
        """Return the points that have these scores, and for each row log det(∂ point / ∂ scores)."""
        whitened = scores + _terms(scores[:, self.along]) @ self.coefficients
        log_jacobian = np.full(len(scores), np.linalg.slogdet(self.root)[1])
        return self.centre + whitened @ self.root.T, log_jacobian


def _terms(x: Array) -> Array:
    """Return a full quadratic's terms (rows, terms), then each axis's cube, and the first one's fourth power."""
    first, second = np.triu_indices(x.shape[1])
    return np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second], x * x * x, x[:, 0] ** 4])
