"""Finding the few shapes in scattered curves whose weights depend on the inputs. All the rest is scatter.

Curves are (runs, columns), divided by the size of the noise. A run's *roughness* is the variance
of its scatter, as a multiple of that of a typical run.
"""

import numpy as np
from scipy import fft, ndimage

from calibrant.arrays import Array
from calibrant.forward.emulators.fitting import averaged
from calibrant.forward.emulators.kriging import Hyperparameters

# A component is kept if a smooth function of the inputs gains this much log-likelihood over mere scatter. Chance does
# that to about one component in a hundred. The first few are kept in any case, since few runs prove nothing.
_LEAST_GAIN = 3.5
_ALWAYS_KEPT = 2
_MOST_COMPONENTS = 48
# The variances of that function which are tried, as multiples of the scatter's.
_SIGNAL_VARIANCES = 10.0 ** np.arange(-2.5, 8.5, 0.5)
# Directions in which the runs vary by less than this share of the largest hold only rounding error.
_RANK_TOLERANCE = 1e-9
# A shape's power at one frequency is judged over this many neighbouring ones. Shorter curves are not filtered.
_FREQUENCY_WINDOW = 9
# A frequency is kept only as far as its power exceeds this multiple of what the scatter alone would put there.
_POWER_MARGIN = 1.5


def principal_scores(curves: Array, roughness: Array, residuals: Array | None = None) -> Array:
    """Return the runs' weights (runs, components) on centred curves' principal components. Rough runs count less.

    Given the `residuals` of an earlier fit, the curves are first shrunk in the directions in which those scatter most.
    That keeps smooth scatter from mixing into the leading components, and so leaves fewer to emulate.
    """
    run_weights = roughness[:, None] ** -0.5
    if residuals is not None and residuals.any():
        _, sizes, directions = np.linalg.svd(residuals * run_weights, full_matrices=False)
        # Few runs make directions look larger or smaller than they are (Marchenko and Pastur). So the fewer runs there
        # are for each column, the higher is the floor below which all directions count alike.
        columns_per_run = curves.shape[1] / len(curves)
        mean_square = np.sum(sizes**2) / curves.shape[1]
        floor = mean_square * min(columns_per_run, 1) * (1 + np.sqrt(columns_per_run)) ** 2 / 2
        shrinkage = 1 - (1 + sizes**2 / floor) ** -0.5
        curves = curves - (curves @ directions.T * shrinkage) @ directions

    left, sizes, _ = np.linalg.svd(curves * run_weights, full_matrices=False)
    rank = max(1, int(np.sum(sizes > _RANK_TOLERANCE * sizes[0])))
    return np.asarray(left[:, :rank] * sizes[:rank] / run_weights)


def with_signal(x: Array, scores: Array, roughness: Array, leading: Hyperparameters) -> Array:
    """Return the indices of the components whose `scores` are more than scatter about a constant.

    The functions that are tried have the lengths of the `leading` component, shorter ones, and some middling ones.
    """
    if scores.shape[1] <= _ALWAYS_KEPT:
        return np.arange(scores.shape[1])

    points, averages, point_roughness, _ = averaged(x, scores, roughness)
    centres = np.average(scores, axis=0, weights=1 / roughness)
    totals = np.sum((scores - centres) ** 2 / roughness[:, None], axis=0)
    weights = point_roughness**-0.5
    whitened = (averages - centres) * weights[:, None]

    gains = np.zeros(scores.shape[1])
    for scaled in (leading.scaled(points), 4 * leading.scaled(points), points / (0.3 * np.sqrt(x.shape[1]))):
        correlation = leading.correlation(scaled, scaled) * np.outer(weights, weights)
        gains = np.maximum(gains, _best_gains(correlation, weights, whitened, totals, len(x) - 1))

    gains[:_ALWAYS_KEPT] = np.inf
    return np.flatnonzero(gains > _LEAST_GAIN)[:_MOST_COMPONENTS]


def _best_gains(correlation: Array, constant: Array, scores: Array, totals: Array, freedom: int) -> Array:
    """Return each component's gain in restricted log-likelihood from a function with this correlation.

    All is whitened by the scatter: the `scores` (points, components), and the `constant` that is integrated out.
    `totals` are the components' sums of squares. With the correlation's eigenvalues λ and the squares z² of the scores
    along its eigenvectors, a variance v explains Σ z² vλ / (1 + vλ) of that sum, at the cost of ½ Σ log(1 + vλ).
    """
    unit = constant / np.linalg.norm(constant)
    correlation = correlation - np.outer(unit, unit @ correlation)
    correlation -= np.outer(correlation @ unit, unit)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)

    ratios = np.outer(_SIGNAL_VARIANCES, np.maximum(eigenvalues, 0))
    explained = (ratios / (1 + ratios)) @ (eigenvectors.T @ scores) ** 2
    unexplained_shares = np.maximum(1 - explained / totals, 1e-16)
    gains = -0.5 * freedom * np.log(unexplained_shares) - 0.5 * np.log1p(ratios).sum(axis=1, keepdims=True)
    return np.asarray(gains.max(axis=0))


def regressed_shapes(scores: Array, curves: Array, roughness: Array, filters: Array | None = None) -> Array:
    """Return the constant curve and then each component's shape, (1 + components, columns), by least squares.

    `filters` (1 + components, columns) are factors on the cosine transforms of the shapes.
    """
    run_weights = roughness[:, None] ** -0.5
    sizes = np.abs(scores).max(axis=0) + 1e-300
    terms = np.column_stack([np.ones(len(scores)), scores / sizes]) * run_weights
    shapes = np.linalg.lstsq(terms, curves * run_weights, rcond=None)[0]
    shapes[1:] /= sizes[:, None]
    if filters is not None:
        shapes = fft.idct(fft.dct(shapes, norm="ortho") * filters, norm="ortho")
    return np.asarray(shapes)


def shape_filters(scores: Array, curves: Array, roughness: Array) -> Array:
    """Return Wiener's factors on the cosine transform of each of the `regressed_shapes`.

    A shape is an average of runs, and so keeps a little of their scatter. Along a long curve that adds up, and would
    pass for a slope by the parameters. So the frequencies at which a shape holds nothing else are taken out.
    """
    spare_runs = len(scores) - scores.shape[1] - 1
    if curves.shape[1] < 2 * _FREQUENCY_WINDOW or spare_runs < 1:
        return np.ones((1 + scores.shape[1], curves.shape[1]))

    def power(rows: Array) -> Array:
        return np.asarray(ndimage.uniform_filter1d(fft.dct(rows, norm="ortho") ** 2, _FREQUENCY_WINDOW))

    shapes = regressed_shapes(scores, curves, roughness)
    residuals = (curves - shapes[0] - scores @ shapes[1:]) / np.sqrt(roughness)[:, None]
    scatter_power = power(residuals).sum(axis=0) / spare_runs
    terms = np.column_stack([np.ones(len(scores)), scores])
    term_squares = np.sum(terms**2 / roughness[:, None], axis=0)
    shape_power = np.maximum(power(shapes) * term_squares[:, None], 1e-300)
    with np.errstate(over="ignore"):
        return np.asarray(np.clip(1 - _POWER_MARGIN * scatter_power / shape_power, 0, 1))
