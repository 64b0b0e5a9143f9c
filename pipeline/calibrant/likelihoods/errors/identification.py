"""Identifying an error model from a few long curves of errors (appendix B of Lebel et al.)."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.campaign.measurements.error_model import ErrorModel

WEIGHTS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0)
# Curves are left out one at a time while that takes no more than this many operations, and else in groups.
_OPERATIONS = 2e10


def stationarised(covariance: Array, sizes: Sequence[int]) -> Array:
    """Each block averaged along its diagonals. Dividing all by the block's size keeps it positive semi-definite."""
    edges, result = np.cumsum([0, *sizes]), np.empty_like(covariance)
    for i, rows in enumerate(sizes):
        for j, columns in enumerate(sizes):
            block = slice(edges[i], edges[i + 1]), slice(edges[j], edges[j + 1])
            lag = np.arange(columns) - np.arange(rows)[:, None] + rows - 1
            result[block] = np.bincount(lag.ravel(), covariance[block].ravel())[lag] / np.sqrt(rows * columns)
    return result


def basis(errors: Array, sizes: Sequence[int], components: int, weight: float) -> Array:
    """The leading eigenvectors of eq. B.9, as columns. With a weight of 1 this is plain PCA."""
    covariance = np.atleast_2d(np.cov(errors, rowvar=False))
    blend = weight * covariance + (1 - weight) * stationarised(covariance, sizes)
    return np.asarray(linalg.eigh(blend, subset_by_index=(len(blend) - components, len(blend) - 1))[1][:, ::-1])


def projection_error(errors: Array, sizes: Sequence[int], components: int, weight: float) -> float:
    """The share of each curve's square that lies outside the basis of the other curves."""
    errors = errors / _scales(errors, sizes)
    folds = int(np.clip(_OPERATIONS / errors.shape[1] ** 3, 5, len(errors)))
    missed = total = 0.0
    for left_out in np.arange(len(errors)) % folds == np.arange(folds)[:, None]:
        centred = errors[left_out] - errors[~left_out].mean(axis=0)
        total += (size := np.sum(centred**2))
        missed += size - np.sum((centred @ basis(errors[~left_out], sizes, components, weight)) ** 2)
    return float(missed / total)


def error_model(errors: Array, sizes: Sequence[int], components: int, weight: float) -> ErrorModel:
    """Raises ValueError if the errors vary in fewer directions than `components`."""
    scales, mean = _scales(errors, sizes), errors.mean(axis=0)
    centred = (errors - mean) / scales
    vectors = basis(centred, sizes, components, weight)
    coefficients = centred @ vectors
    if np.linalg.matrix_rank(coefficients, rtol=1e-8) < components:
        raise ValueError(f"its errors vary in fewer than {components} directions")
    factor = np.linalg.cholesky(coefficients.T @ coefficients / (len(errors) - 1))
    rest = (centred - coefficients @ vectors.T).std(axis=0, ddof=1) * scales
    whitener = linalg.solve_triangular(factor, vectors.T, lower=True) / scales
    return ErrorModel(mean, scales[:, None] * (vectors @ factor), whitener, rest, weight, len(errors))


def _scales(errors: Array, sizes: Sequence[int]) -> Array:
    """Each output's typical error, so that their units do not decide which of them the basis follows."""
    parts = np.split(errors.var(axis=0), np.cumsum(sizes)[:-1])
    return np.repeat([np.sqrt(part.mean()) or 1.0 for part in parts], sizes)
