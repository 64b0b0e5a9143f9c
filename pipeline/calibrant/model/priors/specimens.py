"""Where all that is estimated lies in a *wide* row of values, and the map from that to each experiment's parameters.

A wide row begins like any other, with the axes of the space. There, a parameter with `per` has the value of a new
specimen, which no measurement has seen. The hyperparameters follow, and then each parameter's specimens.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.population import Population

if TYPE_CHECKING:
    from calibrant.model.priors.prior import Prior

# New specimens that break a constraint are drawn again up to so many times, which nearly always serves if 0.3% of them
# are allowed.
_MOST_TRIES = 2000


@dataclass(frozen=True)
class Specimens:
    """The parameters that have a value of their own in each specimen. Without any, a wide row is an ordinary one."""

    prior: "Prior"
    populations: tuple[Population, ...]

    @cached_property
    def hyperpriors(self) -> dict[str, Marginal]:
        """The prior of each hyperparameter, by its name."""
        return {name: prior for population in self.populations for name, prior in population.hyperpriors.items()}

    @cached_property
    def names(self) -> list[str]:
        """Those of a wide row's columns."""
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
        """The columns (experiments, axes) of each experiment's ordinary row. One serves all if they are alike."""
        experiment_count = len(self.populations[0].specimen_of_experiment) if self.populations else 1
        columns = np.tile(np.arange(len(self.prior.axes)), (experiment_count, 1))
        for population in self.populations:
            own = self.columns[population.name][population.specimen_of_experiment]
            columns[:, self.prior.names.index(population.name)] = own
        return columns

    def of_experiments(self, wide: Array) -> Array:
        """Return each experiment's ordinary values (…, experiments, axes)."""
        return np.asarray(wide[..., self.columns_of_experiments])

    def of_labels(self, wide: Array, labels: Mapping[str, str], rng: np.random.Generator) -> Array:
        """Return ordinary rows for the specimens with these `labels`, by `per`. Without a label, a specimen is new.

        A row that cannot meet the constraints is replaced by one that does. Raises `InputError` if none does.
        """
        wide = wide.copy()
        new = []
        for population in self.populations:
            if population.per in labels:
                column = self.columns[population.name][population.labels.index(labels[population.per])]
                wide[:, self.prior.names.index(population.name)] = wide[:, column]
            else:
                new.append(population)
        values = wide[:, : len(self.prior.axes)]
        if not labels or not self.prior.constraints:
            return values

        # The rows' own new values were drawn to suit other new ones, and not those that are known.
        lacking = self._draw_new(wide, new, rng)
        allowed = np.setdiff1d(np.arange(len(wide)), lacking)
        if not allowed.size:
            described = " with ".join(f"{per} '{label}'" for per, label in labels.items())
            raise InputError(f"{described} breaks the constraints at every draw. Ask about other specimens.")
        values[lacking] = values[rng.choice(allowed, len(lacking))]
        return values

    def labels_of(self, experiment: int) -> dict[str, str]:
        """Return the labels of an experiment's specimens, by `per`."""
        return {entry.per: entry.labels[entry.specimen_of_experiment[experiment]] for entry in self.populations}

    def hyperparameters(self, wide: Array) -> dict[str, Array]:
        """Return a column (rows, 1) for each hyperparameter, by its name."""
        first = len(self.prior.axes)
        return {name: wide[:, [first + index]] for index, name in enumerate(self.hyperpriors)}

    def all_alike(self, values: Array) -> Array:
        """Return wide rows in which every specimen has the value in an ordinary row. The hyperparameters are NaN."""
        wide = np.full((len(values), len(self.names)), np.nan)
        wide[:, : values.shape[1]] = values
        for name, columns in self.columns.items():
            wide[:, columns] = values[:, [self.prior.names.index(name)]]
        return wide

    def with_new_specimen(self, wide: Array, rng: np.random.Generator) -> Array:
        """Return the rows, each with a new specimen from its own populations that meets the constraints.

        Where none can be found, the first experiment's stands in.
        """
        wide = wide.copy()
        lacking = self._draw_new(wide, self.populations, rng)
        wide[lacking, : len(self.prior.axes)] = self.of_experiments(wide[lacking])[:, 0]
        return wide

    def _draw_new(self, wide: Array, populations: Sequence[Population], rng: np.random.Generator) -> Array:
        """Draw the new specimen of some populations into the rows, and return those that still break a constraint."""
        lacking = np.arange(len(wide))
        for _ in range(_MOST_TRIES):
            hyperparameters = self.hyperparameters(wide[lacking])
            for population in populations:
                drawn = population.draw((len(lacking), 1), hyperparameters, rng)
                wide[lacking, self.prior.names.index(population.name)] = drawn[:, 0]
            lacking = lacking[~self.prior.feasible(wide[lacking, : len(self.prior.axes)])]
            if not lacking.size or not populations:
                break
        return lacking

    def from_posterior(self, posterior: Mapping[str, Array], rng: np.random.Generator) -> Array:
        """Return wide draws (chain, draw, columns) from a stored posterior's variables, with new specimens."""
        shape = next(iter(posterior.values())).shape[:2]
        wide = np.empty((*shape, len(self.names)))
        for index, name in enumerate([*self.prior.names, *self.hyperpriors]):
            wide[..., self.columns.get(name, index)] = posterior[name]
        return self.with_new_specimen(wide.reshape(-1, len(self.names)), rng).reshape(wide.shape)

    def log_density(self, wide: Array) -> Array:
        """Return the prior's log-density (rows,) in the user's units, without the new specimen or any constraints."""
        hyperparameters = self.hyperparameters(wide)
        total = self.prior.log_factors(wide)
        for index, axis in enumerate(self.prior.axes):
            if axis.name not in self.columns:
                total += axis.prior.log_density(wide[:, index])
        for name, prior in self.hyperpriors.items():
            total += prior.log_density(hyperparameters[name][:, 0])
        for population in self.populations:
            total += population.log_density(wide[:, self.columns[population.name]], hyperparameters).sum(axis=1)
        return total
