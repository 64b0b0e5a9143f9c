"""The posterior of a model with specimens, in the coordinates in which its chains move.

A chain has two vectors. `latent` holds the latent numbers of all that the simulator is given: see `Population`, of
which a shared parameter is one with a single specimen. `hyper` holds the normal scores of the hyperparameters, on which
no run depends: those of the populations, and what is estimated of the errors.

The experiments fall into *groups*: the specimens of the parameters that have the most. Those parameters' latent numbers
are *local*, and come last, group by group. All others are *global*. Given those and the hyperparameters, the groups are
independent.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from calibrant.arrays import Array
from calibrant.infer.specimens.by_experiment import ByExperiment
from calibrant.infer.target import Counts, Target
from calibrant.model.model import Model
from calibrant.model.priors.joint.dependence import Copula
from calibrant.model.priors.joint_population import joint_populations
from calibrant.model.priors.marginal import LARGEST_SCORE
from calibrant.model.priors.population import Population
from calibrant.model.priors.specimens import Specimens


class State(NamedTuple):
    """Some chains, a row each."""

    latent: Array
    hyper: Array
    values: Array
    """The same in the user's units. The columns of a new specimen are not filled in."""
    simulated: Array

    def take(self, rows: Array | slice) -> "State":
        return State(*(array[rows] for array in self))

    @classmethod
    def joined(cls, states: Sequence["State"]) -> "State":
        return cls(*(np.vstack(arrays) for arrays in zip(*states, strict=True)))

    def where(self, is_replaced: Array, other: "State") -> "State":
        """Return these chains, with another state's in the rows that a mask marks."""
        return State(*(np.where(is_replaced[:, None], new, old) for old, new in zip(self, other, strict=True)))


class Hierarchy:
    """Computes with states, and counts its evaluations of the likelihood in `counts`.

    Attributes:
        entries: For each parameter, the indices in `latent` of its specimens.
        slots: The index in `latent` (experiments, parameters) that each experiment reads for each parameter.
        is_local: For each parameter.
        global_count: How many latent numbers are global.
    """

    def __init__(self, model: Model) -> None:
        prior = model.prior
        specimens = prior.specimens
        self.specimens = specimens
        self.likelihood = ByExperiment(model)
        self.counts = Counts()

        self.populations = _population_of_each_parameter(specimens)
        finest = specimens.groupings[0]
        self.group_of_experiment = finest[0].specimen_of_experiment
        self.group_count = len(finest[0].labels)
        self._local_names = [population.name for population in finest]
        self.is_local = np.isin(prior.parameters, self._local_names)
        self.global_count, self.entries = _lay_out(self.populations, self.is_local)
        self.latent_count = sum(len(entries) for entries in self.entries)

        by_parameter = zip(self.entries, self.populations, strict=True)
        self.slots = np.column_stack([entries[entry.specimen_of_experiment] for entries, entry in by_parameter])
        self._columns = [specimens.columns.get(name, np.array([index])) for index, name in enumerate(prior.parameters)]

        error_axes = prior.axes[len(prior.parameters) :]
        self.hyperpriors = [*specimens.hyperpriors.values(), *(axis.prior for axis in error_axes)]
        self.hyper_names = [*specimens.hyperpriors, *(axis.name for axis in error_axes)]
        self._hyper_columns = [specimens.names.index(name) for name in self.hyper_names]

        experiments = np.arange(len(self.group_of_experiment))
        self._to_groups = sparse.csr_array((np.ones(len(experiments)), (experiments, self.group_of_experiment)))
        # One that a fold has left out must not constrain what it shares with the others.
        self._measured_experiments = np.unique(self.likelihood.experiment_of_value)
        self._joints = joint_populations(specimens, self._measured_experiments)

    @classmethod
    def of(cls, target: Target) -> "Hierarchy":
        """Return the posterior of a target, which must have a model."""
        assert target.model is not None
        return cls(target.model)

    def local(self, latent: Array) -> Array:
        """Return the local ones of some latent numbers (…, latent), as (…, groups, local parameters)."""
        return latent[..., self.global_count :].reshape(*latent.shape[:-1], self.group_count, -1)

    def joined(self, of_global: Array, of_local: Array) -> Array:
        """Return the latent numbers (rows, latent) that have these global and local parts."""
        return np.hstack([of_global, of_local.reshape(len(of_local), -1)])

    def values(self, latent: Array, hyper: Array) -> Array:
        """Return the rows of values that some coordinates stand for."""
        values = np.zeros((len(latent), len(self.specimens.names)))
        for population, entries, columns in zip(self.populations, self.entries, self._columns, strict=True):
            values[:, columns] = population.values(latent[:, entries])
        for index, (prior, column) in enumerate(zip(self.hyperpriors, self._hyper_columns, strict=True)):
            values[:, column] = prior.at_scores(hyper[:, index].clip(-LARGEST_SCORE, LARGEST_SCORE))
        return values

    def coordinates(self, values: Array) -> tuple[Array, Array]:
        """Return `latent` and `hyper` for some rows of values."""
        latent = np.empty((len(values), self.latent_count))
        for population, entries, columns in zip(self.populations, self.entries, self._columns, strict=True):
            latent[:, entries] = population.latent(values[:, columns])
        hyper = np.empty((len(values), len(self.hyperpriors)))
        for index, (prior, column) in enumerate(zip(self.hyperpriors, self._hyper_columns, strict=True)):
            hyper[:, index] = prior.normal_scores(values[:, column])
        return latent, hyper

    def state(self, latent: Array, hyper: Array, whole: bool = False) -> State:
        """Simulate the experiments that the priors and constraints allow; with `whole`, only if they allow all."""
        values = self.values(latent, hyper)
        of_experiments = self.specimens.of_experiments(values)
        rows = of_experiments.reshape(-1, of_experiments.shape[-1])
        with np.errstate(all="ignore"):
            is_wanted = self.specimens.prior.allows(rows) & np.isfinite(rows).all(axis=1)
        is_wanted = is_wanted.reshape(len(values), -1)
        if whole:
            is_wanted &= is_wanted[:, self._measured_experiments].all(axis=1, keepdims=True)

        simulated = self.likelihood.simulate(values, is_wanted)
        has_failed = np.zeros_like(is_wanted)
        failed_rows, failed_values = np.nonzero(np.isnan(simulated))
        has_failed[failed_rows, self.likelihood.experiment_of_value[failed_values]] = True
        self.counts.count_experiments(of_experiments, is_wanted, has_failed)
        return State(latent, hyper, values, simulated)

    def with_hyper(self, state: State, index: int, scores: Array) -> State:
        """Return a state with other normal `scores` (rows,) for one hyperparameter."""
        hyper = state.hyper.copy()
        hyper[:, index] = scores
        values = state.values.copy()
        values[:, self._hyper_columns[index]] = self.hyperpriors[index].at_scores(
            scores.clip(-LARGEST_SCORE, LARGEST_SCORE)
        )
        return state._replace(hyper=hyper, values=values)

    def with_groups(self, state: State, is_replaced: Array, other: State) -> State:
        """Return a state whose groups are another's where a mask (rows, groups) says. The two differ only locally."""
        of_local = np.where(is_replaced[..., None], self.local(other.latent), self.local(state.latent))
        latent = self.joined(state.latent[:, : self.global_count], of_local)
        values = state.values.copy()
        for parameter in np.flatnonzero(self.is_local):
            columns = self._columns[parameter]
            values[:, columns] = np.where(is_replaced, other.values[:, columns], state.values[:, columns])
        by_value = is_replaced[:, self.group_of_experiment[self.likelihood.experiment_of_value]]
        return State(latent, state.hyper, values, np.where(by_value, other.simulated, state.simulated))

    def prior_moments(self, values: Array) -> tuple[Array, Array]:
        """Return the mean and the sd (rows, latent) of each latent number's prior, were it not truncated."""
        hyperparameters = self.specimens.hyperparameters(values)
        means = np.empty((len(values), self.latent_count))
        sds = np.empty_like(means)
        for population, entries in zip(self.populations, self.entries, strict=True):
            means[:, entries], sds[:, entries] = population.moments(hyperparameters)
        return means, sds

    @cached_property
    def inverse_correlations(self) -> tuple[Array, Array]:
        """The inverses of the prior's correlation matrices of the global latent numbers, and of a group's."""
        size = self.global_count + self.is_local.sum()
        correlations = np.eye(size)
        prior = self.specimens.prior
        for dependence in prior.dependences:
            if isinstance(dependence, Copula):
                by_specimen = np.column_stack([self.entries[prior.names.index(name)] for name in dependence.names])
                for entries in by_specimen[by_specimen[:, 0] < size]:
                    correlations[np.ix_(entries, entries)] = dependence.correlations
        inverse = np.linalg.inv(correlations)
        return inverse[: self.global_count, : self.global_count], inverse[self.global_count :, self.global_count :]

    def log_prior(self, state: State) -> Array:
        """Return the log-density (rows,) of the prior in these coordinates, up to a constant."""
        total = self._log_priors_of_latent(state).sum(axis=1) - 0.5 * np.sum(state.hyper**2, axis=1)
        total += self.specimens.shared_log_factors(state.values)
        with np.errstate(all="ignore"):
            for joint in self._joints:
                total += joint.log_factor(state.values)
        return np.where((np.abs(state.hyper) < LARGEST_SCORE).all(axis=1), total, -np.inf)

    def log_posterior(self, state: State) -> Array:
        """Return that plus the log-likelihood."""
        return np.asarray(self.log_prior(state) + self.likelihood.total(state.simulated, state.values))

    def log_conditional(self, state: State, index: int) -> Array:
        """Return what depends on one hyperparameter in the log posterior: (rows,)."""
        scores = state.hyper[:, index]
        total = np.where(np.abs(scores) < LARGEST_SCORE, -0.5 * scores**2, -np.inf)
        for population, entries in zip(self.populations, self.entries, strict=True):
            if self.hyper_names[index] in population.hyperpriors:
                hyperparameters = self.specimens.hyperparameters(state.values)
                (joint,) = [joint for joint in self._joints if population.name in joint.names]
                with np.errstate(all="ignore"):
                    total += population.latent_log_density(state.latent[:, entries], hyperparameters).sum(axis=1)
                    return np.asarray(total + joint.log_factor(state.values))
        return np.asarray(total + self.likelihood.total(state.simulated, state.values))

    def by_group(self, state: State) -> Array:
        """Return what depends on each group's local latent numbers in the log posterior: (rows, groups)."""
        total = self.likelihood.terms(state.simulated, state.values) @ self._to_groups
        total += self.local(self._log_priors_of_latent(state)).sum(axis=2)
        with np.errstate(all="ignore"):
            for joint in self._joints:
                if joint.names[0] in self._local_names:
                    total += joint.log_copula(state.values)
        return np.asarray(total)

    def _log_priors_of_latent(self, state: State) -> Array:
        hyperparameters = self.specimens.hyperparameters(state.values)
        log_priors = np.empty_like(state.latent)
        with np.errstate(all="ignore"):
            for population, entries in zip(self.populations, self.entries, strict=True):
                log_priors[:, entries] = population.latent_log_density(state.latent[:, entries], hyperparameters)
        return np.where(np.isnan(log_priors), -np.inf, log_priors)


def _population_of_each_parameter(specimens: Specimens) -> list[Population]:
    """Return the populations in the parameters' order, with one of a single specimen for each that is shared."""
    by_name = {population.name: population for population in specimens.populations}
    in_all = np.zeros(len(specimens.columns_of_experiments), dtype=int)
    axes = specimens.prior.of_parameters().axes
    return [by_name.get(axis.name) or Population(axis.name, "", ("",), in_all, axis.prior) for axis in axes]


def _lay_out(populations: Sequence[Population], is_local: Array) -> tuple[int, list[Array]]:
    """Return the number of global latent numbers, and each parameter's indices among all."""
    counts = np.array([len(population.labels) for population in populations])
    global_count = int(counts[~is_local].sum())
    entries = []
    for index, count in enumerate(counts):
        if is_local[index]:
            entries.append(global_count + is_local[:index].sum() + is_local.sum() * np.arange(count))
        else:
            entries.append(counts[:index][~is_local[:index]].sum() + np.arange(count))
    return global_count, entries
