"""Populations that correlations or constraints tie together, so that a specimen draws its values from them jointly.

A constraint truncates the population of the finest grouping that it names, given the values of the coarser groupings
and the shared parameters. The specimens' density is divided by the share that it allows, which depends on those values
and on the hyperparameters. Without that, an estimated population would be drawn away from the constraint.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from calibrant.arrays import Array, batches
from calibrant.model.priors.constraints import Condition
from calibrant.model.priors.directional import normal_probabilities, points_per_region
from calibrant.model.priors.joint.dependence import Copula
from calibrant.model.priors.population import Population

if TYPE_CHECKING:
    from calibrant.model.priors.specimens import Specimens

# The allowed shares are computed for so many points at a time, which bounds the memory.
_BATCH_POINTS = 500_000


@dataclass(frozen=True)
class JointPopulation:
    """The joint distribution of one or more parameters that have the same specimens."""

    specimens: "Specimens"
    members: tuple[Population, ...]
    conditions: tuple[Condition, ...]
    """The parts of the constraints that truncate it."""
    experiments: Array
    """The indices of the experiments in which they hold."""

    @property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    def draw(self, values: Array, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draw each member's values (rows, count) at the hyperparameters of some rows, whatever the constraints."""
        hyperparameters = self.specimens.hyperparameters(values)
        scores = self._copula.draw(len(values) * count, rng).T.reshape(len(self.members), len(values), count)
        by_member = zip(self.members, scores, strict=True)
        return {member.name: member.at_scores(own, hyperparameters) for member, own in by_member}

    def log_factor(self, values: Array) -> Array:
        """Return what must be added (rows,) to the members' own log-densities, at rows that meet the constraints."""
        return np.asarray(self.log_copula(values).sum(axis=1) - self._log_allowed(values))

    def log_copula(self, values: Array) -> Array:
        """Return what the correlations add to each specimen's log-density: (rows, specimens)."""
        shape = (len(values), len(self.members[0].labels))
        if not self._is_correlated:
            return np.zeros(shape)
        hyperparameters = self.specimens.hyperparameters(values)
        scores = [
            member.normal_scores(values[:, self.specimens.columns[member.name]], hyperparameters).ravel()
            for member in self.members
        ]
        log_factor = self._copula.log_factor(np.column_stack(scores)).reshape(shape)
        return np.where(np.isfinite(log_factor), log_factor, -np.inf)

    def _log_allowed(self, values: Array) -> Array:
        """Return the sum (rows,) over the specimens of the logarithm of the share that the conditions allow.

        It is +∞ where they allow nothing, which makes such a row impossible.
        """
        total = np.zeros(len(values))
        if not self.conditions:
            return total

        columns, specimen_counts = self._contexts
        dimensions = len(self._truncated)
        for rows in batches(len(values), _BATCH_POINTS // (len(columns) * points_per_region(dimensions))):
            batch = values[rows]
            conditions = partial(self._judge, batch, self.conditions)
            inequalities = partial(self._judge, batch, self._inequalities)
            shares = normal_probabilities(conditions, inequalities, len(batch) * len(columns), dimensions)
            log_shares = np.log(np.where(shares > 0, shares, np.inf))
            total[rows] = log_shares.reshape(len(batch), -1) @ specimen_counts
        return total

    def _judge(self, values: Array, conditions: Sequence[Condition], regions: Array, points: Array) -> Array:
        """Return where each condition holds in each of a specimen's experiments, along a new first axis.

        There is a region for each row of values in each context. `points` are standard normal.
        """
        columns, _ = self._contexts
        row, context = np.divmod(regions, len(columns))
        hyperparameters = {name: column[row, 0] for name, column in self.specimens.hyperparameters(values).items()}
        scores = points @ self._root_of_truncated.T
        own = {
            member.name: member.at_scores(scores[..., index], hyperparameters)
            for index, member in enumerate(self._truncated)
        }

        shape = np.broadcast_shapes(regions.shape, points.shape[:-1])
        results = []
        for in_experiment in columns.swapaxes(0, 1):
            given = {name: values[row, in_experiment[context, index]] for index, name in enumerate(self._given)}
            by_name = {**own, **given, **self.specimens.prior.fixed}
            results += [np.broadcast_to(condition.holds(by_name), shape) for condition in conditions]
        return np.array(results)

    @cached_property
    def _contexts(self) -> tuple[Array, Array]:
        """The distinct *contexts* of the specimens, and how many specimens have each.

        A context holds the columns of the `_given` parameters in each of a specimen's experiments: (contexts,
        experiments, given). Experiments that agree in them count once, so there are several only if groupings cross.
        """
        indices = [self.specimens.prior.names.index(name) for name in self._given]
        by_specimen: dict[int, set[tuple[int, ...]]] = {}
        for experiment in self.experiments:
            columns = tuple(self.specimens.columns_of_experiments[experiment, indices])
            by_specimen.setdefault(self.members[0].specimen_of_experiment[experiment], set()).add(columns)

        counts = Counter(tuple(sorted(context)) for context in by_specimen.values())
        longest = max(len(context) for context in counts)
        padded = [context + context[-1:] * (longest - len(context)) for context in counts]
        return np.array(padded, dtype=int), np.array(list(counts.values()))

    @cached_property
    def _named(self) -> set[str]:
        return {name for condition in self.conditions for name in condition.names}

    @cached_property
    def _truncated(self) -> list[Population]:
        """The members that the conditions name."""
        return [member for member in self.members if member.name in self._named]

    @cached_property
    def _given(self) -> list[str]:
        """The other estimated parameters that they name."""
        return [name for name in self.specimens.prior.parameters if name in self._named and name not in self.names]

    @cached_property
    def _inequalities(self) -> list[Condition]:
        return [inequality for condition in self.conditions for inequality in condition.inequalities]

    @cached_property
    def _root_of_truncated(self) -> Array:
        """The Cholesky factor of the correlations of the `_truncated` members."""
        indices = [self.names.index(member.name) for member in self._truncated]
        return np.asarray(np.linalg.cholesky(self._copula.correlations[np.ix_(indices, indices)]))

    @cached_property
    def _copula(self) -> Copula:
        correlations = np.eye(len(self.members))
        for dependence in self.specimens.prior.dependences:
            if isinstance(dependence, Copula) and dependence.names[0] in self.names:
                indices = [self.names.index(name) for name in dependence.names]
                correlations[np.ix_(indices, indices)] = dependence.correlations
        return Copula(tuple(self.names), correlations)

    @cached_property
    def _is_correlated(self) -> bool:
        return bool(np.triu(self._copula.correlations, 1).any())


def joint_populations(specimens: "Specimens", experiments: Array) -> list[JointPopulation]:
    """Return the smallest sets of populations that are tied to no other of their grouping, the coarsest first.

    The constraints hold in the `experiments` with these indices. Those that involve no estimated population truncate
    none: they restrict the product of all the fixed priors, as they do without specimens.
    """
    prior = specimens.prior
    estimated = {population.name for population in specimens.populations if population.is_estimated}
    unassigned = [condition for constraint in prior.constraints for condition in constraint.conditions]

    joints = []
    for grouping in specimens.groupings:
        names = {population.name for population in grouping}
        conditions = [condition for condition in unassigned if condition.names & names]
        unassigned = [condition for condition in unassigned if not condition.names & names]

        ties = [{population.name} for population in grouping]
        ties += [names & condition.names for condition in conditions]
        ties += [names.intersection(dependence.names) for dependence in prior.dependences]
        for tied in _merged(ties):
            members = tuple(population for population in grouping if population.name in tied)
            own = tuple(condition for condition in conditions if condition.names & tied)
            involved = tied.union(*(condition.names for condition in own))
            joints.append(JointPopulation(specimens, members, own if involved & estimated else (), experiments))
    return joints[::-1]


def _merged(ties: list[set[str]]) -> list[set[str]]:
    """Return the disjoint sets that result from merging all the ties that overlap."""
    merged: list[set[str]] = []
    for tie in filter(None, ties):
        overlapping = [names for names in merged if names & tie]
        merged = [names for names in merged if not names & tie]
        merged.append(tie.union(*overlapping))
    return merged
