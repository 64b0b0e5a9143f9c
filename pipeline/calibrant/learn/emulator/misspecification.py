"""Whether the emulators' covariance is being used to explain the measurements, which it must never be.

Perrin's eq. 8 adds that covariance to the noise. It spans as many directions as there are runs. So where the simulator
cannot fit, it acts as a free discrepancy, and the posterior flees to where the emulators know least. A likelihood in
the posterior is then sampled through the emulators' mean instead.
"""

from itertools import product

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.marginal.errors import MarginalErrors
from calibrant.learn.emulator.fitting import Fitted, misfits_at_best_noise
from calibrant.model.data.measurements import Measured, Output
from calibrant.model.model import Model

# Both signs of that are gains in log-likelihood, and count from this on. Chance gives a few units at most.
_TELLING_GAIN = 10
# Factors on the emulators' variance. Up to 10, which the likelihood itself allows at each site, it may be their error.
_PLAUSIBLE_FACTORS = (0.0, 0.1, 1.0, 3.0, 10.0)
_IMPLAUSIBLE_FACTORS = tuple(10.0**exponent for exponent in range(2, 14))
# The factors that are tried on an estimated noise level or discrepancy scale, which trade against that variance.
_ERROR_SIZES = (2.0, 1.4, 1.0, 0.7, 0.5, 0.3, 0.1, 0.01)
# The demand for more variance is judged at this many draws, and the least counts.
_JUDGED_DRAWS = 4


def explains_misfit(fitted: Fitted, draws: Array, best: Array) -> bool:
    """Say whether a posterior under eq. 8, with these `draws` (rows) and this `best` one, must not be believed."""
    if _lead_of_best_run(fitted, np.vstack([best, draws])) > _TELLING_GAIN:
        return True

    judged = np.vstack([best, draws[: _JUDGED_DRAWS - 1]])
    for output, measured in fitted.model.data.measured:
        if _gain_from_implausible_error(fitted.model, output, measured, judged).min() > _TELLING_GAIN:
            return True
    return False


def _lead_of_best_run(fitted: Fitted, draws: Array) -> float:
    """Return by how much the best run fits better than any of the draws, in log-likelihood of the emulators' mean.

    A run was made at one setting of the controls. At the others the emulators only guess, which counts against it.
    """
    runs = fitted.best_runs()
    if not len(runs):
        return 0.0

    model = fitted.model
    if not model.data.has_discrepancy:
        variances = fitted.forward.variance(runs)
        doubts = [variances[name] / errors.noise.sd**2 for name, errors in model.errors.noise.items()]
        of_runs = misfits_at_best_noise(model, runs, doubts=np.hstack(doubts))
        return float(misfits_at_best_noise(model, draws).min() - of_runs.min()) / 2

    # A discrepancy has no best size in closed form, so all are judged under the errors of the first draw.
    values = np.vstack([runs, draws])
    parameter_count = len(model.prior.parameters)
    values[:, parameter_count:] = draws[0, parameter_count:]
    log_likelihoods = fitted.through_mean().model.log_likelihood(values)
    return float(log_likelihoods[: len(runs)].max() - log_likelihoods[len(runs) :].max())


def _gain_from_implausible_error(model: Model, output: Output, measured: Measured, draws: Array) -> Array:
    """Return at each draw how much likelier one output is if the emulator's variance may far exceed its claim."""
    prior = model.prior
    sizes_estimated = [measured.noise.estimated, output.discrepancy.scale if output.discrepancy else None]
    axes = [prior.names.index(name) for name in sizes_estimated if isinstance(name, str)]

    factors = np.array(list(product(_ERROR_SIZES, repeat=len(axes))))
    trials = np.repeat(draws[:, None], len(factors), axis=1)
    for column, axis in enumerate(axes):
        marginal = prior.axes[axis].prior
        trials[:, :, axis] = np.clip(trials[:, :, axis] * factors[:, column], marginal.lower, marginal.upper)
    rows = trials.reshape(-1, draws.shape[1])

    errors = model.errors
    assert isinstance(errors, MarginalErrors)

    def best_under(error_factors: tuple[float, ...]) -> Array:
        weighted = [errors.weighted(factor, fits_size=False, output=output.name) for factor in error_factors]
        log_likelihoods = np.array([trial.log_likelihood(model.forward, rows) for trial in weighted])
        by_draw = np.nan_to_num(log_likelihoods, nan=-np.inf).reshape(len(error_factors), len(draws), -1)
        return np.asarray(by_draw.max(axis=(0, 2)))

    return np.asarray(best_under(_IMPLAUSIBLE_FACTORS) - best_under(_PLAUSIBLE_FACTORS))
