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
    """Return the parts of a function's variance under the priors that each parameter accounts for.

    `function` maps rows of parameter values to rows of outputs. The result has a column for each parameter and
    three rows: its first-order variance, its total variance, and the function's whole variance. Each is summed over
    the outputs, so that the parts of several experiments can be added before they are divided into indices.
    """

    def outputs(values: Array) -> Array:
        # scipy fails when asked about one parameter and one output, so add an output that has no variance.
        return np.column_stack([function(values), np.zeros(len(values))])

    size = len(space.axes)
    levels = qmc.Sobol(2 * size, rng=0).random(_SOBOL_POINTS)
    first_sample = _from_priors(space, levels[:, :size])
    second_sample = _from_priors(space, levels[:, size:])
    at_first = outputs(first_sample)
    at_second = outputs(second_sample)
    variances = np.vstack([at_first, at_second]).var(axis=0)

    parts = np.full((3, size), variances.sum())
    for index in range(size):  # One at a time, since the outputs for all the parameters may not fit in memory.
        mixed_sample = first_sample.copy()
        mixed_sample[:, index] = second_sample[:, index]
        evaluations = {"f_A": at_first.T, "f_B": at_second.T, "f_AB": outputs(mixed_sample).T[None]}
        indices = stats.sobol_indices(func=evaluations, n=_SOBOL_POINTS)
        parts[0, index] = np.sum(indices.first_order * variances)
        parts[1, index] = np.sum(indices.total_order * variances)
    return parts


def _from_priors(space: Space, levels: Array) -> Array:
    """Turn rows of levels between 0 and 1 into values, each through its own prior's quantiles."""
    return np.column_stack([axis.prior.quantile(levels[:, index]) for index, axis in enumerate(space.axes)])
