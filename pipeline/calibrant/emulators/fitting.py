"""Choosing a kriging model's length scales and nugget, with analytic gradients. Symbols are `kriging`'s."""

from collections.abc import Callable
from operator import itemgetter

import numpy as np
from scipy import linalg, optimize

from calibrant.arrays import Array, evenly
from calibrant.emulators.kernels import KERNELS, squared_distances
from calibrant.emulators.kriging import Hyperparameters, cholesky, trend_terms, warp_basis

_LENGTHS = (0.01, 100.0)
_NUGGETS = (1e-12, 1.0)
# A weak normal prior on each log length, about the cube's side. It matters only when the runs are few.
_LOG_LENGTH_SD = 2.0
# And a firmer one on how an input's three log lengths differ.
_LOG_WARP_SD = 0.7
# Starting points are compared on at most this many runs.
_SCOUT_RUNS = 150

Criterion = Callable[[Array, Array, float, int], tuple[float, Array]]


def _likelihood(precision: Array, y: Array, half_log_det: float, freedom: int) -> tuple[float, Array]:
    """The negative restricted log-likelihood of an output as large as all together, and its derivative by R."""
    weights = precision @ y
    total = max(float(np.vdot(weights, y)), 1e-300)
    slope = 0.5 * precision - (0.5 * freedom / total) * np.dot(weights, weights.T)
    return 0.5 * freedom * np.log(total) + half_log_det, slope


def _leave_one_out(precision: Array, y: Array, half_log_det: float, freedom: int) -> tuple[float, Array]:
    """Perrin's eq. 29, as a log-likelihood of errors of one unknown size, and its derivative by R."""
    weights = precision @ y
    diagonal = np.maximum(np.diag(precision), 1e-12)[:, None]
    errors = weights / diagonal
    sizes = np.sum(errors**2, axis=1, keepdims=True)
    total = max(float(sizes.sum()), 1e-300)
    cross = precision @ (errors / diagonal) @ weights.T
    slope = 2 * precision @ (sizes / diagonal * precision) - cross - cross.T
    return 0.5 * freedom * np.log(total), slope * (0.5 * freedom / total)


CRITERIA: dict[str, Criterion] = {"likelihood": _likelihood, "leave-one-out": _leave_one_out}


def objective(
    logs: Array, x: Array, y: Array, kernel: str, trend: str, criterion: str, roughness: Array | float = 1.0
) -> tuple[float, Array]:
    """The criterion and its gradient, at the logarithms of the lengths (one or three an input) and the nugget."""
    log_lengths = logs[:-1].reshape(x.shape[1], -1)
    shares = (warp_basis(x) if log_lengths.shape[1] == 3 else x[..., None]) / np.exp(log_lengths)
    shares -= shares.mean(axis=0)
    scaled = shares.sum(axis=2)
    correlation, steepness = KERNELS[kernel].with_slope(squared_distances(scaled, scaled))
    factor, nugget = cholesky(correlation, float(np.exp(logs[-1])), roughness)
    half_log_det = float(np.log(np.diag(factor)).sum())
    terms = trend_terms(trend, x)
    basis, triangle = np.linalg.qr(linalg.solve_triangular(factor, terms, lower=True, check_finite=False))
    removed = linalg.solve_triangular(factor, basis, lower=True, trans="T", check_finite=False)
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    precision = np.add(lower, lower.T, order="C")
    precision.flat[:: len(x) + 1] *= 0.5
    precision -= np.dot(removed, removed.T)
    half_log_det += float(np.log(np.abs(np.diag(triangle))).sum())
    value, slope = CRITERIA[criterion](precision, y, half_log_det, len(x) - terms.shape[1])

    # Σᵢⱼ Hᵢⱼ (aᵢ − aⱼ)(bᵢ − bⱼ) for every length at once, without an array of all the differences.
    steepness *= slope
    steepness.flat[:: len(x) + 1] = 0
    by_length = 2 * np.einsum("ik,ikl->kl", steepness.sum(axis=1)[:, None] * scaled - steepness @ scaled, shares)
    typical = log_lengths.mean(axis=1, keepdims=True)
    penalty = typical / _LOG_LENGTH_SD**2 / log_lengths.shape[1] + (log_lengths - typical) / _LOG_WARP_SD**2
    value += 0.5 * float(np.vdot(penalty, log_lengths))
    return value, np.append(by_length + penalty, nugget * np.sum(slope.diagonal() * roughness))


def fit(
    x: Array,
    y: Array,
    kernel: str,
    trend: str,
    criterion: str = "likelihood",
    warp: bool = True,
    roughness: Array | None = None,
) -> Hyperparameters:
    """The best hyperparameters for outputs `y` (runs, outputs) at points `x` of the unit cube. Uses no random draws."""
    inputs, rough = x.shape[1], np.ones(len(x)) if roughness is None else roughness
    y = y / (np.abs(y).max(initial=0) or 1.0)

    def descend(start: Array, rows: Array | slice, tolerance: float, most: int) -> tuple[float, Array]:
        size = len(x[rows])

        def per_run(logs: Array) -> tuple[float, Array]:
            """Scaled so that the first step, which has the gradient's length, stays modest."""
            value, gradient = objective(logs, x[rows], y[rows], kernel, trend, criterion, rough[rows])
            return value / size, gradient / size

        bounds = [np.log(_LENGTHS)] * (len(start) - 1) + [np.log(_NUGGETS)]
        options = {"maxfun": most, "maxls": 8, "ftol": tolerance / size, "gtol": tolerance / size}
        found = optimize.minimize(per_run, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return float(found.fun), found.x

    count = max(_SCOUT_RUNS, 10 * inputs, 3 * trend_terms(trend, x).shape[1])
    scouts = evenly(len(x), count)
    if np.linalg.matrix_rank(terms := trend_terms(trend, x[scouts])) < terms.shape[1]:
        scouts = np.arange(len(x))
    starts = [
        np.log(np.append(np.full(inputs, length * np.sqrt(inputs)), nugget))
        for length, nugget in ((0.15, 1e-12), (0.6, 1e-7), (0.4, 1e-2))
    ]
    best = min((descend(start, scouts, 0.02, 50) for start in starts), key=itemgetter(0))[1]
    if warp:
        best = descend(np.append(np.repeat(best[:-1], 3), best[-1]), scouts, 0.01, 50)[1]
    if len(scouts) < len(x):
        best = descend(best, slice(None), 0.1, 15)[1]
    lengths = np.exp(best[:-1])
    return Hyperparameters(kernel, trend, lengths.reshape(inputs, 3) if warp else lengths, float(np.exp(best[-1])))
