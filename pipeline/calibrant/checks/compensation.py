"""The compensation test of Baldé et al.: do the calibrated parameters make up for a change in the upstream ones?

If they do, the measurements are predicted alike at every upstream point, and so know nothing of the upstream values.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from calibrant.arrays import Array, thinned
from calibrant.infer.cut.local import LocalPosterior

LEAST_AGREEMENT = 0.95
"""The test is passed if this share of the predictions agree, as they should when each pair is judged at 95%."""

# Every pair of points is compared at each value, so long curves are thinned to bound the memory.
_MOST_VALUES = 1000


def agreement(posteriors: Sequence[LocalPosterior]) -> Array:
    """Return, for each measured value tested, the share of the pairs of upstream points whose predictions agree.

    Two agree if they differ by at most 1.96 sds of their difference (eq. 41). Each is from the point's own posterior
    without that value, so the test is the same whichever interpolation the key `posterior` chooses.
    """
    residuals = np.array([thinned(posterior.left_out_residuals, _MOST_VALUES) for posterior in posteriors])
    variances = np.array([thinned(posterior.left_out_variances, _MOST_VALUES) for posterior in posteriors])

    first, second = np.triu_indices(len(posteriors), 1)
    squared_differences = (residuals[first] - residuals[second]) ** 2
    squared_limits = special.ndtri(0.975) ** 2 * (variances[first] + variances[second])
    return np.asarray(np.mean(squared_differences <= squared_limits, axis=0))
