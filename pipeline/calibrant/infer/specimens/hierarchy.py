"""The posterior of a campaign with specimens, in the numbers on which its chains move.

A chain has two vectors. Its *inputs* are the latent numbers of all that the simulator is given: see `Population`, of
which a shared parameter is one with a single specimen. Its *scores* are the normal scores of the hyperparameters and of
what is estimated of the errors, which no run depends on.

The experiments fall into *groups*: the specimens of the parameters that have the most. Those parameters' inputs are
*local*, and come last, group by group. All other inputs are *global*. Given those and the scores, the groups are
independent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from calibrant.arrays import Array
from calibrant.infer.specimens.by_experiment import ByExperiment
from calibrant.infer.specimens.tally import ExperimentTally
from calibrant.model.priors.marginal import LARGEST_SCORE
from calibrant.model.priors.population import Population
from calibrant.model.priors.specimens import Specimens


class State(NamedTuple):
    """Some chains, a row each."""

    inputs: Array
    scores: Array
    wide: Array
    """The same in the user's units. The columns of a new specimen are not filled in."""
    simulated: Array

    def take(self, rows: Array | slice) -> "State":
        return State(*(array[rows] for array in self))

    def where(self, is_replaced: Array, other: "State") -> "State":
        """Return these chains, with another state's in the rows that a mask marks."""
        return State(*(np.where(is_replaced[:, None], new, old) for old, new in zip(self, other, strict=True)))


class Hierarchy:
    """Computes with states, and counts its evaluations of the likelihood in `tally`.

    Attributes:
        entries: For each parameter, the inputs of its specimens.
        slots: The input (experiments, parameters) that each experiment reads for each parameter.
        is_local: For each parameter.
        global_count: How many inputs are global.
    """

    def __init__(self, likelihood: ByExperiment) -> None:
        self.likelihood = likelihood
        self.tally = ExperimentTally()
        specimens = likelihood.specimens
        self._specimens = specimens
        prior = specimens.prior

        self.populations = _population_of_each_parameter(specimens)
        finest = max(specimens.populations, key=lambda population: len(population.labels))
        self.group_of_experiment = finest.specimen_of_experiment
        self.group_count = len(finest.labels)
        self.is_local = np.array(
            [np.array_equal(entry.specimen_of_experiment, self.group_of_experiment) for entry in self.populations]
        )
        self.global_count, self.entries = _lay_out(self.populations, self.is_local)
        self.input_count = sum(len(entries) for entries in self.entries)

        by_parameter = zip(self.entries, self.populations, strict=True)
        self.slots = np.column_stack([entries[entry.specimen_of_experiment] for entries, entry in by_parameter])
        self._columns = [specimens.columns.get(name, np.array([index])) for index, name in enumerate(prior.parameters)]

        error_axes = prior.axes[len(prior.parameters) :]
        self.score_priors = [*specimens.hyperpriors.values(), *(axis.prior for axis in error_axes)]
        self.score_names = [*specimens.hyperpriors, *(axis.name for axis in error_axes)]
        self._score_columns = [specimens.names.index(name) for name in self.score_names]

        experiments = np.arange(len(self.group_of_experiment))
        self._to_groups = sparse.csr_array((np.ones(len(experiments)), (experiments, self.group_of_experiment)))
        # One that a fold has left out must not constrain what it shares with the others.
        self._measured_experiments = np.unique(likelihood.experiment_of_value)

    def local(self, inputs: Array) -> Array:
        """Return the local ones of some inputs (…, inputs), as (…, groups, local parameters)."""
        return inputs[..., self.global_count :].reshape(*inputs.shape[:-1], self.group_count, -1)

    def joined(self, of_global: Array, of_local: Array) -> Array:
        """Return the inputs (rows, inputs) that have these global and local parts."""
        return np.hstack([of_global, of_local.reshape(len(of_local), -1)])

    def wide(self, inputs: Array, scores: Array) -> Array:
        """Return the rows of values that some inputs and scores stand for."""
        wide = np.zeros((len(inputs), len(self._specimens.names)))
        for population, entries, columns in zip(self.populations, self.entries, self._columns, strict=True):
            wide[:, columns] = population.values(inputs[:, entries])
        for index, (prior, column) in enumerate(zip(self.score_priors, self._score_columns, strict=True)):
            wide[:, column] = prior.at_scores(scores[:, index].clip(-LARGEST_SCORE, LARGEST_SCORE))
        return wide

    def numbers_of(self, wide: Array) -> tuple[Array, Array]:
        """Return the inputs and the scores of some rows of values."""
        inputs = np.empty((len(wide), self.input_count))
        for population, entries, columns in zip(self.populations, self.entries, self._columns, strict=True):
            inputs[:, entries] = population.latent(wide[:, columns])
        scores = np.empty((len(wide), len(self.score_priors)))
        for index, (prior, column) in enumerate(zip(self.score_priors, self._score_columns, strict=True)):
            scores[:, index] = prior.normal_scores(wide[:, column])
        return inputs, scores

    def state(self, inputs: Array, scores: Array, whole: bool = False) -> State:
        """Simulate the experiments that the priors and constraints allow; with `whole`, only if they allow all."""
        wide = self.wide(inputs, scores)
        of_experiments = self._specimens.of_experiments(wide)
        rows = of_experiments.reshape(-1, of_experiments.shape[-1])
        with np.errstate(all="ignore"):
            is_wanted = self._specimens.prior.allows(rows) & np.isfinite(rows).all(axis=1)
        is_wanted = is_wanted.reshape(len(wide), -1)
        if whole:
            is_wanted &= is_wanted[:, self._measured_experiments].all(axis=1, keepdims=True)

        simulated = self.likelihood.simulate(wide, is_wanted)
        has_failed = np.zeros_like(is_wanted)
        failed_rows, failed_values = np.nonzero(np.isnan(simulated))
        has_failed[failed_rows, self.likelihood.experiment_of_value[failed_values]] = True
        self.tally.count_experiments(of_experiments, is_wanted, has_failed)
        return State(inputs, scores, wide, simulated)

    def with_score(self, state: State, index: int, scores: Array) -> State:
        """Return a state with other `scores` (rows,) for one hyperparameter or quantity of the errors."""
        all_scores = state.scores.copy()
        all_scores[:, index] = scores
        wide = state.wide.copy()
        wide[:, self._score_columns[index]] = self.score_priors[index].at_scores(
            scores.clip(-LARGEST_SCORE, LARGEST_SCORE)
        )
        return state._replace(scores=all_scores, wide=wide)

    def with_groups(self, state: State, is_replaced: Array, other: State) -> State:
        """Return a state whose groups are another's where a mask (rows, groups) says. The two differ only locally."""
        of_local = np.where(is_replaced[..., None], self.local(other.inputs), self.local(state.inputs))
        inputs = self.joined(state.inputs[:, : self.global_count], of_local)
        wide = state.wide.copy()
        for parameter in np.flatnonzero(self.is_local):
            columns = self._columns[parameter]
            wide[:, columns] = np.where(is_replaced, other.wide[:, columns], state.wide[:, columns])
        by_value = is_replaced[:, self.group_of_experiment[self.likelihood.experiment_of_value]]
        return State(inputs, state.scores, wide, np.where(by_value, other.simulated, state.simulated))

    def prior_moments(self, wide: Array) -> tuple[Array, Array]:
        """Return the mean and the sd (rows, inputs) of each input's prior, were it not truncated."""
        hyperparameters = self._specimens.hyperparameters(wide)
        means = np.empty((len(wide), self.input_count))
        sds = np.empty_like(means)
        for population, entries in zip(self.populations, self.entries, strict=True):
            means[:, entries], sds[:, entries] = population.moments(hyperparameters)
        return means, sds

    def log_prior(self, state: State) -> Array:
        """Return the log-density (rows,) of the inputs and the scores, up to a constant."""
        total = self._log_priors_of_inputs(state).sum(axis=1) - 0.5 * np.sum(state.scores**2, axis=1)
        total += self._specimens.prior.log_factors(state.wide)
        return np.where((np.abs(state.scores) < LARGEST_SCORE).all(axis=1), total, -np.inf)

    def log_posterior(self, state: State) -> Array:
        """Return that plus the log-likelihood."""
        return np.asarray(self.log_prior(state) + self.likelihood.total(state.simulated, state.wide))

    def given_inputs(self, state: State, index: int) -> Array:
        """Return what depends on one of the scores in the log posterior: (rows,)."""
        scores = state.scores[:, index]
        total = np.where(np.abs(scores) < LARGEST_SCORE, -0.5 * scores**2, -np.inf)
        for population, entries in zip(self.populations, self.entries, strict=True):
            if self.score_names[index] in population.hyperpriors:
                hyperparameters = self._specimens.hyperparameters(state.wide)
                with np.errstate(all="ignore"):
                    return np.asarray(
                        total + population.latent_log_density(state.inputs[:, entries], hyperparameters).sum(axis=1)
                    )
        return np.asarray(total + self.likelihood.total(state.simulated, state.wide))

    def by_group(self, state: State) -> Array:
        """Return what depends on each group's local inputs in the log posterior: (rows, groups)."""
        of_experiments = self.likelihood.terms(state.simulated, state.wide)
        return np.asarray(of_experiments @ self._to_groups + self.local(self._log_priors_of_inputs(state)).sum(axis=2))

    def _log_priors_of_inputs(self, state: State) -> Array:
        hyperparameters = self._specimens.hyperparameters(state.wide)
        log_priors = np.empty_like(state.inputs)
        with np.errstate(all="ignore"):
            for population, entries in zip(self.populations, self.entries, strict=True):
                log_priors[:, entries] = population.latent_log_density(state.inputs[:, entries], hyperparameters)
        return np.where(np.isnan(log_priors), -np.inf, log_priors)


def _population_of_each_parameter(specimens: Specimens) -> list[Population]:
    """Return the populations in the parameters' order, with one of a single specimen for each that is shared."""
    by_name = {population.name: population for population in specimens.populations}
    in_all = np.zeros(len(specimens.columns_of_experiments), dtype=int)
    axes = specimens.prior.of_parameters().axes
    return [by_name.get(axis.name) or Population(axis.name, "", ("",), in_all, axis.prior) for axis in axes]


def _lay_out(populations: Sequence[Population], is_local: Array) -> tuple[int, list[Array]]:
    """Return the number of global inputs, and each parameter's inputs."""
    counts = np.array([len(population.labels) for population in populations])
    global_count = int(counts[~is_local].sum())
    entries = []
    for index, count in enumerate(counts):
        if is_local[index]:
            entries.append(global_count + is_local[:index].sum() + is_local.sum() * np.arange(count))
        else:
            entries.append(counts[:index][~is_local[:index]].sum() + np.arange(count))
    return global_count, entries
