"""An emulator of a finer level of the simulator, from that of the level below and a few runs.

The finer level is ρ times the cheaper one, plus a Gaussian process δ, the *gap*. The gap learns from what the cheaper
emulator leaves of the finer runs, and the two errors add up. After Le Gratiet and Garnier, "Recursive co-kriging model
for design of computer experiments with multiple levels of fidelity". Here ρ is called the *slope*.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from calibrant.arrays import Array
from calibrant.forward.emulators.curves import CurveEmulator, Part, principal_components
from calibrant.forward.emulators.fitting import objective
from calibrant.forward.emulators.kriging import Hyperparameters, Kriging

FEWEST_GAP_RUNS = 3
"""With fewer runs, a constant would leave too little to show how much the gap varies."""

PINNED_ROUGHNESS = 1e-3
"""To a cheaper level's emulator, a finer run is one of its own with this share of the nugget."""
ROUNDING_VARIANCE = 1e-10
"""A relative variance below this is lost in rounding."""

# A few runs cannot tell the gap's lengths, but it mostly varies as the simulator does. So their logarithms have a
# normal prior about the cheaper level's, with a part that all inputs share and a part for each.
_SHARED_SD = 1.0
_OWN_SD = 0.7
# That prior's lengths are at most this many sides of the unit cube: an input may matter to the finer level alone.
_LONGEST_PRIOR_LENGTH = 20.0
_FACTOR_BOUNDS = (0.01, 100.0)
_NUGGET_BOUNDS = (1e-12, 1.0)
# Each start's factor on the lengths, and its nugget.
_STARTS = ((1.0, 1e-9), (4.0, 1e-9), (1.0, 1e-3))


def fit_gap(
    x: Array, finer: Array, cheaper: Array, like: Hyperparameters, roughness: Array
) -> tuple[Hyperparameters, float]:
    """Return the likeliest hyperparameters of the gap, and the slope.

    `finer` and `cheaper` are the two levels' curves (runs, columns) at the points `x` (runs, inputs), in units of the
    noise. `like` describes the cheaper level's process.
    """
    input_count = x.shape[1]
    largest = max(np.abs(finer).max(), np.abs(cheaper).max()) or 1.0
    finer = (finer - finer.mean(axis=0)) / largest
    cheaper = (cheaper - cheaper.mean(axis=0)) / largest
    prior_lengths = np.minimum(like.lengths, _LONGEST_PRIOR_LENGTH).reshape(input_count, -1)
    prior_precision = np.linalg.inv(_SHARED_SD**2 + _OWN_SD**2 * np.eye(input_count))

    def process(logs: Array) -> Hyperparameters:
        """Return the process with these logarithms of a factor on each input's lengths, and of the nugget."""
        lengths = prior_lengths * np.exp(logs[:-1, None])
        return Hyperparameters(like.kernel, "constant", lengths.reshape(like.lengths.shape), float(np.exp(logs[-1])))

    def penalised(logs: Array) -> tuple[float, Array]:
        """Return the criterion at the best slope, and its gradient. A change of that slope adds nothing to it."""
        trial = process(logs)
        gaps = finer - _best_slope(trial, x, finer, cheaper, roughness) * cheaper
        all_logs = np.log(np.append(trial.lengths, trial.nugget))
        value, gradient = objective(all_logs, x, gaps, trial.kernel, trial.trend, "likelihood", roughness)
        pull = prior_precision @ logs[:-1]
        by_factor = gradient[:-1].reshape(input_count, -1).sum(axis=1) + pull
        return value + pull @ logs[:-1] / 2, np.append(by_factor, gradient[-1])

    bounds = np.log([_FACTOR_BOUNDS] * input_count + [_NUGGET_BOUNDS])
    minima = []
    for factor, nugget in _STARTS:
        start = np.log([factor] * input_count + [nugget])
        options = {"maxfun": 60, "ftol": 1e-5}
        minima.append(optimize.minimize(penalised, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options))
    best = process(min(minima, key=lambda minimum: minimum.fun).x)
    return best, _best_slope(best, x, finer, cheaper, roughness)


def _best_slope(process: Hyperparameters, x: Array, finer: Array, cheaper: Array, roughness: Array) -> float:
    """Return the slope by generalised least squares; or 1, if the runs have none to spare for it."""
    both = Kriging.condition(process, x, np.hstack([finer, cheaper]), roughness)
    of_finer, of_cheaper = np.split(both.residuals, 2, axis=1)
    squares = np.vdot(of_cheaper, of_cheaper)
    if len(x) <= FEWEST_GAP_RUNS or squares == 0:
        return 1.0
    return float(np.vdot(of_cheaper, of_finer) / squares)


def pinned(cheaper: CurveEmulator, x: Array) -> CurveEmulator:
    """Return the cheaper level's emulator with the same mean, and with no error at the finer level's points `x`.

    Whatever it gets wrong there is in the gaps, and must not count twice. That matters where it is rough, or has
    no run of its own. Its nugget is left out for the same reason.
    """
    parts = []
    for part in cheaper.parts:
        kriging = replace(part.kriging, smooths=True)
        means, variances = kriging.predict(x)
        is_open = variances > ROUNDING_VARIANCE
        if is_open.any():
            kriging = Kriging.condition(
                kriging.hyperparameters,
                np.vstack([kriging.x, x[is_open]]),
                np.vstack([kriging.y, means[is_open]]),
                np.append(kriging.roughness, np.full(is_open.sum(), PINNED_ROUGHNESS)),
            )
        parts.append(replace(part, kriging=replace(kriging, smooths=True)))
    return replace(cheaper, parts=tuple(parts))


def with_gap(
    cheaper: CurveEmulator,
    slope: float,
    process: Hyperparameters,
    x: Array,
    gaps: Array,
    scale: Array,
    roughness: Array,
) -> CurveEmulator:
    """Return the finer level's emulator, given the `gaps` (runs, columns) at the points `x`, and the noise's scale.

    The gap's variance is itself estimated from the few runs. So its errors follow Student's distribution, with the
    freedom that the constant and the slope leave, and it gets that distribution's variance.
    """
    parts = [replace(part, basis=slope * part.basis, depth=part.depth + 1) for part in cheaper.parts]
    offset, scores, basis = principal_components(gaps, scale, centred=True)
    gap = Part.create(process, x, scores, basis, roughness)
    student_freedom = gap.kriging.freedom - 1
    parts.append(replace(gap, variances=gap.variances * gap.kriging.freedom / max(student_freedom - 2, 1)))
    return replace(cheaper, offset=slope * cheaper.offset + offset, parts=tuple(parts))
