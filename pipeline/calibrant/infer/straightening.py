"""Coordinates in which a thin curved ridge is straight, so that a sampler can travel along it.

Some of the draws' principal axes lie *along* the ridge. On the others, which lie *across* it, a draw's place follows
mostly from those, and a polynomial in them is taken off. That is a triangular map which keeps volumes, as in Parno and
Marzouk, "Transport map accelerated Markov chain Monte Carlo". The ridge of a product is straighter in the logarithms,
so those are tried too.
"""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.model.priors.prior import Prior

# An axis lies across the ridge if the polynomial leaves less than this share of its sd.
_LEFT_ACROSS = 0.5
# The terms grow as the square of the axes along the ridge, and each needs so many draws.
_MOST_ALONG = 8
_DRAWS_PER_TERM = 6
# A ridge that gets less than this many times thinner is served as well by a mixture.
_LEAST_GAIN = 3.0
# Logarithms must make it this many times thinner again.
_GAIN_OF_LOGARITHMS = 1.3
_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Straightening:
    """A map between points and straightened coordinates, their *scores*. Both are (rows, axes)."""

    zeros: Array
    """For each axis that is taken by the logarithm of its value's size, the coordinate of the value 0; else NaN."""
    signs: Array
    """Those of the axes' values."""
    centre: Array
    root: Array
    """The principal axes as columns, each as long as its sd."""
    along: Array
    """The indices of those that lie along the ridge."""
    coefficients: Array
    """Of the polynomial that is taken off each: (terms, axes)."""
    log_volume: float
    """Of the ridge as these coordinates see it. The straighter they make it, the smaller that is."""

    @classmethod
    def fit(cls, points: Array, prior: Prior) -> "Straightening | None":
        """Fit the map to draws of a posterior with this prior. Returns None if they show no thin curved ridge."""
        points = np.unique(points, axis=0)
        has_logarithm = prior.keeps_sign & [axis.prior.sampling_scale == "linear" for axis in prior.axes]
        has_logarithm &= [not axis.is_noise for axis in prior.axes]
        zeros = np.where(has_logarithm, prior.points(np.zeros(len(prior.axes))), np.nan)

        plain = cls._fit(points, np.full(len(zeros), np.nan))
        if plain is None or not has_logarithm.any() or (points == zeros).any():
            return plain
        of_logarithms = cls._fit(points, zeros, least_gain=0.5)
        is_thinner = of_logarithms is not None and of_logarithms.log_volume < plain.log_volume - np.log(
            _GAIN_OF_LOGARITHMS
        )
        return of_logarithms if is_thinner else plain

    @classmethod
    def _fit(cls, points: Array, zeros: Array, least_gain: float = _LEAST_GAIN) -> "Straightening | None":
        signs = np.sign(points[0] - zeros)
        points = _logarithms(points, zeros, signs)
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
        log_volume = np.linalg.slogdet(root)[1] - log_gain + centre[~np.isnan(zeros)].sum()
        if log_gain < np.log(least_gain):
            return None
        return cls(zeros, signs, centre, root, np.array(along), coefficients, float(log_volume))

    def scores(self, points: Array) -> Array:
        """Return the scores of some points."""
        whitened = np.linalg.solve(self.root, (_logarithms(points, self.zeros, self.signs) - self.centre).T).T
        return np.asarray(whitened - _terms(whitened[:, self.along]) @ self.coefficients)

    def points(self, scores: Array) -> tuple[Array, Array]:
        """Return the points that have these scores, and for each row log det(∂ point / ∂ scores)."""
        whitened = scores + _terms(scores[:, self.along]) @ self.coefficients
        scaled = self.centre + whitened @ self.root.T
        is_logarithmic = ~np.isnan(self.zeros)
        log_jacobian = np.linalg.slogdet(self.root)[1] + scaled[:, is_logarithmic].sum(axis=1)
        sizes = np.exp(np.minimum(scaled, _LARGEST_EXPONENT))
        return np.where(is_logarithmic, self.zeros + self.signs * sizes, scaled), log_jacobian


def _logarithms(points: Array, zeros: Array, signs: Array) -> Array:
    """Return the points with the logarithm of the distance from its zero on each axis that has one."""
    return np.asarray(np.log(signs * (points - zeros), out=points.copy(), where=~np.isnan(zeros)))


def _terms(x: Array) -> Array:
    """Return a full quadratic's terms (rows, terms), then each axis's cube, and the first one's fourth power."""
    first, second = np.triu_indices(x.shape[1])
    return np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second], x * x * x, x[:, 0] ** 4])
