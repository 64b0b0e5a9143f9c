"""An emulator of many runs cut down to those that matter near the posterior, where it is then far quicker."""

import numpy as np

from calibrant.arrays import Array
from calibrant.emulators.kriging import Kriging

FEWEST = 200
_STEP = 50
# The variance may grow by the first factor at nine in ten of the near points, and by the second at half the far ones.
_NEAR, _FAR = 1.15, 3.0


def runs_that_matter(kriging: Kriging, near: Array, far: Array) -> Array:
    """Runs chosen one by one, each for the variance that it removes at half of the points. The others judge."""
    targets = np.vstack([near[::2], far[::2]])
    weights = np.append(np.ones(len(near[::2])), np.full(len(far[::2]), 0.1)) / kriging.predict(targets)[1]
    across = kriging.correlation(targets) * np.sqrt(weights)[:, None]
    whole = kriging.predict(near[1::2])[1], kriging.predict(far[1::2])[1]
    left, factor = np.ones(len(kriging.x)), np.empty((2 * len(kriging.x) // 3, len(kriging.x)))
    chosen: list[int] = []
    for count in range(len(factor)):
        spread = np.maximum(left, 0) + kriging.nugget + 1e-13
        gains = np.einsum("ij,ij->j", across, across) / spread
        gains[chosen] = -1
        chosen.append(run := int(gains.argmax()))
        column = kriging.correlation(kriging.x[[run]])[0] - factor[:count, run] @ factor[:count]
        factor[count] = column / np.sqrt(spread[run])
        across -= np.outer(across[:, run] / np.sqrt(spread[run]), factor[count])
        left -= factor[count] ** 2
        if len(chosen) >= FEWEST and len(chosen) % _STEP == 0:
            fewer = kriging.on(np.array(chosen))
            growth = fewer.predict(near[1::2])[1] / whole[0], fewer.predict(far[1::2])[1] / whole[1]
            if np.quantile(growth[0], 0.9) < _NEAR and np.median(growth[1]) < _FAR:
                return np.sort(chosen)
    return np.arange(len(kriging.x))
