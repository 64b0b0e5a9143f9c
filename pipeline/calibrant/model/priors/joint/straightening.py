"""Straightening a curved ridge of draws, so that few normal components describe it.

The columns are taken in some order, and each loses a cubic polynomial in those before it. That moves no volume, so a
density of the straightened rows is one of the rows themselves. After Parno and Marzouk, "Transport map accelerated
Markov chain Monte Carlo".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from calibrant.arrays import Array

# A column is straightened only if that removes this share of the variance that a plane leaves, beyond what chance does.
_LEAST_GAIN = 0.05
_CHANCE_ALLOWANCE = 3
# Products of two columns are terms only among so few.
_MOST_COLUMNS_FOR_PRODUCTS = 8


@dataclass(frozen=True)
class Bend:
    """The polynomial that one column loses. Beyond the range of the draws, it goes on as a plane."""

    column: int
    earlier: list[int]
    lowest: Array
    highest: Array
    coefficients: Array

    def at(self, rows: Array) -> Array:
        """Return its value for each row, of which it reads the `earlier` columns."""
        inputs = rows[:, self.earlier]
        return np.asarray(_terms(inputs, np.clip(inputs, self.lowest, self.highest)) @ self.coefficients)


def fit_bends(rows: Array, order: Sequence[int]) -> list[Bend]:
    """Return the bends of those columns that are curved, when they are taken in this order."""
    bends = []
    for position in range(1, len(order)):
        earlier = list(order[:position])
        inputs = rows[:, earlier]
        terms = _terms(inputs, inputs)
        _, about_plane = _regress(terms[:, : 1 + position], rows[:, order[position]])
        coefficients, about_curve = _regress(terms, rows[:, order[position]])

        by_chance = _CHANCE_ALLOWANCE * terms.shape[1] / len(rows)
        if about_curve < (1 - _LEAST_GAIN - by_chance) * about_plane:
            bends.append(Bend(order[position], earlier, inputs.min(axis=0), inputs.max(axis=0), coefficients))
    return bends


def straighten(bends: Sequence[Bend], rows: Array) -> Array:
    """Return the rows less their bends."""
    straight = rows.copy()
    for bend in bends:
        straight[:, bend.column] -= bend.at(rows)
    return straight


def bend_back(bends: Sequence[Bend], straight: Array) -> Array:
    """Undo `straighten`."""
    rows = straight.copy()
    for bend in bends:
        rows[:, bend.column] += bend.at(rows)
    return rows


def _terms(inputs: Array, clipped: Array) -> Array:
    """Return a constant, the inputs, and then the squares, cubes and products of the `clipped` inputs."""
    terms = [np.ones(len(inputs)), inputs, clipped**2, clipped**3]
    if inputs.shape[1] <= _MOST_COLUMNS_FOR_PRODUCTS:
        terms += [first * second for first, second in combinations(clipped.T, 2)]
    return np.column_stack(terms)


def _regress(terms: Array, values: Array) -> tuple[Array, float]:
    """Return the coefficients of least squares, and the variance that they leave."""
    coefficients = np.linalg.lstsq(terms, values, rcond=None)[0]
    return coefficients, float(np.var(values - terms @ coefficients))
