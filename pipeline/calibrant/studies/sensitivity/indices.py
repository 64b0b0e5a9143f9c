"""Which parameters matter: by HSIC on stored runs, and by Sobol indices through an emulator."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats
from scipy.stats import qmc

from calibrant.arrays import Array
from calibrant.campaign.priors.space import Space
from calibrant.emulators.kernels import squared_distances

_MOST_RUNS, _PERMUTATIONS, _SOBOL_POINTS = 600, 199, 2**13


def hsic(groups: Sequence[tuple[Array, Array]], rng: np.random.Generator) -> tuple[Array, Array]:
    """Each input's normalised Hilbert–Schmidt dependence with the outputs, and its p-value by permutation.

    A group is some runs' inputs and outputs, as rows; the groups' figures are averaged.
    """
    totals = np.zeros((1 + _PERMUTATIONS, groups[0][0].shape[1]))
    for x, y in groups:
        x, y = x[: _MOST_RUNS // len(groups) + 100], y[: _MOST_RUNS // len(groups) + 100]
        outputs, orders = (
            _centred_kernel(y),
            [np.arange(len(x)), *(rng.permutation(len(x)) for _ in range(_PERMUTATIONS))],
        )
        inputs = np.array([_centred_kernel(column[:, None]).ravel() for column in stats.rankdata(x, axis=0).T])
        totals += [inputs @ outputs[np.ix_(order, order)].ravel() for order in orders]
    return np.maximum(totals[0] / len(groups), 0), np.mean(totals >= totals[0], axis=0)


def _centred_kernel(rows: Array) -> Array:
    """Gaussian, of unit size, and centred so that the product of two has no bias (Székely and Rizzo)."""
    distances, count = squared_distances(rows, rows), len(rows)
    kernel = np.exp(-distances / (np.median(distances[distances > 0]) if distances.any() else 1)) * (1 - np.eye(count))
    sums = kernel.sum(axis=0)
    centred = (kernel - (sums + sums[:, None]) / (count - 2) + sums.sum() / (count - 1) / (count - 2)) * (
        1 - np.eye(count)
    )
    size = np.linalg.norm(centred)
    return np.asarray(centred / size if size > 1e-9 else 0 * centred)


def sobol_parts(space: Space, function: Callable[[Array], Array]) -> Array:
    """Each parameter's first-order and total variance, and the whole, summed over a function's outputs (Jansen)."""
    size = len(space.axes)
    levels = qmc.Sobol(2 * size, rng=0).random(_SOBOL_POINTS)
    first, second = (
        np.column_stack([axis.prior.quantile(levels[:, start + i]) for i, axis in enumerate(space.axes)])
        for start in (0, size)
    )
    at_first, at_second = function(first), function(second)
    both = np.vstack([at_first, at_second])
    parts = np.full((3, size), both.var(axis=0).sum())
    for index in range(size):
        mixed = function(np.where(np.arange(size) == index, second, first)) - at_first
        parts[:2, index] = (
            np.sum((at_second - both.mean(axis=0)) * mixed) / len(first),
            np.sum(mixed**2) / len(first) / 2,
        )
    return parts
