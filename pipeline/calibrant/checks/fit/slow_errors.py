"""The warning `poor-fit` under a discrepancy: given when curves are off as a whole by more than it allows.

With too smooth a kernel, a discrepancy takes a short length to follow the detail. It then understates the slow errors,
which are those that move the parameters.
"""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, special

from calibrant.arrays import Array, thinned
from calibrant.infer.streaks import FALSE_ALARMS
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Measured
from calibrant.model.errors.with_discrepancy import WithDiscrepancy

# These bound the cost: each draw factorises the errors' covariance, and each curve adds four columns to solve for.
_JUDGED_DRAWS = 9
_JUDGED_CURVES = 16
# On a curve with fewer distinct coordinates, a cubic would follow the detail as well as the slow errors.
_FEWEST_COORDINATES = 12
# Slow errors up to this many times what is allowed pass even if significant, as slight ones are with many curves.
_HARMLESS_RATIO = 1.4


def describe_slow_errors(problem: Problem, values: Array, simulated: Mapping[str, Array]) -> str | None:
    """Return a sentence about the first output whose slow errors exceed what its discrepancy allows, or None.

    `values` are the posterior's draws (draws, axes), and `simulated` holds each output at them, without the
    discrepancy: (draws, measured values). If the discrepancy is right, the generalised least-squares fit of a cubic to
    each curve's residuals explains a χ² with a degree of freedom for each coefficient.
    """
    for name, errors in problem.model.errors.with_discrepancy.items():
        cubics = _cubic_basis(errors.measured)
        freedom = cubics.shape[1]
        if freedom == 0:
            continue

        chi_square = _explained_chi_square(errors, values, simulated[name], cubics)
        limit = max(special.chdtri(freedom, FALSE_ALARMS), _HARMLESS_RATIO**2 * freedom)
        if chi_square > limit:
            ratio = np.sqrt(chi_square / freedom)
            return f"The slow errors of '{name}' are {ratio:.2g} times what its discrepancy allows."
    return None


def _explained_chi_square(errors: WithDiscrepancy, values: Array, simulated: Array, basis: Array) -> float:
    """Return the χ² that a basis (measured values, columns) explains of the residuals, as the median of a few draws.

    With a draw's residuals r, the basis B, and the errors' covariance Σ at that draw, it is rᵀΣ⁻¹B (BᵀΣ⁻¹B)⁻¹ BᵀΣ⁻¹r.
    """
    usable_draws = np.flatnonzero(np.isfinite(simulated).all(axis=1))
    explained = []
    for draw in thinned(usable_draws, _JUDGED_DRAWS):
        at_draw = (simulated[[draw]], values[[draw]])
        gradient = errors.solve_residuals(*at_draw)[0] @ basis
        information = errors.solve(basis.T[None], *at_draw)[0] @ basis
        explained.append(gradient @ np.linalg.lstsq(information, gradient)[0])
    return float(np.median(explained))


def _cubic_basis(measured: Measured) -> Array:
    """Return columns (measured values, columns) that span the cubics along each of some long curves, and are 0 off it.

    On a field they span the sums of a cubic in each coordinate. There are none if no curve is long enough.
    """
    value_count = len(measured.values)
    blocks = [np.empty((value_count, 0))]
    if measured.coordinate is None:
        return blocks[0]

    long_experiments = np.flatnonzero(np.bincount(measured.experiment) >= _FEWEST_COORDINATES)
    for experiment in thinned(long_experiments, _JUDGED_CURVES):
        on_curve = measured.experiment == experiment
        if len(np.unique(measured.coordinate[on_curve])) < _FEWEST_COORDINATES:
            continue

        coordinates = measured.coordinates_at(measured.coordinate[on_curve])
        scaled = (coordinates - coordinates.min(axis=0)) / (np.ptp(coordinates, axis=0) + 1e-300)
        cubics = linalg.orth(np.polynomial.legendre.legvander(2 * scaled - 1, 3).reshape(len(scaled), -1))
        block = np.zeros((value_count, cubics.shape[1]))
        block[on_curve] = cubics
        blocks.append(block)
    return np.hstack(blocks)
