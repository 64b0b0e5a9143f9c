"""The words of `poor-fit`: what the residuals show, and the line of the campaign file that allows for it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.checks.fit.patterns import Growth, Outliers
from calibrant.config.campaign import Campaign
from calibrant.config.features import Feature
from calibrant.config.refusals import takes
from calibrant.infer.streaks import SlowDrift, Streaks
from calibrant.model.data.measurements import Output

GENERAL_MEND = (
    "The simulator or the noise is wrong, so the intervals are too narrow. Check the model, units and noise; "
    "then give the output a `discrepancy`, or a rougher kernel if it has one."
)

_CHECK_THE_MODEL = "The simulator or the noise is wrong, so the intervals are too narrow. Check the model and units."
_MOST_NAMED_ROWS = 8
# A negative binomial knows no upper limit, so it stands in for a binomial only below this probability.
_RARE = 0.2
# A prior that is advised reaches at least this factor to either side of what the residuals suggest.
_PRIOR_REACH = 30


class Misfit(NamedTuple):
    """Sentences on what the residuals show, and on what to do about it."""

    finding: str
    mend: str = GENERAL_MEND


class Adviser:
    """Words each kind of misfit for one output."""

    def __init__(self, campaign: Campaign, output: Output, simulated: Array, typical_error: float) -> None:
        """`simulated` is the output's best fit (measured values,), and `typical_error` the size of its residuals."""
        assert output.measured is not None
        self._campaign = campaign
        self._output = output
        self._name = output.name
        self._measured = output.measured
        self._noise = output.measured.noise
        self._simulated = simulated
        self._typical_error = typical_error

    def on_size(self) -> str:
        """Return the mend for residuals that are too large, and show no pattern."""
        if not self._measured.is_plain:
            line = self._line(self._keys_with_free_size(self._typical_error))
            return f"{_CHECK_THE_MODEL} If the noise is just larger than you thought: {line}"
        if not self._can_change_noise:
            return GENERAL_MEND
        line = self._line(_prior_around(self._typical_error))
        return f"{GENERAL_MEND} If the noise is just larger than you thought, have it estimated: {line}"

    def on_outliers(self, outliers: Outliers) -> Misfit:
        assert self._measured.origins is not None
        count = len(outliers.positions)
        places = self._measured.origins.describe(outliers.positions[:_MOST_NAMED_ROWS])
        if count > _MOST_NAMED_ROWS:
            places = f"the worst in {places}"
        counted = "an outlier" if count == 1 else f"{count} outliers"
        finding = f"'{self._name}' has {counted}, up to {outliers.worst:.0f} times as far off as is usual: {places}."

        check = "Such values pull the parameters towards them. Correct any slip there."
        if self._noise.is_of_counts:
            return Misfit(finding, f"{check} {self._more_scatter()}")
        if self._noise.correlation_length is not None:
            return Misfit(finding, f"{check} Correlated errors cannot allow for them, so empty their cells.")

        keys = self._keys_with_free_size(self._typical_error * outliers.share)
        keys = {key: value for key, value in keys.items() if key not in ("distribution", *self._noise.parameters)}
        if self._noise.distribution == "student-t":
            keys["dof"] = _loguniform(1, 30)
        line = self._line({"distribution": "student-t", **keys})
        return Misfit(finding, f"{check} To allow for outliers: {line}")

    def on_growth(self, growth: Growth) -> Misfit:
        finding = f"The errors of '{self._name}' grow with its value, to {growth.factor:.2g} times their least size."
        share = self._typical_error / float(np.sqrt(np.mean(self._simulated**2)))
        keys = self._keys_with_free_size(self._typical_error / growth.factor)
        keys["proportional"] = _loguniform(min(share, 1) / _PRIOR_REACH, min(share * _PRIOR_REACH, 10))
        return Misfit(finding, f"The large values then count for too much. To allow for that: {self._line(keys)}")

    def on_stray_counts(self, positions: Array) -> Misfit:
        assert self._measured.origins is not None
        places = self._measured.origins.describe(positions[:_MOST_NAMED_ROWS])
        finding = f"The simulator makes some counts of '{self._name}' all but impossible: {places}."
        mend = (
            "They pull the parameters hard. Correct any slip there. If such counts can arise by themselves, add a "
            "background rate to the simulator, as a parameter."
        )
        return Misfit(finding, mend)

    def on_overdispersion(self) -> Misfit:
        finding = f"The counts of '{self._name}' are overdispersed: they scatter more than their distribution allows."
        return Misfit(finding, f"The intervals are too narrow. {self._more_scatter()}")

    def _more_scatter(self) -> str:
        """Return the sentence on how to let counts scatter more."""
        line = self._line({"distribution": "negative-binomial", "dispersion": _loguniform(1e-4, 10)})
        if self._noise.trials is None:
            return f"To allow for more scatter: {line}"
        if self._simulated.max() < _RARE:
            return f"To allow for more scatter, have the simulator return the probability times the trials, and {line}"
        line = self._line(_loguniform(1e-3, 1))
        return (
            f"To allow for more scatter, put the shares of successes in the table in place of their counts, and {line}"
        )

    def on_streaks(self, streaks: Streaks) -> Misfit:
        correlation = f"neighbours' correlation is {streaks.correlation:.2f}"
        if self._noise.correlation_length is not None:
            finding = f"Beyond its correlated errors, the residuals of '{self._name}' are still smooth: {correlation}."
            return Misfit(finding, self._mend_beyond_correlation("squared-exponential"))

        finding = f"The residuals of '{self._name}' run in streaks: {correlation}."
        mend = _CHECK_THE_MODEL if self._noise.is_of_counts or self._measured.censored is not None else GENERAL_MEND
        if self._noise.is_of_counts:
            return Misfit(finding, f"{mend} {self._more_scatter()}")

        distances = self._distances()
        if not self._can_change_noise or self._measured.censored is not None or not distances.size:
            return Misfit(finding, mend)
        if distances.min() == 0:
            return Misfit(finding, f"{mend} If a curve was measured several times, name their column as `experiment`.")

        assert self._measured.coordinate is not None
        keys = self._keys_with_free_size(self._typical_error)
        keys = {key: value for key, value in keys.items() if key not in ("distribution", *self._noise.parameters)}
        span = float(np.ptp(self._measured.coordinate))
        keys["correlation_length"] = _loguniform(float(np.median(distances)) / 10, 10 * span)
        return Misfit(finding, f"{mend} If it is the measurements that drift: {self._line(keys)}")

    def on_slow_drift(self, drift: SlowDrift) -> Misfit:
        finding = (
            f"Beyond its correlated errors, the residuals of '{self._name}' still drift slowly: over stretches of "
            f"{drift.length} values they are {drift.factor:.2g} times too large."
        )
        return Misfit(finding, self._mend_beyond_correlation("exponential"))

    def _mend_beyond_correlation(self, kernel: str) -> str:
        return (
            "One correlation length does not describe them, so the intervals may still be too narrow. Check the model; "
            f'then give the output a `discrepancy` with kernel = "{kernel}".'
        )

    @property
    def _can_change_noise(self) -> bool:
        """Whether a line of `noise` could help: the values are the user's own, and no covariance is given."""
        return self._measured.origins is not None and not self._noise.blocks

    def _distances(self) -> Array:
        """Return the distances between neighbours on the curves. There are none unless one coordinate only rises."""
        measured = self._measured
        if measured.coordinate is None or self._campaign.frame.places is not None:
            return np.empty(0)
        order = np.lexsort((measured.coordinate, measured.experiment))
        return np.asarray(np.diff(measured.coordinate[order])[np.diff(measured.experiment[order]) == 0])

    def _keys_with_free_size(self, size: float) -> dict[str, Any]:
        """Return the noise's keys, with a prior around a `size` in place of its own, unless that differs by row."""
        return self._campaign.noise_with_scale(self._name, _prior_around(size))

    def _line(self, keys: Mapping[str, Any]) -> str:
        """Return the words that give the output a `noise` with these keys."""
        noise = spelling.entry("noise", keys)
        return f"under {spelling.section('outputs', self._name)}, write `{noise}`."


def _prior_around(size: float) -> dict[str, Any]:
    return _loguniform(size / _PRIOR_REACH, size * _PRIOR_REACH)


def _loguniform(lower: float, upper: float) -> dict[str, Any]:
    """Return the keys of a log-uniform prior whose bounds are rounded to one digit."""
    return {"prior": "loguniform", "lower": float(f"{lower:.1g}"), "upper": float(f"{upper:.1g}")}


def origin_advice(campaign: Campaign) -> str:
    """Return a sentence on when the simulator's time begins, if dates count from a default that may not be that."""
    if not campaign.frame.has_default_origin:
        return ""
    return "If the simulator counts days from another moment than the first measurement's, give that as `origin`."


def declaring_advice(campaign: Campaign) -> str:
    """Return the sentences on how to be rid of a simulator's scatter, or else to declare it."""
    advice = (
        f"If a solver causes it, tighten its tolerances or fix its steps, and run with {spelling.flag('fresh')}. "
        f'Otherwise add `stochastic = "numerical"` {spelling.under("simulator")} if the real system is the mean over '
        "such runs, "
        'or `stochastic = "physical"` if each experiment scatters as they do.'
    )
    if takes(campaign.method.name, Feature.NUMERICAL_SCATTER):
        return f"{advice} The runs made so far are then kept."
    return f'{advice} That needs name = "emulator" {spelling.under("method")}.'
