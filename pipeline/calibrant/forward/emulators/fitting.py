"""Choosing a kriging model's length scales and nugget, by descending a criterion with analytic gradients.

The *nugget* is the relative variance of the part of a run that correlates with no other run, and a run's *roughness*
is its multiple of the nugget. A *warped* input has three lengths, for its low end, middle and high end. In formulas:

    Y   (runs, outputs)   the outputs at the runs
    R   (runs, runs)      the runs' correlation matrix, with the nugget added to its diagonal
    F   (runs, terms)     the terms of the polynomial trend at the runs
    P   (runs, runs)      R⁻¹ − R⁻¹F(FᵀR⁻¹F)⁻¹FᵀR⁻¹, the precision once the trend is integrated out
    ν                     the degrees of freedom: runs − terms
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from calibrant.arrays import Array, even_indices
from calibrant.forward.emulators.kriging import Hyperparameters, cholesky, trend_terms, warp_basis
from calibrant.kernels import KERNELS, squared_distances

# The bounds of the search. Lengths are in sides of the unit cube, and nuggets relative to the process's variance.
_LENGTH_BOUNDS = (0.01, 100.0)
_SMALLEST_NUGGET = 1e-12
# The sd of a weak normal prior on each input's log length, about the cube's side. It matters only when runs are few.
_LOG_LENGTH_SD = 2.0
# The sd of a firmer prior on how an input's three log lengths differ.
_LOG_WARP_SD = 0.7
# Starting points are compared on this many runs, unless the inputs or the trend need more. Each step of a descent
# costs the cube of the runs.
_SUBSET_RUNS = 150


class _Search(NamedTuple):
    """Where the hyperparameters are looked for."""

    starts: tuple[tuple[float, float], ...]
    """Each start's length, per √inputs, and its nugget."""
    largest_nugget: float
    polishing_steps: int
    """About how often the criterion is evaluated on all the runs, after the starts were compared on a subset."""


# A quickly varying output, a smooth one, and a noisy one.
_FOR_EXACT_RUNS = _Search(((0.15, 1e-12), (0.6, 1e-7), (0.4, 1e-2)), largest_nugget=1.0, polishing_steps=15)
# No roughness is taken for the solver's own error, so each run is reproduced.
_FOR_INTERPOLATION = _Search(((0.03, 1e-12), (0.15, 1e-12), (0.6, 1e-9)), largest_nugget=1e-8, polishing_steps=15)
# Scatter may be far larger than all that the inputs do, and a few of the runs then say little about the lengths.
_FOR_SCATTER = _Search(((0.12, 1e-2), (0.6, 1e-4), (0.4, 1.0)), largest_nugget=1e4, polishing_steps=25)


class Replicates(NamedTuple):
    """What runs at the same inputs say of the nugget, beyond their average. Each array has a value for each point."""

    squares: Array
    """The sum of the runs' squared distances from their average, each divided by its roughness."""
    freedom: Array
    """Their number, less one."""


def _likelihood(
    precision: Array, y: Array, half_log_det: float, freedom: int, replicates: Replicates | None, nugget: float
) -> tuple[float, Array, float]:
    """Return the negative restricted log-likelihood, its derivative by R (runs, runs), and that by the log nugget.

    The last is only the part that does not go through R. The outputs count as one that is as large as all together.
    With P the `precision`, S = trace(YᵀPY), and half_log_det = ½ log det R + ½ log det FᵀR⁻¹F:

        value = ν/2 log S + half_log_det,    derivative = P/2 − ν/(2S) PY (PY)ᵀ

    With `replicates`, `y` holds the averages at each point. With the nugget g, and the replicates' sum of squares W and
    freedom m, S then gains W / g, ν gains m, and half_log_det gains m/2 log g. After Binois, Gramacy and Ludkovski,
    "Practical heteroscedastic Gaussian process modeling for large simulation experiments".
    """
    weights = precision @ y
    within = float(replicates.squares.sum()) / nugget if replicates else 0.0
    within_freedom = float(replicates.freedom.sum()) if replicates else 0.0
    sum_of_squares = max(float(np.vdot(weights, y)) + within, 1e-300)
    half_freedom = 0.5 * (freedom + within_freedom)

    value = half_freedom * np.log(sum_of_squares) + half_log_det + 0.5 * within_freedom * np.log(nugget)
    slope = 0.5 * precision - (half_freedom / sum_of_squares) * np.dot(weights, weights.T)
    return value, slope, 0.5 * within_freedom - half_freedom * within / sum_of_squares


def _leave_one_out(precision: Array, y: Array, freedom: int) -> tuple[float, Array]:
    """Return ν/2 log S, where S is the sum of squared leave-one-out errors, and its derivative by R (runs, runs).

    S is Perrin's eq. 29, and this form makes it a negative log-likelihood of errors of one unknown size. With P the
    `precision` and D its diagonal, the errors are E = D⁻¹PY. Since dP = −P dR P,

        dS/dR = 2 P diag(|Eᵢ|² / Dᵢ) P − X − Xᵀ,    where X = P D⁻¹E (PY)ᵀ
    """
    weights = precision @ y
    diagonal = np.maximum(np.diag(precision), 1e-12)[:, None]
    errors = weights / diagonal
    squared_errors = np.sum(errors**2, axis=1, keepdims=True)
    sum_of_squares = max(float(squared_errors.sum()), 1e-300)

    cross = precision @ (errors / diagonal) @ weights.T
    slope_of_sum = 2 * precision @ (squared_errors / diagonal * precision) - cross - cross.T

    value = 0.5 * freedom * np.log(sum_of_squares)
    return value, slope_of_sum * (0.5 * freedom / sum_of_squares)


def objective(
    logs: Array,
    x: Array,
    y: Array,
    kernel: str,
    trend: str,
    criterion: str,
    roughness: Array | float = 1.0,
    replicates: Replicates | None = None,
) -> tuple[float, Array]:
    """Return the criterion plus the lengths' negative log-prior, and the gradient of that sum by `logs`.

    `logs` holds the logarithms of the lengths (one or three for each input in turn), and last that of the nugget.
    `x` (runs, inputs) holds the runs' points in the unit cube, and `y` (runs, outputs) their outputs. With
    `replicates`, those are averages, and the criterion is the likelihood.
    """
    log_lengths = logs[:-1].reshape(x.shape[1], -1)
    shares = _shares_by_length(x, log_lengths)
    scaled = shares.sum(axis=2)
    correlation, kernel_slope = KERNELS[kernel].with_slope(squared_distances(scaled, scaled))
    factor, nugget = cholesky(correlation, float(np.exp(logs[-1])), roughness)

    terms = trend_terms(trend, x)
    precision, half_log_det = _restricted_precision(factor, terms)
    freedom = len(x) - terms.shape[1]
    if criterion == "leave-one-out" and replicates is None:
        value, criterion_slope = _leave_one_out(precision, y, freedom)
        by_nugget = 0.0
    else:
        value, criterion_slope, by_nugget = _likelihood(precision, y, half_log_det, freedom, replicates, nugget)

    by_length = _gradient_by_log_lengths(criterion_slope, kernel_slope, scaled, shares)
    by_nugget += nugget * np.sum(criterion_slope.diagonal() * roughness)
    penalty, penalty_gradient = _length_penalty(log_lengths)
    return value + penalty, np.append(by_length + penalty_gradient, by_nugget)


def _shares_by_length(x: Array, log_lengths: Array) -> Array:
    """Return what each length adds to each scaled input of the runs `x` (runs, inputs): (runs, inputs, lengths).

    `log_lengths` is (inputs, lengths), with one length an input or three. Each share is inversely proportional to its
    length. The shares are centred over the runs, which leaves their differences as they are.
    """
    is_warped = log_lengths.shape[1] == 3
    unscaled = warp_basis(x) if is_warped else x[..., None]
    shares: Array = unscaled / np.exp(log_lengths)
    shares -= shares.mean(axis=0)
    return shares


def _restricted_precision(factor: Array, terms: Array) -> tuple[Array, float]:
    """Return P and ½ log det R + ½ log det FᵀR⁻¹F, from R's lower Cholesky `factor` L and the trend's `terms` F.

    With the QR decomposition L⁻¹F = QT, P = R⁻¹ − (L⁻ᵀQ)(L⁻ᵀQ)ᵀ and FᵀR⁻¹F = TᵀT. Overwrites `factor`.
    """
    whitened_terms = linalg.solve_triangular(factor, terms, lower=True, check_finite=False)
    trend_basis, triangle = np.linalg.qr(whitened_terms)
    trend_root = linalg.solve_triangular(factor, trend_basis, lower=True, trans="T", check_finite=False)

    half_log_det = float(np.log(np.diag(factor)).sum())
    half_log_det += float(np.log(np.abs(np.diag(triangle))).sum())

    # LAPACK gives only the lower triangle of R⁻¹, and adding its transpose counts the diagonal twice.
    lower_triangle = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    precision = np.add(lower_triangle, lower_triangle.T, order="C")
    precision.flat[:: len(precision) + 1] *= 0.5
    precision -= np.dot(trend_root, trend_root.T)
    return precision, half_log_det


def _gradient_by_log_lengths(criterion_slope: Array, kernel_slope: Array, scaled: Array, shares: Array) -> Array:
    """Return the criterion's gradient by the log lengths: (inputs, lengths). Overwrites `kernel_slope`.

    Let H (runs, runs) be the criterion's derivative by R, times the kernel's slope −2 dk/ds by the squared distance.
    Let a be one input of `scaled` (runs, inputs), and b one length's part in it, from `shares` (runs, inputs, lengths).
    The derivative by that log length is

        Σᵢⱼ Hᵢⱼ (aᵢ − aⱼ)(bᵢ − bⱼ) = 2 Σᵢ bᵢ (aᵢ Σⱼ Hᵢⱼ − Σⱼ Hᵢⱼ aⱼ)

    The second form serves every length at once, without an array of all the differences.
    """
    h = kernel_slope
    h *= criterion_slope
    h.flat[:: len(h) + 1] = 0
    weighted_differences = h.sum(axis=1)[:, None] * scaled - h @ scaled
    return np.asarray(2 * np.einsum("ik,ikl->kl", weighted_differences, shares))


def _length_penalty(log_lengths: Array) -> tuple[float, Array]:
    """Return the negative log-prior of `log_lengths` (inputs, lengths), up to a constant, and its gradient.

    Each input's mean log length is normal about 0, and its log lengths are normal about that mean.
    """
    mean = log_lengths.mean(axis=1, keepdims=True)
    from_mean = mean / _LOG_LENGTH_SD**2 / log_lengths.shape[1]
    from_warp = (log_lengths - mean) / _LOG_WARP_SD**2
    gradient = from_mean + from_warp
    # A quadratic form is half the product of its gradient and its argument.
    return 0.5 * float(np.vdot(gradient, log_lengths)), gradient


def fit_hyperparameters(
    x: Array,
    y: Array,
    kernel: str | None,
    trend: str,
    criterion: str = "likelihood",
    warp: bool = True,
    roughness: Array | None = None,
    scatters: bool = False,
    interpolates: bool = False,
) -> Hyperparameters:
    """Return the best hyperparameters for outputs `y` (runs, outputs) at points `x` (runs, inputs) of the unit cube.

    Several starts are descended on a subset of the runs, with one length an input. With `warp`, the best goes on with
    three lengths an input. Last, it is polished on all the runs. No random draws are used. Without a `kernel`, that is
    done for each, and the best is taken. If the simulator `scatters`, runs at the same point count as one for the cost.
    A model that `interpolates` has next to no nugget.
    """
    inputs = x.shape[1]
    run_roughness = np.ones(len(x)) if roughness is None else roughness
    largest_output = np.abs(y).max(initial=0)
    y = y / (largest_output if largest_output != 0 else 1.0)

    search = _FOR_INTERPOLATION if interpolates else _FOR_EXACT_RUNS
    replicates = None
    if scatters:
        search = _FOR_SCATTER
        x, y, run_roughness, replicates = averaged(x, y, run_roughness)

    def descend(
        kernel: str, start: Array, runs: Array | slice, tolerance: float, evaluations: int
    ) -> optimize.OptimizeResult:
        """Return the objective's minimum on some runs, from the logarithms `start`, in about so many evaluations."""
        count = len(x[runs])
        repeated = None if replicates is None else Replicates(replicates.squares[runs], replicates.freedom[runs])
        if repeated is not None:
            count += int(repeated.freedom.sum())

        def objective_per_run(logs: Array) -> tuple[float, Array]:
            """Return it per run, so that the first step, which has the gradient's length, is modest."""
            value, gradient = objective(logs, x[runs], y[runs], kernel, trend, criterion, run_roughness[runs], repeated)
            return value / count, gradient / count

        bounds = [np.log(_LENGTH_BOUNDS)] * (len(start) - 1) + [np.log((_SMALLEST_NUGGET, search.largest_nugget))]
        options = {"maxfun": evaluations, "maxls": 8, "ftol": tolerance / count, "gtol": tolerance / count}
        return optimize.minimize(objective_per_run, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    subset = _subset_of_runs(x, trend)
    by_kernel = {}
    for name in [kernel] if kernel else KERNELS:
        minima = []
        for length, nugget in search.starts:
            start_lengths = np.full(inputs, length * np.sqrt(inputs))
            start = np.log(np.append(start_lengths, nugget))
            minima.append(descend(name, start, subset, tolerance=0.02, evaluations=50))
        best = min(minima, key=lambda minimum: minimum.fun)

        if warp:
            start = np.append(np.repeat(best.x[:-1], 3), best.x[-1])
            best = descend(name, start, subset, tolerance=0.01, evaluations=50)
        if len(subset) < len(x):
            best = descend(name, best.x, slice(None), tolerance=0.1, evaluations=search.polishing_steps)
        by_kernel[name] = best

    best_kernel = min(by_kernel, key=lambda name: by_kernel[name].fun)
    logs = by_kernel[best_kernel].x
    lengths = np.exp(logs[:-1])
    if warp:
        lengths = lengths.reshape(inputs, 3)
    return Hyperparameters(best_kernel, trend, lengths, float(np.exp(logs[-1])))


def averaged(x: Array, y: Array, roughness: Array) -> tuple[Array, Array, Array, Replicates]:
    """Return the distinct points of some runs in their order, the outputs' averages there, and the roughness of those.

    The last result holds what the averages leave out.
    """
    _, first_runs, sorted_point_of_run = np.unique(x, axis=0, return_index=True, return_inverse=True)
    point_of_run = np.argsort(np.argsort(first_runs))[sorted_point_of_run]
    total_weights = np.bincount(point_of_run, 1 / roughness)

    averages = np.zeros((len(first_runs), y.shape[1]))
    np.add.at(averages, point_of_run, y / roughness[:, None])
    averages /= total_weights[:, None]

    squares = np.sum((y - averages[point_of_run]) ** 2, axis=1) / roughness
    replicates = Replicates(np.bincount(point_of_run, squares), np.bincount(point_of_run) - 1)
    return x[np.sort(first_runs)], averages, 1 / total_weights, replicates


def _subset_of_runs(x: Array, trend: str) -> Array:
    """Return the indices of the runs on which starting points are compared, evenly spread over `x` (runs, inputs).

    There are at least ten for each input and three for each of the trend's terms, if there are so many runs. If they
    do not determine the trend, all the runs are used.
    """
    term_count = trend_terms(trend, x).shape[1]
    subset = even_indices(len(x), max(_SUBSET_RUNS, 10 * x.shape[1], 3 * term_count))
    if np.linalg.matrix_rank(trend_terms(trend, x[subset])) < term_count:
        return np.arange(len(x))
    return subset
