"""The hierarchical prior of the model-error parameters λ, and its hyperparameters α by importance sampling.

After Defaux, Durantin, Garnier, Kerleguer, Perrin and Sire, "Bayesian calibration in a multi-output transposition
context". Their eq. 7 finds the evidence of α by averaging the likelihood over draws of the prior at a reference α*,
which a sharp likelihood wastes. Up to a constant it is the mean of p(λ | α) / p(λ | α*) over draws of the posterior
at α*, and that is what is used here.

Below, `draws` are rows of the posterior's values, and `reference` is the α* that they were drawn at. There is one α for
each λ, on the scale where λ's range is the unit interval.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

from calibrant.arrays import Array
from calibrant.infer.diagnostics import effective_share
from calibrant.infer.tmcmc import resample
from calibrant.learn.problem import MethodOptions
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Prior

# The defaults of the keys `width`, `bounds` and `window`.
_WIDTH = 0.45
_BOUNDS = (-10.0, 10.0)
_WINDOW = 4.0

# The paper's β, at its value: an α that is at most 5% more probable than α* counts as no better.
_MARGIN = 1.05
# The search ends on a step that gains far less than that in log-evidence: about 1%.
_SETTLED_GAIN = np.log(_MARGIN) / 5
# Each iteration samples a posterior, so a search that wanders is cut short, and warned of.
_MOST_ITERATIONS = 12
# A step is shortened until its weights keep this share of the draws effective. Longer steps rest on too few draws.
_LEAST_EFFECTIVE_SHARE = 0.1

# The Sobol points that stand for the window, and how many α are drawn from them (as in the paper's section 3.4).
_WINDOW_POINTS = 1024
_ALPHA_DRAWS = 750


class AlphaEstimate(NamedTuple):
    """The most probable α (its MAP), and how the search for it went."""

    alpha: Array
    iterations: int
    settled: bool
    """False if the iterations ran out first."""


@dataclass(frozen=True)
class HierarchicalPrior:
    """On the unit interval, each parameter is a truncated normal about its own α (eq. 24), and α is uniform."""

    flat: Prior
    """The prior of all that is estimated, with each λ uniform on its range."""
    width: float
    """The normal's sd, before it is truncated."""
    lower: float
    upper: float
    """The bounds of α."""
    window: float
    """How far from α* an iteration may move, and how far the integral over α reaches."""

    @classmethod
    def of(cls, flat: Prior, options: MethodOptions) -> "HierarchicalPrior":
        lower, upper = options.bounds or _BOUNDS
        return cls(flat, options.width or _WIDTH, lower, upper, options.window or _WINDOW)

    @cached_property
    def columns(self) -> list[int]:
        """Those of λ in a row of values."""
        return [self.flat.names.index(name) for name in self.flat.with_role("model-error")]

    def given(self, alpha: Array) -> Prior:
        """Return the prior of all that is estimated, at one α."""
        axes = list(self.flat.axes)
        for column, centre in zip(self.columns, alpha, strict=True):
            lower = axes[column].prior.lower
            span = axes[column].prior.upper - lower
            # A "normal" could not be truncated twenty sds from its mean.
            arguments = [-centre / self.width, (1 - centre) / self.width, lower + span * centre, span * self.width]
            axes[column] = replace(axes[column], prior=Marginal.of_scipy("scipy.truncnorm", arguments))
        return replace(self.flat, axes=tuple(axes))

    def log_density(self, draws: Array, alpha: Array) -> Array:
        """Return log p(λ | α) on the unit interval for each α (…, parameters), with the shape (…, draws).

        scipy's `truncnorm` would need an array of every α with every draw, where this is one product of matrices.
        """
        marginals = [self.flat.axes[column].prior for column in self.columns]
        lower, upper = np.array([[marginal.lower, marginal.upper] for marginal in marginals]).T
        scaled = (draws[:, self.columns] - lower) / (upper - lower)

        # The normal's mass on [0, 1]. By symmetry α can be put above 0.5, so that a small mass is a lower tail's.
        off_centre = np.abs(alpha - 0.5)
        log_below_near_end = special.log_ndtr((0.5 - off_centre) / self.width)
        log_below_far_end = special.log_ndtr((-0.5 - off_centre) / self.width)
        log_mass = log_below_near_end + np.log1p(-np.exp(log_below_far_end - log_below_near_end))
        log_normaliser = log_mass + np.log(self.width * np.sqrt(2 * np.pi))

        # The exponent −(λ − α)² / (2 width²), multiplied out.
        terms_with_draws = (alpha @ scaled.T - 0.5 * np.sum(scaled**2, axis=1)) / self.width**2
        terms_of_alpha = np.sum(log_normaliser + 0.5 * (alpha / self.width) ** 2, axis=-1)
        return np.asarray(terms_with_draws - terms_of_alpha[..., None])

    def log_ratios(self, draws: Array, alpha: Array, reference: Array) -> Array:
        """Return log p(λ | α) − log p(λ | α*), the draws' log-weights at each α, with the shape (…, draws)."""
        return np.asarray(self.log_density(draws, alpha) - self.log_density(draws, reference))

    def estimate(self, sample: Callable[[Array], Array], start: Array | None) -> AlphaEstimate:
        """Find the most probable α by sampling the posterior at α* and moving α*, in turn (algorithm 1).

        `sample` returns the posterior's draws at an α*. The search ends when a step gains little and stays well within
        the window.
        """
        reference = np.full(len(self.columns), 0.5).clip(self.lower, self.upper) if start is None else start
        for iteration in range(1, _MOST_ITERATIONS + 1):
            draws = sample(reference)
            alpha = self._best_step(draws, reference)
            gain = self._log_evidence_ratio(draws, alpha, reference)
            if gain < _SETTLED_GAIN and np.abs(alpha - reference).max() < self.window / 2:
                return AlphaEstimate(alpha, iteration, settled=True)
            reference = alpha
        return AlphaEstimate(reference, _MOST_ITERATIONS, settled=False)

    def confidence(self, draws: Array, reference: Array, effective_draws: float) -> float:
        """Return the least confidence, over the window, that an α is not β = 1.05 times as probable as α* (eq. 9).

        For each α it is Φ(√n mean / sd) of β − p(λ | α) / p(λ | α*) over the draws, with n the `effective_draws`.
        """
        log_ratios = self.log_ratios(draws, self._window_points(reference), reference)
        margins = _MARGIN - np.exp(np.minimum(log_ratios, 300))  # Capped, so that the squares stay finite.
        scores = np.sqrt(effective_draws) * margins.mean(axis=1) / (margins.std(axis=1, ddof=1) + 1e-300)
        return float(special.ndtr(scores).min())

    def reweighting(self, draws: Array, reference: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return draws of α's posterior within the window, and weights that integrate α out of `draws` (algorithm 2).

        A draw's weight is the mean, over the drawn α, of its normalised importance weight at each (eq. 14).
        """
        candidates = self._window_points(reference)
        log_ratios = self.log_ratios(draws, candidates, reference)
        probabilities = special.softmax(special.logsumexp(log_ratios, axis=1))
        drawn = resample(probabilities, rng)[:_ALPHA_DRAWS]
        weights = special.softmax(log_ratios[drawn], axis=1).mean(axis=0)
        return candidates[drawn], np.asarray(weights)

    def _best_step(self, draws: Array, reference: Array) -> Array:
        """Return the α of greatest evidence in the window, drawn back towards α* until the draws can vouch for it."""

        def loss(alpha: Array) -> float:
            return -self._log_evidence_ratio(draws, alpha, reference)

        alpha: Array = optimize.minimize(loss, reference, method="L-BFGS-B", bounds=self._window(reference).T).x
        while effective_share(self.log_ratios(draws, alpha, reference)) < _LEAST_EFFECTIVE_SHARE:
            alpha = reference + 0.8 * (alpha - reference)
        return alpha

    def _log_evidence_ratio(self, draws: Array, alpha: Array, reference: Array) -> float:
        """Return the logarithm of the evidence of one α over that of α*."""
        return float(special.logsumexp(self.log_ratios(draws, alpha, reference)) - np.log(len(draws)))

    def _window(self, reference: Array) -> Array:
        """Return the lowest and the highest α of the window about α*, as two rows."""
        return np.clip([reference - self.window, reference + self.window], self.lower, self.upper)

    def _window_points(self, reference: Array) -> Array:
        """Return rows of α that cover the window about α* evenly."""
        low, high = self._window(reference)
        levels = qmc.Sobol(len(reference), rng=0).random(_WINDOW_POINTS)
        return np.asarray(low + (high - low) * levels)
