"""θ(λ) at any upstream λ, from its normal posteriors at a few.

After Baldé, Damblin, Marrel, Bouloré and Giraldi, "Nonparametric Bayesian approach for quantifying the conditional
uncertainty of input parameters in chained numerical models". Points x are λ on the unit cube.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg, optimize

from calibrant.arrays import Array
from calibrant.emulators.fitting import fit
from calibrant.emulators.kernels import KERNELS
from calibrant.emulators.kriging import Kriging


class CalibrationFunction(Protocol):
    def __call__(self, x: Array) -> tuple[Array, Array, Array]:
        """At each point: θ's mean, its covariance, and the part of each variance that more points would remove."""
        ...


@dataclass(frozen=True)
class Cut:
    """Each point's own posterior, interpolated (section 3.1): the measurements count once, wherever λ is."""

    means: list[Kriging]
    factors: Kriging
    """Of the covariance as L D² Lᵀ, with ones on L's diagonal: log D, and the rest of L."""

    @classmethod
    def fit(cls, x: Array, means: Array, covariances: Array) -> "Cut":
        roots = np.linalg.cholesky(covariances)
        sds, below = np.diagonal(roots, axis1=1, axis2=2), np.tril_indices(means.shape[1], -1)
        factors = np.hstack([np.log(sds), (roots / sds[:, None])[:, below[0], below[1]]])
        return cls([_kriged(x, own[:, None]) for own in means.T], _kriged(x, factors))

    def __call__(self, x: Array) -> tuple[Array, Array, Array]:
        size, factors = len(self.means), self.factors.mean(x)
        predictions = [one.predict(x) for one in self.means]
        doubt = np.column_stack(
            [own * one.output_covariance()[0, 0] for one, (_, own) in zip(self.means, predictions, strict=True)]
        )
        roots, below = np.tile(np.eye(size), (len(x), 1, 1)), np.tril_indices(size, -1)
        roots[:, below[0], below[1]] = factors[:, size:]
        roots *= np.exp(factors[:, None, :size])
        return np.hstack([mean for mean, _ in predictions]), roots @ roots.mT + doubt[:, :, None] * np.eye(size), doubt


def _kriged(x: Array, y: Array) -> Kriging:
    trend = "linear" if len(x) >= 2 * x.shape[1] + 4 else "constant"
    return Kriging.condition(fit(x, (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-12), "matern52", trend), x, y)


@dataclass(frozen=True)
class Pooled:
    """Theorems 1 and 2, which count the measurements once for every point, and so are overconfident.

    Each point's likelihood is a normal about its estimate with covariance Δ, so both theorems are one kriging with
    that noise. Vectors run point by point, each with all its parameters.
    """

    x: Array
    estimates: Array
    noise: Array
    trend: Array
    variances: Array
    lengths: Array
    """For each parameter and upstream dimension."""

    @classmethod
    def fit(cls, x: Array, estimates: Array, covariances: Array) -> "Pooled":
        """By the marginal likelihood (eq. 31), the trend in closed form (proposition 3)."""
        size, noise = estimates.shape[1], linalg.block_diag(*covariances)
        typical, terms = (
            estimates.var(axis=0) + covariances.diagonal(axis1=1, axis2=2).mean(axis=0),
            np.tile(np.eye(size), (len(x), 1)),
        )

        def at(logs: Array) -> tuple[float, "Pooled"]:
            hyper = typical * np.exp(logs[:size]), np.exp(logs[size:]).reshape(size, -1)
            factor = linalg.cholesky(cls(x, estimates, noise, np.zeros(size), *hyper)._total(), lower=True)
            data, basis = (linalg.solve_triangular(factor, one, lower=True) for one in (estimates.ravel(), terms))
            trend = np.linalg.lstsq(basis, data)[0]
            loss = np.sum((data - basis @ trend) ** 2) / 2 + np.log(factor.diagonal()).sum()
            return float(loss), cls(x, estimates, noise, trend, *hyper)

        bounds = [(-12, 8)] * size + [np.log([0.01, 20])] * (size * x.shape[1])
        starts = [np.append(np.zeros(size), np.full(size * x.shape[1], np.log(length))) for length in (0.1, 0.6)]
        fits = [
            optimize.minimize(lambda logs: at(logs)[0], start, method="L-BFGS-B", bounds=bounds) for start in starts
        ]
        return at(min(fits, key=lambda one: one.fun).x)[1]

    def __call__(self, x: Array) -> tuple[Array, Array, Array]:
        size, factor = len(self.trend), linalg.cho_factor(self._total(), lower=True)
        across = self._prior(x, self.x)
        mean = self.trend + (across @ linalg.cho_solve(factor, (self.estimates - self.trend).ravel())).reshape(-1, size)
        explained = linalg.solve_triangular(factor[0], across.T, lower=True).T.reshape(len(x), size, -1)
        return mean, np.diag(self.variances * (1 + 1e-10)) - explained @ explained.mT, np.zeros_like(mean)

    def _total(self) -> Array:
        return np.asarray(
            self._prior(self.x, self.x) + self.noise + 1e-13 * np.diag(np.tile(self.variances, len(self.x)))
        )

    def _prior(self, a: Array, b: Array) -> Array:
        """Independent processes, each with a product of Matérn 5/2 kernels (eq. 17–18)."""
        scaled = (a[:, None, None] - b[None, :, None]) / self.lengths
        each = self.variances * KERNELS["matern52"].value(scaled**2).prod(axis=3)
        return np.asarray(
            np.einsum("abp,pq->apbq", each, np.eye(len(self.variances))).reshape(len(a) * len(self.variances), -1)
        )
