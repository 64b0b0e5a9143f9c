"""Pooling estimates that were made column by column, as far as a polynomial along the curve describes them.

`estimates` is (columns, quantities), and `informations` holds the inverse of each column's sampling covariance:
(columns, quantities, quantities). A *size* is a polynomial's number of coefficients, with 0 for no pooling.
"""

import numpy as np
from numpy.polynomial import legendre

from calibrant.arrays import Array

_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24)
# A polynomial is tried only if it has at most this share of the columns' own number of coefficients.
_LARGEST_SHARE = 0.6


def pooled(estimates: Array, informations: Array, size: int) -> Array:
    """Return the polynomial of that size which is nearest to the estimates, at each column."""
    if size == 0:
        return estimates
    column_count, quantity_count = estimates.shape
    basis = legendre.legvander(np.linspace(-1, 1, column_count), size - 1)

    products = basis[:, :, None] * basis[:, None, :]
    gram = np.tensordot(products, informations, axes=(0, 0)).swapaxes(1, 2).reshape(size * quantity_count, -1)
    moments = basis.T @ (informations @ estimates[..., None])[..., 0]
    coefficients = np.linalg.lstsq(gram, moments.ravel(), rcond=None)[0]
    return np.asarray(basis @ coefficients.reshape(size, quantity_count))


def best_size(estimates: Array, informations: Array) -> int:
    """Return the size that predicts best, by Akaike's criterion."""
    costs = {0: float(estimates.size)}
    for size in _SIZES:
        if size <= _LARGEST_SHARE * len(estimates) and estimates.size:
            differences = estimates - pooled(estimates, informations, size)
            lost_log_likelihood = np.einsum("cp,cpq,cq->", differences, informations, differences) / 2
            costs[size] = lost_log_likelihood + size * estimates.shape[1]
    return min(costs, key=lambda size: costs[size])
