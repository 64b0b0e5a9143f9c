"""The warning `scatter-not-normal`: physical scatter is taken to be normal, but near the posterior it is not."""

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.checks.warning import ResultWarning

# The scatter is judged along so many of its principal directions, unless the noise is larger there.
_DIRECTIONS = 3
# Kolmogorov's distance from the fitted normal counts from this on, which a gamma distribution with a skewness of 1.5
# reaches. It must also exceed the second number over the root of the runs, as chance makes it do once in 1,000 times.
_LEAST_DISTANCE = 0.1
_CHANCE_DISTANCE = 1.3


def scatter_not_normal(output: str, scatter: Array, roughness: Array) -> list[ResultWarning]:
    """Return a warning if some runs' `scatter` (runs, values), in units of the noise, is far from normal.

    `roughness` is each run's variance up to a factor, so that a size which varies with the inputs does not count.
    """
    standardised = scatter / np.sqrt(roughness / roughness.mean())[:, None]
    scores, sizes, _ = np.linalg.svd(standardised - standardised.mean(axis=0), full_matrices=False)
    run_count = len(scatter)
    exceeds_noise = sizes[:_DIRECTIONS] > np.sqrt(run_count)

    distance = max((_distance_from_normal(column) for column in scores[:, :_DIRECTIONS].T[exceeds_noise]), default=0)
    if distance < max(_LEAST_DISTANCE, _CHANCE_DISTANCE / np.sqrt(run_count)):
        return []
    message = (
        f"The scatter of '{output}' is far from normal near the posterior, as when some runs die out or all start at "
        f"random times: they differ from a normal distribution by {distance:.0%}. The posterior may be many sds off. "
        "Calibrate on summaries whose scatter is nearer to normal, such as a peak's time and height, or on logarithms. "
        "If the experiments are known to be of one kind, have the simulator repeat a run until it is too."
    )
    return [ResultWarning("scatter-not-normal", message)]


def _distance_from_normal(numbers: Array) -> float:
    """Return the Kolmogorov–Smirnov distance of some numbers from a normal with their mean and sd."""
    normal = special.ndtr((np.sort(numbers) - numbers.mean()) / numbers.std())
    midpoints = (np.arange(len(numbers)) + 0.5) / len(numbers)
    return float(np.abs(normal - midpoints).max() + 0.5 / len(numbers))
