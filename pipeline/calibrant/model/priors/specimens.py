"""Where the specimens lie in a row of values, and the map from that row to each experiment's parameters.

A row begins with the prior's axes. There, a parameter with `per` has the value of a new specimen, which no measurement
has seen. The populations' hyperparameters follow, and then each parameter's specimens.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.model.priors.constraints import Condition, Constraint
from calibrant.model.priors.joint_population import JointPopulation, joint_populations
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.population import Population

if TYPE_CHECKING:
    from calibrant.model.priors.prior import Prior

# New specimens that break a constraint are drawn again up to so many times, which nearly always serves if 0.3% of them
# are allowed.
_MOST_TRIES = 2000


@dataclass(frozen=True)
class Specimens:
    """The parameters that have a value of their own in each specimen. Without any, a row has only the axes."""

    prior: "Prior"
    populations: tuple[Population, ...]

    @cached_property
    def hyperpriors(self) -> dict[str, Marginal]:
        """The prior of each hyperparameter, by its name."""
        return {name: prior for population in self.populations for name, prior in population.hyperpriors.items()}

    @cached_property
    def names(self) -> list[str]:
        """Those of a row's columns."""
        of_specimens = [name for population in self.populations for name in population.specimen_names]
        return [*self.prior.names, *self.hyperpriors, *of_specimens]

    @cached_property
    def columns(self) -> dict[str, Array]:
        """The columns of each parameter's specimens, by its name."""
        columns = {}
        start = len(self.prior.names) + len(self.hyperpriors)
        for population in self.populations:
            columns[population.name] = start + np.arange(len(population.labels))
            start += len(population.labels)
        return columns

    @cached_property
    def columns_of_experiments(self) -> Array:
        """The columns (experiments, axes) of each experiment's own values. One row serves all if they are alike."""
        experiment_count = len(self.populations[0].specimen_of_experiment) if self.populations else 1
        columns = np.tile(np.arange(len(self.prior.axes)), (experiment_count, 1))
        for population in self.populations:
            own = self.columns[population.name][population.specimen_of_experiment]
            columns[:, self.prior.names.index(population.name)] = own
        return columns

    @cached_property
    def groupings(self) -> list[list[Population]]:
        """The populations, sorted into those that group the experiments alike. The finest grouping comes first."""
        by_grouping: dict[tuple[int, ...], list[Population]] = {}
        for population in self.populations:
            by_grouping.setdefault(tuple(population.specimen_of_experiment), []).append(population)
        return sorted(by_grouping.values(), key=lambda grouping: -len(grouping[0].labels))

    @cached_property
    def joint_populations(self) -> list[JointPopulation]:
        """The populations as they are drawn together, the coarsest first."""
        return joint_populations(self, np.arange(len(self.columns_of_experiments)))

    def of_experiments(self, values: Array) -> Array:
        """Return each experiment's own values (…, experiments, axes)."""
        return np.asarray(values[..., self.columns_of_experiments])

    def of_labels(self, values: Array, labels: Mapping[str, str], rng: np.random.Generator) -> Array:
        """Return the values (rows, axes) of the specimens with these `labels`, by `per`. One without a label is new.

        A row that cannot meet the constraints is replaced by one that does. Raises `InputError` if none does.
        """
        values = values.copy()
        new = []
        for population in self.populations:
            if population.per in labels:
                column = self.columns[population.name][population.labels.index(labels[population.per])]
                values[:, self.prior.names.index(population.name)] = values[:, column]
            else:
                new.append(population.name)

        if labels and self.prior.constraints:  # The rows' new specimens suit each other, and not the known ones.
            lacking = self._draw_new(values, new, rng)
            allowed = np.setdiff1d(np.arange(len(values)), lacking)
            if not allowed.size:
                described = " with ".join(f"{per} '{label}'" for per, label in labels.items())
                raise InputError(f"{described} breaks the constraints at every draw. Ask about other specimens.")
            values[lacking] = values[rng.choice(allowed, len(lacking))]
        return values[:, : len(self.prior.axes)]

    def labels_of(self, experiment: int) -> dict[str, str]:
        """Return the labels of an experiment's specimens, by `per`."""
        return {entry.per: entry.labels[entry.specimen_of_experiment[experiment]] for entry in self.populations}

    def hyperparameters(self, values: Array) -> dict[str, Array]:
        """Return a column (rows, 1) for each of the populations' hyperparameters, by its name."""
        first = len(self.prior.axes)
        return {name: values[:, [first + index]] for index, name in enumerate(self.hyperpriors)}

    def all_alike(self, of_axes: Array) -> Array:
        """Return rows in which every specimen has its parameter's value in `of_axes`. The hyperparameters are NaN."""
        values = np.full((len(of_axes), len(self.names)), np.nan)
        values[:, : of_axes.shape[1]] = of_axes
        for name, columns in self.columns.items():
            values[:, columns] = of_axes[:, [self.prior.names.index(name)]]
        return values

    def with_new_specimen(self, values: Array, rng: np.random.Generator) -> Array:
        """Return the rows, each with a new specimen from its own populations that meets the constraints.

        Where none can be found, the first experiment's stands in.
        """
        values = values.copy()
        lacking = self._draw_new(values, self.columns, rng)
        values[lacking, : len(self.prior.axes)] = self.of_experiments(values[lacking])[:, 0]
        return values

    def from_posterior(self, posterior: Mapping[str, Array], rng: np.random.Generator) -> Array:
        """Return the values (chain, draw, columns) of a stored posterior's variables, with new specimens."""
        shape = next(iter(posterior.values())).shape[:2]
        values = np.empty((*shape, len(self.names)))
        for index, name in enumerate([*self.prior.names, *self.hyperpriors]):
            values[..., self.columns.get(name, index)] = posterior[name]
        return self.with_new_specimen(values.reshape(-1, len(self.names)), rng).reshape(values.shape)

    def log_density(self, values: Array) -> Array:
        """Return the prior's log-density (rows,) in the user's units, up to a constant, without the new specimen."""
        hyperparameters = self.hyperparameters(values)
        total = self.shared_log_factors(values)
        for index, axis in enumerate(self.prior.axes):
            if axis.name not in self.columns:
                total += axis.prior.log_density(values[:, index])
        for name, prior in self.hyperpriors.items():
            total += prior.log_density(hyperparameters[name][:, 0])
        for population in self.populations:
            total += population.log_density(values[:, self.columns[population.name]], hyperparameters).sum(axis=1)
        for joint in self.joint_populations:
            total += joint.log_factor(values)
        return total

    def shared_log_factors(self, values: Array) -> Array:
        """Return what the dependences among the parameters without `per` add to each row's log-density."""
        return self._with_shared_dependences.log_factors(values)

    @cached_property
    def _with_shared_dependences(self) -> "Prior":
        shared = [dependence for dependence in self.prior.dependences if dependence.names[0] not in self.columns]
        return replace(self.prior, dependences=tuple(shared))

    def _draw_new(self, values: Array, names: Collection[str], rng: np.random.Generator) -> Array:
        """Draw the new specimen of some parameters into the rows, and return the rows that still break a constraint."""
        joints = [joint for joint in self.joint_populations if any(name in names for name in joint.names)]
        for joint in joints:
            self._draw_until(joint.conditions, values, np.arange(len(values)), [joint], names, rng)
        lacking = np.flatnonzero(~self.prior.feasible(values))
        return self._draw_until(self.prior.constraints, values, lacking, joints, names, rng)

    def _draw_until(
        self,
        conditions: Sequence[Condition | Constraint],
        values: Array,
        rows: Array,
        joints: Sequence[JointPopulation],
        names: Collection[str],
        rng: np.random.Generator,
    ) -> Array:
        """Draw some parameters' new specimen into some rows until the conditions hold. Return those where they fail."""
        for _ in range(_MOST_TRIES):
            if not rows.size or not joints:
                break
            for joint in joints:
                for name, drawn in joint.draw(values[rows], 1, rng).items():
                    if name in names:
                        values[rows, self.prior.names.index(name)] = drawn[:, 0]
            rows = rows[~self.prior.feasible(values[rows], conditions)]
        return rows
