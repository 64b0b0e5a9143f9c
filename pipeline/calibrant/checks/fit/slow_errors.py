"""The warning `poor-fit` under a discrepancy: given when curves are off as a whole by more than it allows.

A *discrepancy* is a Gaussian process for the simulator's error. With too smooth a kernel it takes a short length to
follow the detail, and then understates the slow errors, which are those that move the parameters.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from calibrant.arrays import Array, thinned
from calibrant.infer.streaks import FALSE_ALARMS
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Measured
from calibrant.model.errors.discrepancy import GPDiscrepancy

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
    for output, measured in problem.data.observed:
        if not output.discrepancy or measured.coordinate is None:
            continue
        cubics = _cubic_basis(measured)
        freedom = cubics.shape[1]
        if freedom == 0:
            continue

        residuals = measured.values - simulated[output.name]
        chi_square = _explained_chi_square(
            GPDiscrepancy(problem.prior, problem.data, output), values, residuals, cubics
        )
        limit = max(special.chdtri(freedom, FALSE_ALARMS), _HARMLESS_RATIO**2 * freedom)
        if chi_square > limit:
            ratio = np.sqrt(chi_square / freedom)
            return f"The slow errors of '{output.name}' are {ratio:.2g} times what its discrepancy allows."
    return None


def _explained_chi_square(field: GPDiscrepancy, values: Array, residuals: Array, basis: Array) -> float:
    """Return the χ² that a basis (measured values, columns) explains of the residuals, as the median of a few draws.

    With a draw's residuals r, the basis B, and the covariance Σ of the noise plus the discrepancy (the `field`) at that
    draw's values, it is rᵀΣ⁻¹B (BᵀΣ⁻¹B)⁻¹ BᵀΣ⁻¹r.
    """
    usable_draws = np.flatnonzero(np.isfinite(residuals).all(axis=1))
    explained = []
    for draw in thinned(usable_draws, _JUDGED_DRAWS):
        # [r B]ᵀ Σ⁻¹ [r B] holds all three products.
        gram, _ = field.gram(values[draw], np.column_stack([residuals[draw], basis]))
        coefficients = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0]
        explained.append(gram[0, 1:] @ coefficients)
    return float(np.median(explained))


def _cubic_basis(measured: Measured) -> Array:
    """Return four columns for each of some long curves: Legendre's polynomials along it, and zero on the other curves.

    The shape is (measured values, 4 × curves), which has no columns if no curve is long enough.
    """
    assert measured.coordinate is not None
    value_count = len(measured.values)
    long_experiments = np.flatnonzero(np.bincount(measured.experiment) >= _FEWEST_COORDINATES)

    blocks = [np.empty((value_count, 0))]
    for experiment in thinned(long_experiments, _JUDGED_CURVES):
        on_curve = measured.experiment == experiment
        coordinates = measured.coordinate[on_curve]
        if len(np.unique(coordinates)) < _FEWEST_COORDINATES:
            continue

        scaled = 2 * (coordinates - coordinates.min()) / np.ptp(coordinates) - 1  # From −1 to 1.
        block = np.zeros((value_count, 4))
        block[on_curve] = np.polynomial.legendre.legvander(scaled, 3)
        blocks.append(block)
    return np.hstack(blocks)
