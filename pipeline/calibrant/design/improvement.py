"""Picking parameter sets by their expected improvement of the misfit (Perrin's eq. 43–45): the baseline."""

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.emulators.fitting import fit
from calibrant.emulators.kriging import Kriging


def expected_improvement(best: float, mean: Array, sd: Array) -> Array:
    """E max(best − Y, 0) for normal Y."""
    z = (best - mean) / np.maximum(sd, 1e-300)
    return np.asarray((best - mean) * special.ndtr(z) + sd * np.exp(-0.5 * z.clip(-40, 40) ** 2) / np.sqrt(2 * np.pi))


def improving_points(x: Array, misfits: Array, candidates: Array, favour: Array, count: int) -> Array:
    """`count` of the candidates. Each is then believed to have its predicted misfit, which turns the next elsewhere."""
    y = misfits[:, None]
    hyperparameters = fit(x, y, "matern52", "constant", warp=False)
    scale = Kriging.condition(hyperparameters, x, y).output_covariance()[0, 0]
    favour, known = favour.copy(), len(x)
    for _ in range(count):
        mean, variance = Kriging.condition(hyperparameters, x, y).predict(candidates)
        gains = expected_improvement(float(y.min()), mean[:, 0], np.sqrt(scale * variance))
        best = int(np.argmax((gains + 1e-300) * favour))
        x, y, favour[best] = np.vstack([x, candidates[best]]), np.vstack([y, mean[best]]), 0
    return x[known:]
