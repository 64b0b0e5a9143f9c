"""A mixture of distributions fitted to draws: the source of every proposal's shape, and of a prior from draws.

It is fitted as a mixture of normal distributions, by expectation-maximisation (EM). Proposals give it Student's tails.
Throughout, `points` has the shape (points, axes), where an axis is one estimated quantity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from calibrant.arrays import Array

# Tails heavier than the target's keep independent proposals from stranding a chain.
_DEGREES_OF_FREEDOM = 6.0

# These limit the cost of a fit, which is made at every tempering level. A rough fit only lowers the acceptance rate.
_COMPONENTS_TRIED = (2, 4, 8, 16)
_EM_ITERATIONS = 8
_MOST_POINTS = 1500


@dataclass(frozen=True)
class Mixture:
    """A weighted sum of multivariate Student-t distributions."""

    weights: Array
    """(components,), with a sum of 1."""
    centres: Array
    """(components, axes)"""
    factors: Array
    """The lower Cholesky factor of each component's scale matrix: (components, axes, axes)."""

    @classmethod
    def combined(cls, mixtures: Sequence["Mixture"], shares: Sequence[float]) -> "Mixture":
        """Return one mixture with all the components of several, each of which gets its share of the weight."""
        weights = np.concatenate([mixture.weights * share for mixture, share in zip(mixtures, shares, strict=True)])
        centres = np.concatenate([mixture.centres for mixture in mixtures])
        factors = np.concatenate([mixture.factors for mixture in mixtures])
        return cls(weights / weights.sum(), centres, factors)

    @classmethod
    def fit(
        cls, points: Array, rng: np.random.Generator, most_points: int = _MOST_POINTS, effective_size: float = np.inf
    ) -> "Mixture":
        """Return a mixture fitted to points, with as many components as the Bayesian information criterion allows.

        It uses a random choice of at most `most_points`. For correlated points, `effective_size` says how many
        independent ones they are worth at most, so that the criterion does not overrate them.
        """
        if len(points) > most_points:
            points = points[rng.choice(len(points), most_points, replace=False)]

        # Resampling and rejected moves repeat points. The weights add up to what the sample is worth, which is
        # (Σ counts)² / Σ counts², or `effective_size` if that is less.
        points, counts = np.unique(points, axis=0, return_counts=True)
        weight_per_copy = min(counts.sum() / (counts @ counts), effective_size / counts.sum())
        weights = counts * weight_per_copy

        dimensions = points.shape[1]
        if len(points) < dimensions + 2:  # Too few for a full covariance.
            sds = np.maximum(points.std(axis=0), 1e-3)
            return cls(np.ones(1), points.mean(axis=0)[None], np.diag(sds)[None])

        best = _fit_components(points, weights[None])
        best_score = best.information_score(points, weights)
        for components in _COMPONENTS_TRIED:
            # A covariance needs dimensions + 1 points at the very least. Each component should have three times that.
            if weights.sum() < 3 * components * (dimensions + 1):
                break

            membership = _initial_membership(points, weights, components, rng)
            trial = _expect_and_maximise(points, weights, membership, _EM_ITERATIONS)
            score = trial.information_score(points, weights)
            if score > best_score:
                best = trial
                best_score = score
            elif components > 2:  # Four components may help where two did not.
                break
        return best

    @classmethod
    def fit_normal(cls, points: Array, components: int, iterations: int, rng: np.random.Generator) -> "Mixture":
        """Return at most so many components fitted to all the points, by EM's `iterations` from a random start."""
        weights = np.ones(len(points))
        return _expect_and_maximise(points, weights, _initial_membership(points, weights, components, rng), iterations)

    def normal_log_density(self, points: Array) -> Array:
        """Return the normalised log-density at each point, with normal components in place of Student's."""
        return np.asarray(_log_sum(self.normal_terms(points)) - 0.5 * points.shape[1] * np.log(2 * np.pi))

    def draw(self, count: int, rng: np.random.Generator, normal: bool = False) -> Array:
        """Return independent draws: (count, axes). With `normal`, the components are normal in place of Student's."""
        component = np.searchsorted(np.cumsum(self.weights[:-1]), rng.random(count))
        noise = rng.standard_normal((count, self.centres.shape[1]))
        if not normal:
            noise *= np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        return np.asarray(self.centres[component] + self.shaped(component, noise))

    def shaped(self, component: Array, noise: Array) -> Array:
        """Return each row of noise (rows, axes) times the factor of the component whose index is given for that row."""
        return np.asarray(np.einsum("nij,nj->ni", self.factors[component], noise))

    def log_density(self, points: Array) -> Array:
        """Return the normalised log-density at each point."""
        return _log_sum(self._student_terms(points))

    def log_shares(self, points: Array) -> Array:
        """Return the logarithm of each component's share of the density at each point: (components, points)."""
        terms = self._student_terms(points)
        return np.asarray(terms - _log_sum(terms))

    def _student_terms(self, points: Array) -> Array:
        """Return log(weight × Student-t density) for each component and point: (components, points).

        With ν degrees of freedom, d axes, a component's factor L and the squared distance r² from its centre, its
        density is Γ((ν + d)/2) / (Γ(ν/2) (νπ)^(d/2) det L) × (1 + r²/ν)^(−(ν + d)/2).
        """
        dimensions = self.centres.shape[1]
        exponent = (_DEGREES_OF_FREEDOM + dimensions) / 2
        log_constant = special.gammaln(exponent) - special.gammaln(_DEGREES_OF_FREEDOM / 2)
        log_constant -= dimensions / 2 * np.log(_DEGREES_OF_FREEDOM * np.pi)
        decay = exponent * np.log1p(self._squared_distances(points) / _DEGREES_OF_FREEDOM)
        return np.asarray(self._log_heights + log_constant - decay)

    def normal_terms(self, points: Array) -> Array:
        """Return log(weight × normal density), up to a constant, for each component and point: (components, points)."""
        return np.asarray(self._log_heights - 0.5 * self._squared_distances(points))

    def _squared_distances(self, points: Array) -> Array:
        """Return the squared Mahalanobis distance from each centre to each point: (components, points)."""
        whitened = self._inverse_factors @ (points.T - self.centres[:, :, None])
        return np.asarray(np.einsum("kin,kin->kn", whitened, whitened))

    @cached_property
    def _inverse_factors(self) -> Array:
        return np.linalg.inv(self.factors)

    @cached_property
    def _log_heights(self) -> Array:
        """Each component's log(weight / determinant of its factor), as a column: (components, 1)."""
        log_determinants = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(np.log(self.weights) - log_determinants)[:, None]

    def information_score(self, points: Array, weights: Array) -> float:
        """Return −½ of the Bayesian information criterion for weighted points, up to a constant. Higher is better."""
        components, dimensions = self.centres.shape
        # A weight, a centre and a covariance for each component.
        unknowns = components * (dimensions + 1) * (dimensions + 2) / 2
        log_likelihood = weights @ _log_sum(self.normal_terms(points))
        return float(log_likelihood - 0.5 * unknowns * np.log(weights.sum()))


def _log_sum(terms: Array) -> Array:
    """Return log Σ exp(terms) over the first axis, without overflow."""
    if len(terms) == 1:
        return np.asarray(terms[0])
    largest = terms.max(axis=0)
    return np.asarray(largest + np.log(np.exp(terms - largest).sum(axis=0)))


def _initial_membership(points: Array, weights: Array, components: int, rng: np.random.Generator) -> Array:
    """Return ones and zeros (components, points) that assign each point to its nearest k-means++ centre.

    Each centre is a point, drawn in proportion to its weight times its squared distance from the nearest centre so far.
    """
    standardised = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    distances: list[Array] = []
    odds = weights
    for _ in range(components):
        centre = standardised[rng.choice(len(points), p=odds / odds.sum())]
        distances.append(((standardised - centre) ** 2).sum(axis=1))
        odds = weights * np.min(distances, axis=0) + 1e-300

    nearest = np.argmin(distances, axis=0)
    return np.asarray(nearest == np.arange(components)[:, None], dtype=float)


def _expect_and_maximise(points: Array, weights: Array, membership: Array, iterations: int) -> Mixture:
    """Return the mixture that EM reaches from each point's `membership` (components, points)."""
    for _ in range(iterations):
        mixture = _fit_components(points, membership * weights)
        terms = mixture.normal_terms(points)
        membership = np.exp(np.maximum(terms - _log_sum(terms), -100))
    return mixture


def _fit_components(points: Array, weights: Array) -> Mixture:
    """Return the mixture whose components have the points' weighted means and covariances: EM's maximisation.

    `weights` says how much each point counts for each component: (components, points). Components with too few points
    for a covariance are dropped, but never the largest.
    """
    dimensions = points.shape[1]
    sizes = weights.sum(axis=1)
    least_size = min(2 * dimensions + 2, sizes.max())
    kept = (sizes >= least_size) & (sizes > 0)
    sizes = sizes[kept]
    shares = weights[kept] / sizes[:, None]

    centres = shares @ points
    deviations = points.T - centres[:, :, None]
    covariances = (deviations * shares[:, None, :]) @ deviations.mT
    # The fewer points a covariance comes from, the more it is widened.
    covariances *= (1 + dimensions / sizes)[:, None, None]

    # A little more on the diagonal lets the factorisation succeed where the points lie in a plane.
    diagonal = np.arange(dimensions)
    covariances[:, diagonal, diagonal] += 1e-12 * covariances[:, diagonal, diagonal] + 1e-30 * (1 + centres**2)
    return Mixture(sizes / sizes.sum(), centres, np.linalg.cholesky(covariances))
