"""How far the error of local emulators may move the posterior, by leaving out runs and weighing its draws anew.

A posterior that needs a search is seldom near normal, so no linearisation describes it. This asks nothing of its shape,
and nothing of the emulators' own variance.
"""

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.learn.emulator.fitting import Fitted


class Jackknife:
    """Some draws (rows) of the posterior through some emulators, with the likelihood raised to a power."""

    def __init__(self, fitted: Fitted, draws: Array, power: float) -> None:
        self._fitted = fitted
        self._draws = draws
        self._power = power
        self._log_likelihood = fitted.model.log_likelihood(draws)

        prior = fitted.model.prior
        points = prior.points(draws)[:, : len(prior.parameters)]
        self._standardised = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)

    def shift(self, groups: list[Array]) -> Array:
        """Return each parameter's shift, given groups of the ledger's rows that between them hold all the runs."""
        moves = np.array([self.move_without(rows) for rows in groups])
        return np.asarray(np.linalg.norm(moves, axis=0))

    def move_without(self, rows: Array) -> Array:
        """Return how far each mean moves without some runs, in sds; or the logarithm of the sd, if that moves more."""
        changes = self._fitted.blind_to(rows).model.log_likelihood(self._draws) - self._log_likelihood
        weights = special.softmax(self._power * np.nan_to_num(changes, nan=-1e300, neginf=-1e300))
        means = weights @ self._standardised
        sds = np.sqrt(weights @ (self._standardised - means) ** 2)
        return np.asarray(np.maximum(np.abs(means), np.abs(np.log(np.maximum(sds, 0.1)))))
