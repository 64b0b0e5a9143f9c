"""The covariance of all outputs' summaries under one component. Only specimens tie the outputs together."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from calibrant.arrays import Array, square_root
from calibrant.model.misfit.summaries import Covariances, Summaries
from calibrant.model.misfit.terms import Component, Kind, Pattern, Term


def covariance_of(terms: Sequence[Term], covariances: Covariances) -> Array:
    """Return the covariance of one output's summaries under some of its terms."""
    outliers = [term for term in terms if term.pattern.kind == Kind.OUTLIER]
    sizes = np.array([term.size for term in outliers])
    rows = covariances.summaries.weights[[term.pattern.index for term in outliers]] * sizes[:, None]

    covariance = rows.T @ rows
    for term in terms:
        if term.pattern.kind != Kind.OUTLIER:
            covariance += term.size**2 * covariances(term.pattern)
    return np.asarray(covariance)


def specimen_columns(summaries: Summaries, parameter: int, experiments: Array) -> Array:
    """Return the summaries' derivatives (summaries, experiments) by a parameter's value in each experiment alone."""
    slopes = summaries.slopes[:, parameter] @ summaries.weights
    return np.asarray(slopes[:, None] * (summaries.experiment[:, None] == experiments))


def experiments_of(covariances: Mapping[str, Covariances]) -> Array:
    """Return the indices of the experiments that have summaries."""
    return np.unique(np.concatenate([of_output.summaries.experiment for of_output in covariances.values()]))


def root_between(pattern: Pattern, covariances: Mapping[str, Covariances]) -> Array:
    """Return a root of the covariance of a parameter's values in those experiments."""
    any_output = next(iter(covariances.values()))
    return square_root(any_output.of_own_values(pattern, experiments_of(covariances)))


class JointCovariance:
    """Σ = B + UUᵀ over the outputs' summaries side by side, where B has a block for each output and U the specimens.

    Attributes:
        rows: Where each output's summaries lie among all.
    """

    def __init__(self, component: Component, covariances: Mapping[str, Covariances]) -> None:
        self.rows: dict[str, slice] = {}
        self._blocks = {}
        count = 0
        for name, of_output in covariances.items():
            self._blocks[name] = covariance_of([term for term in component if term.output == name], of_output)
            self.rows[name] = slice(count, count + len(self._blocks[name]))
            count += len(self._blocks[name])

        experiments = experiments_of(covariances)
        columns = [np.empty((count, 0))]
        for term in component:
            if term.pattern.kind == Kind.SPECIMENS:
                by_output = [
                    specimen_columns(one.summaries, term.pattern.index, experiments) for one in covariances.values()
                ]
                columns.append(term.size * np.vstack(by_output) @ root_between(term.pattern, covariances))
        self._specimens = np.hstack(columns)

    def of_output(self, name: str) -> Array:
        """Return one output's block of Σ."""
        specimens = self._specimens[self.rows[name]]
        return np.asarray(self._blocks[name] + specimens @ specimens.T)

    def solve(self, columns: Array) -> Array:
        """Return Σ⁻¹ times `columns` (summaries, k), by Woodbury's identity."""
        solved = self._solve_blocks(columns)
        solved_specimens, capacitance = self._woodbury
        return np.asarray(solved - solved_specimens @ np.linalg.solve(capacitance, self._specimens.T @ solved))

    def squares(self, columns: Array) -> Array:
        """Return xᵀΣ⁻¹x for each of the `columns` x (summaries, k). Outputs in which all are 0 cost nothing."""
        solved_specimens, capacitance = self._woodbury
        projected = solved_specimens.T @ columns
        squares = -np.sum(projected * np.linalg.solve(capacitance, projected), axis=0)
        for name, rows in self.rows.items():
            if columns[rows].any():
                factor, _ = self._factors[name]
                squares += np.sum(linalg.solve_triangular(factor, columns[rows], trans="T") ** 2, axis=0)
        return np.asarray(squares)

    @cached_property
    def _factors(self) -> dict[str, tuple[Array, bool]]:
        return {name: linalg.cho_factor(block) for name, block in self._blocks.items()}

    @cached_property
    def _woodbury(self) -> tuple[Array, Array]:
        """B⁻¹U, and I + UᵀB⁻¹U."""
        solved = self._solve_blocks(self._specimens)
        return solved, np.eye(solved.shape[1]) + self._specimens.T @ solved

    def _solve_blocks(self, columns: Array) -> Array:
        return np.vstack([linalg.cho_solve(self._factors[name], columns[rows]) for name, rows in self.rows.items()])
