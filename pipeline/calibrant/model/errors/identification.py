"""Identifying an error model from a few long curves of errors (appendix B of Lebel et al.).

Throughout, `errors` (curves, points) has a row for each reference experiment: measured less simulated, with the
outputs' curves end to end. `sizes` gives each output's number of points. With fewer curves than points their covariance
C is poor, so the model keeps the leading `components` eigenvectors of a blend (eq. B.9),

    weight × C + (1 − weight) × S

where S is C made stationary, by averaging along its diagonals.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.model.data.identified import ErrorModel

# The weights that are tried.
WEIGHTS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0)
# Curves are left out one at a time while that takes no more than this many operations, and else in groups.
_OPERATIONS = 2e10
# Whatever they cost, there are at least so many groups (or one for each curve), so that each basis sees most curves.
_FEWEST_FOLDS = 5
# A direction in which the errors vary by less than this share of the largest is lost in their covariance's rounding.
_RANK_TOLERANCE = 1e-8


def stationarised(covariance: Array, sizes: Sequence[int]) -> Array:
    """Return `covariance` (points, points) with the block of each pair of outputs averaged along its diagonals.

    Every diagonal's sum is divided by the block's size, √(rows × columns), and not by the diagonal's own length
    (eq. B.10). That keeps the result positive semi-definite.
    """
    edges = np.cumsum([0, *sizes])
    outputs = [slice(start, stop) for start, stop in pairwise(edges)]

    averaged = np.empty_like(covariance)
    for row_output in outputs:
        for column_output in outputs:
            block = covariance[row_output, column_output]
            rows, columns = block.shape
            diagonal = np.arange(columns) - np.arange(rows)[:, None] + rows - 1
            diagonal_sums = np.bincount(diagonal.ravel(), block.ravel())
            averaged[row_output, column_output] = diagonal_sums[diagonal] / np.sqrt(rows * columns)
    return averaged


def basis(errors: Array, sizes: Sequence[int], components: int, weight: float) -> Array:
    """Return the blend's leading eigenvectors (points, components), largest first. A weight of 1 gives plain PCA."""
    covariance = np.atleast_2d(np.cov(errors, rowvar=False))
    blend = weight * covariance + (1 - weight) * stationarised(covariance, sizes)

    points = len(blend)
    _, ascending = linalg.eigh(blend, subset_by_index=(points - components, points - 1))
    return np.asarray(ascending[:, ::-1])


def projection_error(errors: Array, sizes: Sequence[int], components: int, weight: float) -> float:
    """Return the share of the curves' sum of squares that lies outside a basis made without them.

    This cross-validation scores a `weight`: the lower the better.
    """
    errors = errors / _output_scales(errors, sizes)
    curves, points = errors.shape
    folds = int(np.clip(_OPERATIONS / points**3, _FEWEST_FOLDS, curves))

    missed = 0.0
    total = 0.0
    for fold in range(folds):
        is_left_out = np.arange(curves) % folds == fold
        training = errors[~is_left_out]
        left_out = errors[is_left_out] - training.mean(axis=0)
        coefficients = left_out @ basis(training, sizes, components, weight)

        sum_of_squares = np.sum(left_out**2)
        total += sum_of_squares
        missed += sum_of_squares - np.sum(coefficients**2)
    return float(missed / total)


def error_model(errors: Array, sizes: Sequence[int], components: int, weight: float) -> ErrorModel:
    """Return the model errors = mean + colour ξ, where ξ is standard normal with `components` entries (eq. B.6).

    The errors' coefficients on the blend's eigenvectors V are correlated, with a covariance L Lᵀ. So the colour is V L
    and its pseudo-inverse is L⁻¹Vᵀ, both taken back to the outputs' units.

    Raises ValueError if the errors vary in fewer directions than `components`.
    """
    curves = len(errors)
    scales = _output_scales(errors, sizes)
    mean = errors.mean(axis=0)
    centred = (errors - mean) / scales

    vectors = basis(centred, sizes, components, weight)
    coefficients = centred @ vectors
    if np.linalg.matrix_rank(coefficients, rtol=_RANK_TOLERANCE) < components:
        raise ValueError(f"its errors vary in fewer than {components} directions")

    factor = np.linalg.cholesky(coefficients.T @ coefficients / (curves - 1))
    colour = scales[:, None] * (vectors @ factor)
    whitener = linalg.solve_triangular(factor, vectors.T, lower=True) / scales
    outside_basis = centred - coefficients @ vectors.T
    outside_sd = outside_basis.std(axis=0, ddof=1) * scales
    return ErrorModel(mean, colour, whitener, outside_sd, weight, curves)


def _output_scales(errors: Array, sizes: Sequence[int]) -> Array:
    """Return, for each point, the typical sd of its output's errors (points,); or 1 if they do not vary.

    Dividing by it keeps the outputs' units from deciding which of them the basis follows.
    """
    scales = []
    for variances in np.split(errors.var(axis=0), np.cumsum(sizes)[:-1]):
        sd = np.sqrt(variances.mean())
        scales.append(sd if sd != 0 else 1.0)
    return np.repeat(scales, sizes)
