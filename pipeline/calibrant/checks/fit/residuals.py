"""Judging whether the residuals contradict the errors, even at the best of the posterior's draws, and in what way.

`simulated` holds the outputs to judge by name, each at some draws: (draws, measured values). `values` holds those
draws. The residuals are judged as *scores*, which are independent and standard normal if the campaign is right.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Measured, Output
from calibrant.checks.caution import Caution
from calibrant.checks.fit import advice, patterns, streaks
from calibrant.checks.fit.advice import Misfit
from calibrant.checks.fit.streaks import FALSE_ALARMS
from calibrant.hashing import generator
from calibrant.likelihoods.errors.catalogue import errors_of

# No score counts as larger than this. A count that the simulator calls impossible may have an infinite one.
_LARGEST_SCORE = 1e6
# With fewer values than this to spare beyond the estimated quantities, a fit can give its residuals any pattern.
_FEWEST_SPARE_VALUES = 8


@dataclass(frozen=True)
class _BestFit:
    """One output's scores at the draw that fits it best."""

    campaign: Campaign
    output: Output
    measured: Measured
    simulated: Array
    """(measured values,)"""
    scores: Array
    """(measured values,). Under a plain noise whose level is estimated, they are at a level of 1."""
    sds: Array
    """The size of the error (measured values,) that a score of 1 stands for."""

    @property
    def has_free_size(self) -> bool:
        return self.measured.is_plain and self.measured.noise.estimated is not None

    @property
    def size(self) -> float:
        """The scores' root mean square."""
        return float(np.sqrt(np.mean(self.scores**2)))

    @property
    def is_too_large(self) -> bool:
        """Whether the scores fail a χ² test."""
        count = len(self.scores)
        # A draw fits worse than the optimum does, by about 1 for each axis. The limit allows twice that.
        limit = special.chdtri(count, FALSE_ALARMS) + 2 * len(self.campaign.space.axes)
        return not self.has_free_size and count * self.size**2 > limit

    @property
    def is_like_noise(self) -> bool:
        """False for residuals far below a known noise. They are no noise at all, and may have any pattern."""
        return self.has_free_size or self.size**2 > 1 / 2

    def streaks(self) -> streaks.Streaks | None:
        return streaks.find_streaks(self.campaign, self.measured, self.scores) if self.is_like_noise else None


def poor_fit(misfit: Misfit | None, more: str = "") -> list[Caution]:
    """Return the warning for a misfit, or an empty list for None. `more` is further advice."""
    if misfit is None:
        return []
    return [Caution("poor-fit", f"{misfit.finding} {misfit.mend} {more}".strip())]


def may_be_wrong_mode(campaign: Campaign, simulated: Mapping[str, Array], values: Array) -> bool:
    """Say whether some output's residuals are too large or run in streaks, as they would at a false optimum."""
    return any(fit.is_too_large or fit.streaks() for fit in _best_fits(campaign, simulated, values))


def describe_misfit(campaign: Campaign, simulated: Mapping[str, Array], values: Array) -> Misfit | None:
    """Return what is wrong with the first output whose residuals contradict its errors, or None if none do."""
    for fit in _best_fits(campaign, simulated, values):
        misfit = _diagnose(fit)
        if misfit:
            return misfit._replace(mend=f"{advice.origin_advice(campaign)} {misfit.mend}".strip())
    return None


def _best_fits(campaign: Campaign, simulated: Mapping[str, Array], values: Array) -> Iterator[_BestFit]:
    for output, measured in campaign.measured:
        if output.name not in simulated:
            continue
        errors = errors_of(measured, campaign.space)
        curves = simulated[output.name]
        if measured.is_plain:
            residuals = errors.residuals(curves, values)
            best = np.nan_to_num(np.sum(residuals**2, axis=1), nan=np.inf).argmin()
            yield _BestFit(campaign, output, measured, curves[best], residuals[best], measured.noise.sd)
            continue

        best = [np.nan_to_num(errors.log_density(curves, values), nan=-np.inf).argmax()]
        rng = generator(campaign.keys.seed, "scores", output.name)
        scores = errors.normal_scores(curves[best], values[best], rng)[0].clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        sds = errors.scales(curves[best], values[best])[0]
        yield _BestFit(campaign, output, measured, curves[best][0], scores, sds)


def _diagnose(fit: _BestFit) -> Misfit | None:
    """Return the misfit that explains an output's scores best, of those that are significant; or None."""
    adviser = advice.Adviser(
        fit.campaign, fit.output, fit.simulated, typical_error=fit.size * float(np.median(fit.sds))
    )
    by_gain = list(_patterns(fit, adviser))
    found_streaks = fit.streaks()
    if found_streaks:
        by_gain.append((found_streaks.gain, adviser.on_streaks(found_streaks)))

    too_large = f"The residuals of '{fit.output.name}' are {fit.size:.2g} times its noise."
    if not by_gain:
        return Misfit(too_large, adviser.on_size()) if fit.is_too_large else None

    _, misfit = max(by_gain, key=lambda pair: pair[0])
    return misfit._replace(finding=f"{too_large} {misfit.finding}") if fit.is_too_large else misfit


def _patterns(fit: _BestFit, adviser: advice.Adviser) -> Iterator[tuple[float, Misfit]]:
    """Yield each pattern but streaks that the scores show, after the log-likelihood that it gains over a mere size."""
    noise = fit.measured.noise
    spare_count = len(fit.scores) - len(fit.campaign.space.axes)
    # Under a discrepancy or a covariance, and for values that we computed, a score belongs to no one row.
    is_by_row = fit.measured.origins is not None and not noise.blocks and not fit.output.discrepancy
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
