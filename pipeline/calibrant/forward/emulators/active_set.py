"""Cutting an emulator of many runs down to those that matter near the posterior, where it is then far quicker."""

from collections.abc import Iterator

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.kriging import Kriging

# The fewest runs that an emulator is cut down to. A prediction costs the square of the runs, so fewer save little.
FEWEST_RUNS = 200
# The chosen runs are tested whenever their number is a multiple of this, since each test conditions a process anew.
_RUNS_BETWEEN_TESTS = 50
# The variance must grow by less than the first factor at nine in ten of the points near the posterior, and by less than
# the second at half the far ones. Tighter limits keep more runs, and so save less time.
_NEAR_GROWTH = 1.15
_FAR_GROWTH = 3.0
# What a far point counts for in the choice of runs, where a near point counts for 1.
_FAR_WEIGHT = 0.1


def runs_that_matter(kriging: Kriging, near: Array, far: Array) -> Array:
    """Return the sorted indices of runs that predict nearly as well as all of them at `near`, and roughly at `far`.

    Both are (points, inputs), in the unit cube. The even points choose the runs, and the odd ones judge when there are
    enough. If two thirds of the runs are not enough, all are returned.
    """
    ranking = _most_useful_first(kriging, near[::2], far[::2])
    near_tests = near[1::2]
    far_tests = far[1::2]
    _, near_variance = kriging.predict(near_tests)
    _, far_variance = kriging.predict(far_tests)

    chosen = []
    for run in ranking:
        chosen.append(run)
        if len(chosen) < FEWEST_RUNS or len(chosen) % _RUNS_BETWEEN_TESTS != 0:
            continue

        on_active_sets = kriging.on_runs(np.array(chosen))
        near_growth = on_active_sets.predict(near_tests)[1] / near_variance
        far_growth = on_active_sets.predict(far_tests)[1] / far_variance
        if np.quantile(near_growth, 0.9) < _NEAR_GROWTH and np.median(far_growth) < _FAR_GROWTH:
            return np.sort(chosen)
    return np.arange(len(kriging.x))


def _most_useful_first(kriging: Kriging, near: Array, far: Array) -> Iterator[int]:
    """Yield the indices of two thirds of the runs, each time the one that removes most variance at the targets.

    The targets t are `near` and `far` (points, inputs). With c the covariance given the runs so far, run j removes
    Σₜ wₜ c(t, j)² / (c(j, j) + nugget). The weight wₜ is inversely proportional to the variance that all the runs leave
    at t. Each run adds a row to a pivoted Cholesky factor of the runs' correlation, which keeps c up to date.
    """
    run_count = len(kriging.x)
    targets = np.vstack([near, far])
    importance = np.append(np.ones(len(near)), np.full(len(far), _FAR_WEIGHT))
    weights = importance / kriging.predict(targets)[1]

    target_covariance = kriging.correlation(targets) * np.sqrt(weights)[:, None]  # √wₜ c(t, j)
    run_variance = np.ones(run_count)  # c(j, j)
    factor = np.empty((2 * run_count // 3, run_count))

    chosen: list[int] = []
    for step in range(len(factor)):
        with_nugget = np.maximum(run_variance, 0) + kriging.nugget + 1e-13
        gains = np.einsum("ij,ij->j", target_covariance, target_covariance) / with_nugget
        gains[chosen] = -1
        run = int(gains.argmax())
        chosen.append(run)

        sd = np.sqrt(with_nugget[run])
        run_covariance = kriging.correlation(kriging.x[[run]])[0] - factor[:step, run] @ factor[:step]
        factor[step] = run_covariance / sd
        target_covariance -= np.outer(target_covariance[:, run] / sd, factor[step])
        run_variance -= factor[step] ** 2
        yield run
