"""The warning `poor-fit`: in what way the residuals contradict the noise, and what to do about it."""

from collections.abc import Iterator, Mapping

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.checks.fit import advice, patterns
from calibrant.checks.fit.advice import Misfit
from calibrant.checks.warning import ResultWarning
from calibrant.config.campaign import Campaign
from calibrant.infer import streaks
from calibrant.infer.goodness_of_fit import BestFit, best_fits, excess_over_scatter, without_discrepant
from calibrant.model.model import Model

# With fewer values than this to spare beyond the estimated quantities, a fit can give its residuals any pattern.
_FEWEST_SPARE_VALUES = 8


def poor_fit(misfit: Misfit | None, more: str = "") -> list[ResultWarning]:
    """Return the warning for a misfit, or an empty list for None. `more` is further advice."""
    if misfit is None:
        return []
    return [ResultWarning("poor-fit", f"{misfit.finding} {misfit.mend} {more}".strip())]


def describe_misfit(campaign: Campaign, simulated: Mapping[str, Array], values: Array) -> Misfit | None:
    """Return what is wrong with the first output whose residuals contradict its errors, or None if none do."""
    for fit in best_fits(campaign.model, simulated, values):
        misfit = _diagnose(campaign, fit)
        if misfit:
            return misfit._replace(mend=f"{advice.origin_advice(campaign)} {misfit.mend}".strip())
    return None


def misfit_of_model(campaign: Campaign, model: Model, values: Array) -> Misfit | None:
    """Return what is wrong with a model's fit at some draws, but for outputs that have a discrepancy; or None."""
    if not model.errors.has_scatter:
        return describe_misfit(campaign, without_discrepant(model.data, model.forward.mean(values)), values)

    excess = excess_over_scatter(model, values)
    if excess is None:
        return None
    finding = f"The residuals are {excess:.2g} times what the noise and the simulator's scatter allow."
    mend = (
        f"Check that each realisation is an experiment of its own: see `experiment` {spelling.under('observations')}. "
        "If so, the intervals are too narrow. Look for what the simulator lacks, or let the noise be estimated."
    )
    return Misfit(finding, mend)


def _diagnose(campaign: Campaign, fit: BestFit) -> Misfit | None:
    """Return the misfit that explains an output's scores best, of those that are significant; or None."""
    adviser = advice.Adviser(campaign, fit.output, fit.simulated, typical_error=fit.size * float(np.median(fit.sds)))
    by_gain = list(_patterns(fit, adviser))
    found_streaks = fit.streaks()
    if found_streaks:
        by_gain.append((found_streaks.gain, adviser.on_streaks(found_streaks)))

    too_large = f"The residuals of '{fit.output.name}' are {fit.size:.2g} times its noise."
    if not by_gain:
        return Misfit(too_large, adviser.on_size()) if fit.is_too_large else None

    _, misfit = max(by_gain, key=lambda pair: pair[0])
    return misfit._replace(finding=f"{too_large} {misfit.finding}") if fit.is_too_large else misfit


def _patterns(fit: BestFit, adviser: advice.Adviser) -> Iterator[tuple[float, Misfit]]:
    """Yield each pattern but streaks that the scores show, after the log-likelihood that it gains over a mere size."""
    noise = fit.measured.noise
    spare_count = len(fit.scores) - len(fit.model.prior.axes)
    # Under a covariance, and for values that we computed, a score belongs to no one row.
    is_by_row = fit.measured.origins is not None and not noise.blocks
    if not is_by_row or not fit.is_like_noise or not np.isfinite(fit.size):
        return

    if noise.is_of_counts:
        strays = patterns.find_stray_counts(fit.scores, fit.simulated, noise.trials)
        if strays.size:
            yield np.inf, adviser.on_stray_counts(strays)
        overdispersion = patterns.find_overdispersion(fit.scores, fit.simulated)
        if overdispersion or fit.is_too_large:
            yield overdispersion.gain if overdispersion else 0.0, adviser.on_overdispersion()
    if spare_count < _FEWEST_SPARE_VALUES:
        return

    least_sd = 0.0 if fit.has_free_size else 1.0
    outliers = patterns.find_outliers(fit.scores, least_sd)
    if outliers:
        yield outliers.gain, adviser.on_outliers(outliers)

    if not noise.is_of_counts and noise.proportional is None and fit.output.transform is None:
        growth = patterns.find_growth(fit.scores, fit.simulated, least_sd)
        if growth:
            yield growth.gain, adviser.on_growth(growth)

    if noise.correlation_length is not None:
        drift = streaks.find_slow_drift(fit.measured, fit.scores)
        if drift:
            yield drift.gain, adviser.on_slow_drift(drift)
