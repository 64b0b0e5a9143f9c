"""How an error in the emulators would move the posterior, by reweighting its draws.

A small change Δℓ of the log-likelihood moves a mean by its covariance with Δℓ over the posterior. This serves where the
likelihood goes through the emulators' mean and a linearisation would not: with scatter, and with specimens.
"""

from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.scatter.realisations import ScatterErrors
from calibrant.infer.specimens.by_experiment import ByExperiment
from calibrant.learn.emulator.fitting import Fitted
from calibrant.learn.response import jackknife_groups, moves_of_means, spread_of_jackknife
from calibrant.model.errors.errors import Errors
from calibrant.model.forward import Outputs
from calibrant.model.model import Model

_ERROR_DRAWS = 32


class Reweighting:
    """Some draws (rows) of the posterior, and how their means respond to other curves than the emulators' mean."""

    def __init__(self, fitted: Fitted, draws: Array, best: Array) -> None:
        self._fitted = fitted
        self._prior = fitted.model.prior
        self._draws = draws
        self._best = best
        self._by_experiment = ByExperiment(fitted.model) if self._prior.populations else None
        self._mean = fitted.forward.mean(draws)
        self._as_fitted = self._terms(fitted.model.errors, self._mean)

    def expected_shift(self, rng: np.random.Generator) -> Array:
        """Return each parameter's shift under errors that the emulators allow at the best draw."""
        forward = self._fitted.forward
        errors = forward.sample_error(np.tile(self._best, (_ERROR_DRAWS, 1)), rng)

        changes = []
        for index in range(_ERROR_DRAWS):
            erring = {name: forward.within_range(name, mean + errors[name][index]) for name, mean in self._mean.items()}
            changes.append(self._terms(self._fitted.model.errors, erring) - self._as_fitted)
        return self._largest_by_parameter(_root_mean_square(self._moves(changes)))

    def jackknife_shift(self, rng: np.random.Generator) -> Array:
        """Return each parameter's shift from leaving out groups of runs, which shows what their scatter has done."""
        rows = self._fitted.rows
        changes = [
            self._change_to(_without_runs(self._fitted, rows[group])) for group in jackknife_groups(len(rows), rng)
        ]
        return self._largest_by_parameter(spread_of_jackknife(self._moves(changes)))

    def scatter_model_shift(self, rng: np.random.Generator) -> Array:
        """Return each parameter's shift from the form of the physical scatter's model, which a jackknife holds fixed.

        A model from half of the runs differs from that of all about as much as that does from the truth.
        """
        fitted = self._fitted
        shuffled = {case: rng.permutation(of_case.rows) for case, of_case in fitted.scatter.items()}
        changes = []
        for half in (slice(0, None, 2), slice(1, None, 2)):
            scatter = {case: of_case.from_only(shuffled[case][half]) for case, of_case in fitted.scatter.items()}
            changes.append(self._terms(ScatterErrors(fitted.forward, scatter), self._mean) - self._as_fitted)
        return self._largest_by_parameter(_root_mean_square(self._moves(changes)))

    def shift_from(self, earlier: Fitted) -> Array:
        """Return each parameter's shift for the difference between these emulators and earlier ones."""
        moves = self._moves([self._change_to(earlier.model)])
        return self._largest_by_parameter(np.abs(moves[0]))

    def _change_to(self, model: Model) -> Array:
        return np.asarray(self._terms(model.errors, model.forward.mean(self._draws)) - self._as_fitted)

    def _terms(self, errors: Errors, mean: Outputs) -> Array:
        """Return the log-likelihood about a `mean` as (draws, terms): one term, or with specimens each experiment's."""
        if self._by_experiment is None:
            return errors.log_density(mean, self._draws)[:, None]
        terms = self._by_experiment.terms(np.hstack(list(mean.values())), self._draws)
        return np.asarray(np.maximum(terms, -1e300))

    def _moves(self, changes: list[Array]) -> Array:
        """Return how far each change (draws, terms) moves the mean of each column of the draws, in its sds.

        A specimen's value is held against its own experiments' terms, and all else against their sum.
        """
        by_term = np.array(changes)
        moves = moves_of_means(self._draws, by_term.sum(axis=2))
        for population in self._prior.populations:
            for specimen, column in enumerate(self._prior.specimens.columns[population.name]):
                own_changes = by_term[..., population.specimen_of_experiment == specimen].sum(axis=2)
                moves[:, [column]] = moves_of_means(self._draws[:, [column]], own_changes)
        return moves

    def _largest_by_parameter(self, by_column: Array) -> Array:
        """Return each parameter's entry; for one with specimens, the largest of theirs and their population's."""
        specimens = self._prior.specimens
        shifts = by_column[: len(self._prior.parameters)].copy()
        for population in specimens.populations:
            columns = [*specimens.columns[population.name], *map(specimens.names.index, population.hyperpriors)]
            shifts[specimens.names.index(population.name)] = by_column[columns].max()
        return shifts


def _without_runs(fitted: Fitted, rows: Array) -> Model:
    """Return the model without the runs in some rows of the ledger, with the same hyperparameters."""
    blind = fitted.blind_to(rows)
    if not fitted.scatter:
        return blind.model
    scatter = {case: of_case.for_new_runs(rows) for case, of_case in fitted.scatter.items()}
    return replace(blind.model, errors=ScatterErrors(blind.forward, scatter))


def _root_mean_square(moves: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(moves**2, axis=0)))
