"""The distribution of one run's scatter along its curves, as it changes with the run's inputs.

The scatter r is a row of *columns*: the points of all the outputs, in the order of the coordinate. It is normal, with

    r[t] = Σⱼ φ[t, j] r[t − j] + Σₖ W[t, k] u[k] + s[t] e[t]

where the *factors* u and the *innovations* e are independent and standard normal. The *lags* j carry the serial
correlation, after Pourahmadi, "Joint mean-covariance models with applications to longitudinal data". The factors carry
what lasts for a whole run, such as a specimen's stiffness. The cost is linear in the number of columns.

φ, W and s have a value of their own in each column, unless the runs show them to be smooth along the curve. The inputs
change them through a few *modes*: each is a smooth shape along the curve that is added to log s or to one lag's φ, or
else a number that is added to the log of a factor's size. Each mode's amount is a polynomial in the inputs.
"""

from dataclasses import dataclass
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from calibrant.arrays import Array

# The polynomials have each input up to this degree. Products of two inputs are added if the inputs are so few.
_DEGREE = 5
_MOST_INPUTS_FOR_PRODUCTS = 8
# Many points are drawn in batches whose processes hold about this many numbers.
_BATCH_NUMBERS = 10_000_000


class Process(NamedTuple):
    """φ, W and s at some points, each with those points' axes in front."""

    coefficients: Array
    """φ: (…, columns, lags)."""
    loadings: Array
    """W: (…, columns, factors)."""
    sds: Array
    """s: (…, columns)."""

    def lag_residuals(self, scatter: Array) -> Array:
        """Return r[t] − Σⱼ φ[t, j] r[t − j] for the `scatter` r (…, columns)."""
        remainder = scatter.copy()
        for lag in range(1, self.coefficients.shape[-1] + 1):
            remainder[..., lag:] -= self.coefficients[..., lag:, lag - 1] * scatter[..., :-lag]
        return remainder

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw the scatter (…, columns) once at each point."""
        factors = rng.standard_normal((*self.sds.shape[:-1], self.loadings.shape[-1], 1))
        scatter = self.sds * rng.standard_normal(self.sds.shape) + (self.loadings @ factors)[..., 0]
        lag_count = self.coefficients.shape[-1]
        for column in range(1, scatter.shape[-1] if lag_count else 0):
            reach = min(lag_count, column)
            earlier = scatter[..., column - reach : column][..., ::-1]
            scatter[..., column] += np.sum(self.coefficients[..., column, :reach] * earlier, axis=-1)
        return np.asarray(scatter)


def polynomial_terms(x: Array) -> Array:
    """Return the terms (…, terms) of the modes' polynomials at the points `x` (…, inputs), from −1 to 1 in each."""
    input_count = x.shape[-1]
    powers = legendre.legvander(x, _DEGREE)[..., 1:]
    terms = [powers[..., index, degree] for index in range(input_count) for degree in range(_DEGREE)]
    if input_count <= _MOST_INPUTS_FOR_PRODUCTS:
        terms += [x[..., first] * x[..., second] for first, second in combinations(range(input_count), 2)]
        terms += [x[..., first] * powers[..., second, 1] for first, second in permutations(range(input_count), 2)]
    return np.stack(terms, axis=-1)


@dataclass(frozen=True)
class Autoregression:
    """The process at typical inputs, and how the modes change it. It is of the scatter divided by `sizes`."""

    sizes: Array
    """About the sd of each column's scatter: (columns,)."""
    coefficients: Array
    loadings: Array
    log_sds: Array
    shapes: Array
    """The modes' shapes along the curves: (columns, shapes). Each serves log s, and then each of the first lags."""
    varying_lags: int
    """How many of the lags have modes."""
    input_range: Array
    """The least and the greatest of the runs' inputs: (2, inputs). Beyond these, the process stays as it is there."""
    term_means: Array
    """The mean of each of the polynomials' terms over the runs, which is taken off it."""
    amounts: Array
    """The polynomials' coefficients: (terms, modes)."""
    pooling: Array
    """For each output, the sizes of the polynomials along its curve for φ and W, and for log s. See `pooling.py`."""

    def terms(self, x: Array) -> Array:
        """Return the centred terms (…, terms) at the points `x` (…, inputs)."""
        lowest, highest = self.input_range
        within = np.clip(2 * (x - lowest) / (highest - lowest) - 1, -1, 1)
        return np.asarray(polynomial_terms(within) - self.term_means)

    def at(self, x: Array) -> Process:
        """Return the process at the points `x` (…, inputs)."""
        return self.with_modes(self.terms(x) @ self.amounts)

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        """Draw the scatter itself (points, columns) once at each of the points `x` (points, inputs)."""
        numbers = len(x) * (self.coefficients.size + self.loadings.size)
        batches = np.array_split(x, min(1 + numbers // _BATCH_NUMBERS, len(x)))
        return np.asarray(np.vstack([self.at(batch).draw(rng) for batch in batches]) * self.sizes)

    def with_modes(self, modes: Array) -> Process:
        """Return the process with these amounts (…, modes) of the modes."""
        points = modes.shape[:-1]
        shape_count = self.shapes.shape[1]
        first_factor = shape_count * (1 + self.varying_lags)
        along_curves = modes[..., :first_factor].reshape(*points, -1, shape_count) @ self.shapes.T

        coefficients = np.broadcast_to(self.coefficients, (*points, *self.coefficients.shape)).copy()
        coefficients[..., : self.varying_lags] += along_curves[..., 1:, :].mT
        loadings = self.loadings * _bounded_exp(modes[..., None, first_factor:])
        return Process(coefficients, loadings, np.exp(self.log_sds) * _bounded_exp(along_curves[..., 0, :]))


def _bounded_exp(exponents: Array) -> Array:
    """Return the exponentials, but none further from 1 than a factor of about 20,000."""
    return np.asarray(np.exp(np.clip(exponents, -10, 10)))
