"""Which parameters matter: by HSIC on stored runs, and by Sobol indices through an emulator."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats
from scipy.stats import qmc

from calibrant.arrays import Array
from calibrant.kernels import squared_distances
from calibrant.model.priors.prior import Prior

# HSIC costs the square of a group's runs. So the groups share `_SHARED_RUNS`, and each may use `_EXTRA_RUNS` more.
_SHARED_RUNS = 600
_EXTRA_RUNS = 100
# With the true order that makes 200, so the least p-value is 0.005.
_PERMUTATIONS = 199

_SOBOL_POINTS = 2**13


def hsic(groups: Sequence[tuple[Array, Array]], rng: np.random.Generator) -> tuple[Array, Array]:
    """Return each input's normalised Hilbert–Schmidt dependence (HSIC) with the outputs, and its p-value.

    A group is a pair of arrays with a row for each of some runs: their inputs and their outputs. The dependence is
    the inner product of two kernel matrices over the runs, one of an input's ranks and one of the outputs, averaged
    over the groups. The p-value is how often it is reached when the outputs are shuffled among the runs.
    """
    input_count = groups[0][0].shape[1]
    most_runs = _SHARED_RUNS // len(groups) + _EXTRA_RUNS
    totals = np.zeros((1 + _PERMUTATIONS, input_count))  # The first row is for the true order.

    for inputs, outputs in groups:
        ranks = stats.rankdata(inputs[:most_runs], axis=0)
        input_kernels = np.array([_centred_kernel(column[:, None]).ravel() for column in ranks.T])
        output_kernel = _centred_kernel(outputs[:most_runs])

        shuffles = [rng.permutation(len(ranks)) for _ in range(_PERMUTATIONS)]
        for index, order in enumerate([np.arange(len(ranks)), *shuffles]):
            totals[index] += input_kernels @ output_kernel[np.ix_(order, order)].ravel()

    dependence = np.maximum(totals[0] / len(groups), 0)
    p_values = np.mean(totals >= totals[0], axis=0)
    return dependence, p_values


def _centred_kernel(rows: Array) -> Array:
    """Return the Gaussian kernel matrix of some rows, centred and scaled to a norm of 1. It is 0 if they are all alike.

    The centring is Székely and Rizzo's, which leaves the diagonal out, so that the product of two has no bias.
    """
    count = len(rows)
    off_diagonal = 1 - np.eye(count)
    distances = squared_distances(rows, rows)
    bandwidth = np.median(distances[distances > 0]) if distances.any() else 1
    kernel = np.exp(-distances / bandwidth) * off_diagonal

    sums = kernel.sum(axis=0)
    row_and_column_means = (sums + sums[:, None]) / (count - 2)
    overall_mean = sums.sum() / (count - 1) / (count - 2)
    centred = (kernel - row_and_column_means + overall_mean) * off_diagonal

    norm = np.linalg.norm(centred)
    if norm > 1e-9:
        return np.asarray(centred / norm)
    return np.asarray(0 * centred)


def sobol_parts(prior: Prior, function: Callable[[Array], Array]) -> Array:
    """Return the parts of a function's variance under the priors that each parameter accounts for.

    `function` maps rows of parameter values to rows of outputs. The result has a column for each parameter and
    three rows: its first-order variance, its total variance, and the function's whole variance. Each is summed over
    the outputs, so that the parts of several experiments can be added before they are divided into indices.

    The prior's constraints are ignored, since the indices need independent inputs.
    """

    def outputs(values: Array) -> Array:
        # scipy fails when asked about one parameter and one output, so add an output that has no variance.
        return np.column_stack([function(values), np.zeros(len(values))])

    size = len(prior.axes)
    levels = qmc.Sobol(2 * size, rng=0).random(_SOBOL_POINTS)
    first_sample = _from_priors(prior, levels[:, :size])
    second_sample = _from_priors(prior, levels[:, size:])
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


def _from_priors(prior: Prior, levels: Array) -> Array:
    """Return the priors' quantiles at rows of levels between 0 and 1."""
    return np.column_stack([axis.prior.quantile(levels[:, index]) for index, axis in enumerate(prior.axes)])
