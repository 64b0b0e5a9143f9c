"""The hierarchical prior of model-error parameters, and its hyperparameters α by importance sampling.

After Defaux, Durantin, Garnier, Kerleguer, Perrin and Sire, "Bayesian calibration in a multi-output transposition
context". Their eq. 7 averages the likelihood over draws of the prior at α*, which a sharp likelihood wastes. Up to a
constant it is the mean of p(λ | α) / p(λ | α*) over draws of the posterior at α*, and that is what is used here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

from calibrant.arrays import Array
from calibrant.samplers.diagnostics import effective_share
from calibrant.samplers.tmcmc import resample

MARGIN = 1.05
"""The paper's β."""
_ITERATIONS, _LEAST_SHARE, _TRIED, _DRAWN = 12, 0.1, 1024, 750


class Estimate(NamedTuple):
    alpha: Array
    iterations: int
    settled: bool


@dataclass(frozen=True)
class Hierarchy:
    """On the unit interval, each parameter is a truncated normal about its own α (eq. 24)."""

    width: float
    lower: float
    upper: float
    window: float

    def log_density(self, unit: Array, alpha: Array) -> Array:
        """Of draws (draws, parameters) under α (…, parameters): (…, draws).

        scipy's `truncnorm` would need an array of every α with every draw, where this is one product of matrices.
        """
        near, far = -np.abs(alpha - 0.5) + 0.5, -np.abs(alpha - 0.5) - 0.5
        top, bottom = special.log_ndtr(near / self.width), special.log_ndtr(far / self.width)
        constant = top + np.log1p(-np.exp(bottom - top)) + np.log(self.width * np.sqrt(2 * np.pi))
        quadratic = (alpha @ unit.T - 0.5 * np.sum(unit**2, axis=1)) / self.width**2
        return np.asarray(quadratic - np.sum(constant + 0.5 * (alpha / self.width) ** 2, axis=-1)[..., None])

    def log_ratios(self, unit: Array, alpha: Array, star: Array) -> Array:
        return np.asarray(self.log_density(unit, alpha) - self.log_density(unit, star))

    def estimate(self, sample: Callable[[Array, int], Array], start: Array) -> Estimate:
        """Algorithm 1. `sample` gives the posterior's draws at an α*. It ends when a step gains far less than β."""
        star = start
        for iteration in range(1, _ITERATIONS + 1):
            unit = sample(star, iteration)

            def loss(alpha: Array, unit: Array = unit, star: Array = star) -> float:
                return float(np.log(len(unit)) - special.logsumexp(self.log_ratios(unit, alpha, star)))

            found = optimize.minimize(loss, star, method="L-BFGS-B", bounds=self._around(star).T).x
            while effective_share(self.log_ratios(unit, found, star)) < _LEAST_SHARE:
                found = star + 0.8 * (found - star)
            is_settled, star = -loss(found) < np.log(MARGIN) / 5 and np.abs(found - star).max() < self.window / 2, found
            if is_settled:
                break
        return Estimate(star, iteration, bool(is_settled))

    def confidence(self, unit: Array, star: Array, independent: float) -> float:
        """The least, over the window, of the confidence that an α is not β times as probable as α* (eq. 9)."""
        margins = MARGIN - np.exp(np.minimum(self.log_ratios(unit, self._spread(star), star), 300))
        return float(
            special.ndtr(np.sqrt(independent) * margins.mean(axis=1) / (margins.std(axis=1, ddof=1) + 1e-300)).min()
        )

    def reweighting(self, unit: Array, star: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Algorithm 2: draws of α from the window, and the weight that eq. 14 gives each draw of the parameters."""
        tried = self._spread(star)
        ratios = self.log_ratios(unit, tried, star)
        drawn = resample(special.softmax(special.logsumexp(ratios, axis=1)), rng)[:_DRAWN]
        return tried[drawn], np.asarray(special.softmax(ratios[drawn], axis=1).mean(axis=0))

    def _around(self, star: Array) -> Array:
        return np.clip([star - self.window, star + self.window], self.lower, self.upper)

    def _spread(self, star: Array) -> Array:
        low, high = self._around(star)
        return np.asarray(low + (high - low) * qmc.Sobol(len(star), rng=0).random(_TRIED))
