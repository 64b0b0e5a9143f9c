"""How the size of the scatter varies with the inputs: a Gaussian process for the logarithm of its variance.

After Binois, Gramacy and Ludkovski, "Practical heteroscedastic Gaussian process modeling for large simulation
experiments". They fit it together with the mean. Here the two are fitted in turn, so that all the points of a curve
can bear on it. A run's *roughness* is its variance as a multiple of that of a typical run.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.forward.emulators.fitting import fit_hyperparameters
from calibrant.forward.emulators.kriging import Hyperparameters, Kriging
from calibrant.store.records import Record

# No run's variance is taken to differ from the typical one by more than this factor. Where runs are exact, their
# residuals are rounding errors, which would give them unbounded weight.
_LARGEST_RATIO = 1e6
# A residual with fewer degrees of freedom than this says nothing, and more than the second do not make it surer: the
# scatter is never quite normal, and its shape changes too.
_FREEDOM_RANGE = (0.02, 30.0)
_STEPS = 6
_FITS = 2


def fit_log_roughness(x: Array, variances: Array, freedom: Array) -> Record:
    """Return a process for the log variance at the points `x`, from estimates with so many degrees of `freedom`.

    The cube root of such an estimate is nearly normal (Wilson and Hilferty), and unlike a logarithm is finite at 0.
    So each step kriges the present log variance plus the correction that the cube roots ask for.
    """
    half_freedom = np.clip(freedom, *_FREEDOM_RANGE) / 2
    root_mean = special.poch(half_freedom, 1 / 3) / half_freedom ** (1 / 3)
    root_square = special.poch(half_freedom, 2 / 3) / half_freedom ** (2 / 3)
    relative_variances = root_square / root_mean**2 - 1

    roots = np.cbrt(variances) / root_mean
    roots /= np.average(roots, weights=1 / relative_variances) or 1.0
    log_variances = np.zeros(len(x))
    for _ in range(_FITS):
        corrected = _corrected(log_variances, roots)
        hyperparameters = fit_hyperparameters(
            x, corrected, "matern52", "constant", warp=False, roughness=relative_variances, scatters=True
        )
        kriging = Kriging.condition(hyperparameters, x, corrected, relative_variances)
        for _ in range(_STEPS):
            kriging = replace(kriging, y=_corrected(log_variances, roots))
            log_variances = _within_range(kriging.mean(x)[:, 0])

    centred = kriging.y - np.median(log_variances)
    return {"hyperparameters": vars(hyperparameters), "y": centred, "relative_variances": relative_variances}


def log_roughness_from(record: Record, x: Array) -> Kriging:
    """Return the process that `fit_log_roughness` found for the runs at `x`."""
    return Kriging.condition(Hyperparameters(**record["hyperparameters"]), x, record["y"], record["relative_variances"])


def roughness_at(log_roughness: Kriging, x: Array) -> Array:
    """Return the roughness (…) of runs at the points `x` (…, inputs)."""
    return np.asarray(np.exp(_within_range(log_roughness.mean(x)[..., 0])))


def _corrected(log_variances: Array, roots: Array) -> Array:
    """Return, as a column, where each run's cube root alone would move its log variance in one linear step."""
    ratios = roots / np.exp(log_variances / 3)
    return np.asarray(log_variances + 3 * (ratios - 1))[:, None]


def _within_range(log_variances: Array) -> Array:
    return np.asarray(np.clip(log_variances, -np.log(_LARGEST_RATIO), np.log(_LARGEST_RATIO)))
