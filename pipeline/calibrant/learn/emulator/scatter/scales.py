"""Choosing the scale on which a stochastic simulator's output is emulated: the one on which its runs are likeliest.

After Box and Cox, "An analysis of transformations". The sizes of the errors could not decide it, as they do for exact
runs, since no scale removes the scatter from them.
"""

from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.forward import scatter
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.forward.scatter.smoothing import fit_smoother, smoother_from
from calibrant.hashing import digest
from calibrant.learn.emulator.training import Training
from calibrant.store.records import Record
from calibrant.store.stages import Stages

# A compression must gain this much log density a value, since normal scatter on its scale has long tails on the user's.
_LEAST_GAIN = 0.2
# No value counts as predicted more closely than this share of the measurements' size. Otherwise runs that stay at
# exactly 0 would decide.
_FINEST_SHARE = 0.01


def likeliest_transform(
    training: Training, linear_widths: Sequence[float], typical: float, trend: str, stages: Stages
) -> OutputTransform:
    """Return the transform with the likeliest of the `linear_widths`. `typical` is the measurements' size."""
    shared = (training.x, training.curves, trend, _FINEST_SHARE * typical)
    records = stages.each(
        "smooth-scale", digest(scatter.VERSION, shared, linear_widths), _try_on_worker, shared, linear_widths
    )

    log_densities = np.array([record["log_density"] for record in records])
    log_densities[0] += _LEAST_GAIN
    return OutputTransform(float(linear_widths[int(np.nanargmax(log_densities))]))


def _try_on_worker(shared: tuple[Array, Array, str, float], linear_width: float) -> Record:
    """Return the mean log density, on the user's scale, of each run's values as the other runs predict them."""
    x, curves, trend, finest = shared
    transform = OutputTransform(linear_width)
    compressed = transform.compress(curves)
    largest = float(np.abs(compressed).max()) or 1.0  # Uncompressed runs may be too large to be squared.
    scale = np.ones(curves.shape[1])

    record = fit_smoother(x, compressed / largest, scale, "matern52", trend)
    errors, variances = smoother_from(record, x, compressed / largest, scale).leave_one_out()
    slopes = largest * transform.slope(compressed)
    sds = np.hypot(np.sqrt(variances) * slopes, finest)
    return {"log_density": float(np.mean(-0.5 * (errors * slopes / sds) ** 2 - np.log(sds)))}
