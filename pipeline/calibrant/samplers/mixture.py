"""A mixture of Student-t distributions fitted to draws: the source of every proposal's shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from calibrant.arrays import Array

# Tails heavier than the target's keep independent proposals from stranding a chain.
_FREEDOM = 6.0
_SIZES = (2, 4, 8, 16)
_ITERATIONS = 8


@dataclass(frozen=True)
class Mixture:
    weights: Array
    centres: Array
    factors: Array
    """Each component's lower Cholesky factor."""

    @classmethod
    def combined(cls, mixtures: Sequence["Mixture"], shares: Sequence[float]) -> "Mixture":
        weights = np.concatenate([one.weights * share for one, share in zip(mixtures, shares, strict=True)])
        centres, factors = [one.centres for one in mixtures], [one.factors for one in mixtures]
        return cls(weights / weights.sum(), np.concatenate(centres), np.concatenate(factors))

    @classmethod
    def fit(cls, points: Array, rng: np.random.Generator, most: int = 1500, worth: float = np.inf) -> "Mixture":
        """Gaussian EM, with as many components as the Bayesian information criterion allows.

        It uses at `most` so many points, which are `worth` at most so many independent ones.
        """
        if len(points) > most:
            points = points[rng.choice(len(points), most, replace=False)]
        points, counts = np.unique(points, axis=0, return_counts=True)
        size, dimensions = points.shape
        weights = counts * min(counts.sum() / (counts @ counts), worth / counts.sum())
        if size < dimensions + 2:
            spread = np.maximum(points.std(axis=0), 1e-3)
            return cls(np.ones(1), points.mean(axis=0)[None], np.diag(spread)[None])
        best = _maximise(points, weights[None])
        best_score = best._score(points, weights)
        for components in _SIZES:
            if weights.sum() < 3 * components * (dimensions + 1):
                break
            trial = _expect_and_maximise(points, weights, _seeds(points, weights, components, rng))
            if (score := trial._score(points, weights)) > best_score:
                best, best_score = trial, score
            elif components > 2:
                break
        return best

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        component = np.searchsorted(np.cumsum(self.weights[:-1]), rng.random(count))
        noise = rng.standard_normal((count, self.centres.shape[1]))
        noise *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return np.asarray(self.centres[component] + self.steps(component, noise))

    def steps(self, component: Array, noise: Array) -> Array:
        return np.asarray(np.einsum("nij,nj->ni", self.factors[component], noise))

    def log_density(self, points: Array) -> Array:
        return _log_sum(self._log_terms(points))

    def log_shares(self, points: Array) -> Array:
        """How much of the density at each point is each component's: (components, points)."""
        terms = self._log_terms(points)
        return np.asarray(terms - _log_sum(terms))

    def _log_terms(self, points: Array) -> Array:
        dimensions = self.centres.shape[1]
        constant = special.gammaln((_FREEDOM + dimensions) / 2) - special.gammaln(_FREEDOM / 2)
        constant -= dimensions / 2 * np.log(_FREEDOM * np.pi)
        tails = (_FREEDOM + dimensions) / 2 * np.log1p(self._distances(points) / _FREEDOM)
        return np.asarray(self._whitening[1] + constant - tails)

    def _gaussian_terms(self, points: Array) -> Array:
        return np.asarray(self._whitening[1] - 0.5 * self._distances(points))

    def _distances(self, points: Array) -> Array:
        whitened = self._whitening[0] @ (points.T - self.centres[:, :, None])
        return np.asarray(np.einsum("kin,kin->kn", whitened, whitened))

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        """The factors' inverses, and each component's log weight less its log volume."""
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.linalg.inv(self.factors), (np.log(self.weights) - volumes)[:, None]

    def _score(self, points: Array, weights: Array) -> float:
        components, dimensions = self.centres.shape
        unknowns = components * (dimensions + 1) * (dimensions + 2) / 2
        return float(weights @ _log_sum(self._gaussian_terms(points)) - 0.5 * unknowns * np.log(weights.sum()))


def _log_sum(terms: Array) -> Array:
    if len(terms) == 1:
        return np.asarray(terms[0])
    top = terms.max(axis=0)
    return np.asarray(top + np.log(np.exp(terms - top).sum(axis=0)))


def _seeds(points: Array, weights: Array, components: int, rng: np.random.Generator) -> Array:
    """Each point's membership of k-means++ centres."""
    scaled = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    distances: list[Array] = []
    odds = weights
    for _ in range(components):
        centre = scaled[rng.choice(len(points), p=odds / odds.sum())]
        distances.append(((scaled - centre) ** 2).sum(axis=1))
        odds = weights * np.min(distances, axis=0) + 1e-300
    return np.asarray(np.argmin(distances, axis=0) == np.arange(components)[:, None], dtype=float)


def _expect_and_maximise(points: Array, weights: Array, membership: Array) -> Mixture:
    for _ in range(_ITERATIONS):
        mixture = _maximise(points, membership * weights)
        terms = mixture._gaussian_terms(points)
        membership = np.exp(np.maximum(terms - _log_sum(terms), -100))
    return mixture


def _maximise(points: Array, shares: Array) -> Mixture:
    """The components of points with these shares. Those with too few points for a covariance are dropped."""
    dimensions = points.shape[1]
    sizes = shares.sum(axis=1)
    kept = (sizes >= min(2 * dimensions + 2, sizes.max())) & (sizes > 0)
    shares, sizes = shares[kept] / sizes[kept, None], sizes[kept]
    centres = shares @ points
    deviations = points.T - centres[:, :, None]
    covariances = (deviations * shares[:, None, :]) @ deviations.mT * (1 + dimensions / sizes)[:, None, None]
    index = np.arange(dimensions)
    covariances[:, index, index] += 1e-12 * covariances[:, index, index] + 1e-30 * (1 + centres**2)
    return Mixture(sizes / sizes.sum(), centres, np.linalg.cholesky(covariances))
