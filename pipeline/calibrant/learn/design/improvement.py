"""Picking parameter sets by their expected improvement of the misfit (Perrin's eq. 43–45): the baseline."""

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.forward.emulators.fitting import fit_hyperparameters
from calibrant.forward.emulators.kriging import Kriging


def expected_improvement(best: float, mean: Array, sd: Array) -> Array:
    """Return the expectation of max(best − Y, 0), for normal Y with each of these means and sds.

    With z = (best − mean) / sd, and the standard normal's distribution Φ and density φ, it is
    (best − mean) Φ(z) + sd φ(z).
    """
    margin = best - mean
    z = margin / np.maximum(sd, 1e-300)
    # Beyond ±40 the density is zero in any case, and the square of z might overflow.
    bell = np.exp(-0.5 * z.clip(-40, 40) ** 2)
    return np.asarray(margin * special.ndtr(z) + sd * bell / np.sqrt(2 * np.pi))


def improving_points(
    tried: Array, misfits: Array, candidates: Array, favour: Array, count: int, under_way: Array | None = None
) -> Array:
    """Return the `count` candidates that a kriging model of the misfits expects to improve most on the least of them.

    `tried` and `candidates` are rows of parameter sets in the unit cube. `misfits` has a number for each tried set, and
    `favour` a factor on each candidate's expected improvement. Each pick is then believed to have its predicted misfit,
    which turns the next elsewhere. So are the sets `under_way`.
    """
    points = tried
    outputs = misfits[:, None]
    hyperparameters = fit_hyperparameters(points, outputs, "matern52", "constant", warp=False)
    process_variance = Kriging.condition(hyperparameters, points, outputs).output_covariance()[0, 0]

    if under_way is not None and len(under_way):
        believed = Kriging.condition(hyperparameters, points, outputs).mean(under_way)
        points = np.vstack([points, under_way])
        outputs = np.vstack([outputs, believed.reshape(-1, 1)])

    favour = favour.copy()
    for _ in range(count):
        mean, relative_variance = Kriging.condition(hyperparameters, points, outputs).predict(candidates)
        sd = np.sqrt(process_variance * relative_variance)
        improvements = expected_improvement(float(outputs.min()), mean[:, 0], sd)

        # Where no improvement is expected at all, the tiny addition lets the favour decide.
        best = int(np.argmax((improvements + 1e-300) * favour))
        points = np.vstack([points, candidates[best]])
        outputs = np.vstack([outputs, mean[best]])
        favour[best] = 0
    return points[len(points) - count :]
