"""How far the error of local emulators may move the posterior, by leaving out runs and weighing its draws anew.

A posterior that needs a search is seldom near normal, so no linearisation describes it. This asks nothing of its shape,
and nothing of the emulators' own variance. Leaving out a run changes the emulators only near it, though they may miss
as much between all the runs. So those misses are tried at every draw too.
"""

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.forward.link import Link
from calibrant.kernels import squared_distances
from calibrant.learn.emulator.fitting import Fitted
from calibrant.learn.emulator.training import Training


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
        moves = [self.move_without(rows) for rows in groups]
        return np.asarray(np.maximum(np.linalg.norm(moves, axis=0), self._move_from_misses()))

    def move_without(self, rows: Array) -> Array:
        """Return each parameter's move if the emulators had not seen some runs."""
        return self._move_to(self._fitted.blind_to(rows).model.log_likelihood(self._draws))

    def _move_from_misses(self) -> Array:
        """Return each parameter's move if at each draw the emulators missed as much as at the nearest run."""
        fitted = self._fitted
        means = fitted.forward.mean(self._draws)
        for training, link in zip(fitted.trainings, fitted.links, strict=True):
            for depth, of_level in enumerate(training.by_depth):
                means[training.output.name][:, link.positions] += _nearest_misses(of_level, depth, link, self._draws)
        return self._move_to(fitted.model.errors.log_density(means, self._draws))

    def _move_to(self, log_likelihood: Array) -> Array:
        """Return how far another likelihood moves each mean, in sds; or the logarithm of the sd, if that moves more."""
        changes = log_likelihood - self._log_likelihood
        weights = special.softmax(self._power * np.nan_to_num(changes, nan=-1e300, neginf=-1e300))
        means = weights @ self._standardised
        sds = np.sqrt(weights @ (self._standardised - means) ** 2)
        return np.asarray(np.maximum(np.abs(means), np.abs(np.log(np.maximum(sds, 0.1)))))


def _nearest_misses(training: Training, depth: int, link: Link, draws: Array) -> Array:
    """Return the run nearest to each draw, less its prediction from the other runs: (draws, the link's values)."""
    transform = link.emulator.transform
    errors = link.emulator.leave_one_out(depth)[0][: len(training.x)]
    misses = training.curves - transform.expand(transform.compress(training.curves) - errors)
    inputs = link.inputs(draws)
    nearest = [squared_distances(inputs[:, site], training.x).argmin(axis=1) for site in range(len(link.sites))]
    return np.asarray(misses[np.transpose(nearest)[:, link.site_of_value], link.column_of_value])
