"""Emulating the mean over seeds on a scale that is not the user's.

The mean of logarithms lies below the logarithm of the mean. So each run is replaced by its *working value*, as in a
generalised linear model: the fitted value, plus the run's distance from that on the user's scale, over the slope
between the scales. Those average to the fitted value just where the runs themselves do.
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.forward.scatter.smoothing import fit_smoother, smoother_from
from calibrant.store.records import Record

# Each step is a new fit. Two take even runs that scatter by a factor of three to their mean.
_MOST_STEPS = 2
# A step is left out if it would move the working values by less than this share of their scatter.
_NEGLIGIBLE_SHARE = 0.02
# No working value lies further than this from its fit, in logarithms. A run that does is misfitted, not scattered.
_LARGEST_STEP = 20.0


def fit_smoother_of_mean(
    x: Array,
    curves: Array,
    scale: Array,
    kernel: str | None,
    trend: str,
    transform: OutputTransform,
    is_logarithm: bool,
) -> Record:
    """Return what `fit_smoother` does, for the mean on the user's scale. Any working values are under "curves".

    `curves` are compressed, and with `is_logarithm` their logarithm was taken before that.
    """
    record = fit_smoother(x, curves, scale, kernel, trend)
    if not transform.is_active and not is_logarithm:
        return record

    working = curves
    for _ in range(_MOST_STEPS):
        fitted = smoother_from(record, x, working, scale).fitted()
        distances = transform.expand(curves) - transform.expand(fitted)
        if is_logarithm:
            distances = np.expm1(np.minimum(distances, _LARGEST_STEP))
        steps = np.clip(distances / transform.slope(fitted), -_LARGEST_STEP, _LARGEST_STEP)

        moves = np.mean(fitted + steps - working, axis=0) / scale
        if np.mean(moves**2) <= _NEGLIGIBLE_SHARE**2 * np.mean((steps / scale) ** 2):
            break
        working = fitted + steps
        record = fit_smoother(x, working, scale, kernel, trend) | {"curves": working}
    return record
