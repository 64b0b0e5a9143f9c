"""A density that is fitted to draws, and checked on a quarter of them that the fit has not seen.

The draws' normal scores are straightened, if that helps, and then described by a mixture of normal distributions. The
held-out draws choose both the straightening and the number of components.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import spatial

from calibrant.arrays import Array, even_indices
from calibrant.mixture import Mixture
from calibrant.model.priors.joint.dependence import Dependence
from calibrant.model.priors.joint.straightening import Bend, bend_back, fit_bends, straighten
from calibrant.model.priors.marginal import Marginal

VERSION = 2

_MOST_DRAWS = 6000
# A chain is thinned until neighbours correlate by less than this, if so many draws are then left. Otherwise the draws
# that are held out would be near copies of the others.
_MOST_AUTOCORRELATION = 0.5
_FEWEST_THINNED = 100
# Thinning serves the choice of a form. The last fit takes at least this many draws for each parameter, if there are so
# many, which gives every direction's sd to within about a tenth.
_FITTED_PER_PARAMETER = 100
_HELD_OUT_EVERY = 4
_COMPONENTS_TRIED = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_EM_ITERATIONS = 40
# A fit that is less simple must gain this much log density a held-out draw, and more than the gain's own error.
_LEAST_GAIN = 0.005
# So many fits from other starts are averaged, which smooths the seams between their components.
_AVERAGED_FITS = 3


class Fit(NamedTuple):
    """A density of normal scores."""

    bends: list[Bend]
    mixture: Mixture

    def log_density(self, scores: Array) -> Array:
        return self.mixture.normal_log_density(straighten(self.bends, scores))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return bend_back(self.bends, self.mixture.draw(count, rng, normal=True))


@dataclass(frozen=True)
class DrawsDensity(Dependence):
    """The dependence that some draws have. It is fitted only once it is needed, and is hashed by those draws."""

    draws: Array
    """In the user's units: (draws, names)."""
    marginals: tuple[Marginal, ...]
    """The parameters' own priors, which give the normal scores."""
    version: int = VERSION

    def log_density(self, scores: Array) -> Array:
        return self._fit.log_density(scores)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._fit.draw(count, rng)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """Those of the draws."""
        return list(zip(self.draws.min(axis=0).tolist(), self.draws.max(axis=0).tolist(), strict=True))

    def scores_of(self, values: Array) -> Array:
        """Return the normal scores of values (rows, names)."""
        columns = [prior.normal_scores(column) for prior, column in zip(self.marginals, values.T, strict=True)]
        return np.column_stack(columns)

    @cached_property
    def scores(self) -> Array:
        """Those of the draws that choose its form, which are nearly independent."""
        thinned = _thinned(self.scores_of(self.draws))
        return np.asarray(thinned[even_indices(len(thinned), _MOST_DRAWS)])

    @property
    def component_count(self) -> int:
        return len(self._trial.mixture.weights)

    @cached_property
    def told_apart(self) -> tuple[float, float]:
        """How often the held-out draws can be told from the trial fit's, and the error of that. At best it is half.

        Each is classed with its nearest neighbour among the other given draws, and as many of the fit's.
        """
        rng = np.random.default_rng(0)
        training, held_out = (np.unique(part, axis=0) for part in _split(self.scores))
        drawn = self._trial.draw(len(training) + len(held_out), rng)

        rows = straighten(self._trial.bends, np.vstack([training, held_out, drawn]))
        whitened = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False).U
        is_given = np.arange(len(rows)) < len(drawn)
        is_judged = np.tile(np.arange(len(drawn)) >= len(training), 2)
        _, nearest = spatial.KDTree(whitened[~is_judged]).query(whitened[is_judged])
        is_right = is_given[~is_judged][nearest] == is_given[is_judged]
        return float(is_right.mean()), 0.5 / len(is_right) ** 0.5

    @cached_property
    def _trial(self) -> Fit:
        """The fit to three quarters of the draws that best predicts the rest."""
        training, held_out = _split(self.scores)
        columns = range(len(self.names))
        best = _best_mixture(training, held_out, [])
        for order in (columns, columns[::-1]):
            bends = fit_bends(training, order)
            if bends:
                trial = _best_mixture(training, held_out, bends)
                best = trial if _is_better(trial, best, held_out) else best
        return best

    @cached_property
    def _fit(self) -> Fit:
        """The trial's form, fitted to all the draws.

        One draw's weight goes to a single normal over them all. It keeps the tails from falling as fast as those of
        the narrow components.
        """
        rng = np.random.default_rng(0)
        straight = straighten(self._trial.bends, self._fitted_scores())
        overall = Mixture.fit_normal(straight, 1, 1, rng)
        if self.component_count == 1:
            return Fit(self._trial.bends, overall)

        fits = [Mixture.fit_normal(straight, self.component_count, _EM_ITERATIONS, rng) for _ in range(_AVERAGED_FITS)]
        shares = [1 / _AVERAGED_FITS] * _AVERAGED_FITS + [1 / len(straight)]
        return Fit(self._trial.bends, Mixture.combined([*fits, overall], shares))

    def _fitted_scores(self) -> Array:
        """Return the scores of the thinned draws, or of more where those are too few for so many parameters."""
        fewest = _FITTED_PER_PARAMETER * len(self.names)
        if len(self.scores) >= fewest:
            return self.scores
        return self.scores_of(self.draws[even_indices(len(self.draws), fewest)])


def _thinned(scores: Array) -> Array:
    """Return every so many rows, as `_MOST_AUTOCORRELATION` says; or all, if no step does it, as in a sorted table."""
    standardised = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    for step in range(1, len(scores) // _FEWEST_THINNED + 1):
        if np.mean(standardised[step:] * standardised[:-step], axis=0).max() < _MOST_AUTOCORRELATION:
            return scores[::step]
    return scores


def _split(scores: Array) -> tuple[Array, Array]:
    """Return the rows to fit to, and those that are held out. The copies of a row stay together."""
    _, distinct_row = np.unique(scores, axis=0, return_inverse=True)
    is_held_out = np.random.default_rng(0).permutation(distinct_row.max() + 1)[distinct_row] % _HELD_OUT_EVERY == 0
    return scores[~is_held_out], scores[is_held_out]


def _best_mixture(training: Array, held_out: Array, bends: list[Bend]) -> Fit:
    """Try ever more components, until three numbers in a row have not helped."""
    rng = np.random.default_rng(0)
    straight = straighten(bends, training)
    best = Fit(bends, Mixture.fit_normal(straight, 1, 1, rng))
    failures = 0
    for components in _COMPONENTS_TRIED[1:]:
        if failures == 3 or len(training) < 3 * components * (training.shape[1] + 1):
            break
        trial = Fit(bends, Mixture.fit_normal(straight, components, _EM_ITERATIONS, rng))
        failures += 1
        if _is_better(trial, best, held_out):
            best = trial
            failures = 0
    return best


def _is_better(trial: Fit, best: Fit, held_out: Array) -> bool:
    gains = trial.log_density(held_out) - best.log_density(held_out)
    return bool(gains.mean() > max(_LEAST_GAIN, gains.std() / np.sqrt(len(gains))))
