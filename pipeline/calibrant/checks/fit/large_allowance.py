"""The warning `poor-fit` under an allowance for misfit: given when that is so large that it may hide a blunder."""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.fit.advice import origin_advice
from calibrant.checks.warning import ResultWarning
from calibrant.config.campaign import Campaign
from calibrant.model.data.measurements import Measured, coordinate_or_zeros
from calibrant.model.misfit.allowance import Allowance
from calibrant.model.misfit.terms import Kind

# The misfit is large from this share of the measurements' variation. If the experiments share it, as they would that
# of a wrong mode, it is from the second share; and in a single experiment, from the third.
_LARGE = 0.25
_LARGE_IF_SHARED = 0.12
_LARGE_IN_ONE = 0.5
_FEWEST_IN_ONE = 5
# Outliers are too many to be slips from this share of the values, and this number.
_MANY_OUTLIERS = 0.15
_FEW_OUTLIERS = 3


def large_allowance(campaign: Campaign, simulated: Mapping[str, Array]) -> list[ResultWarning]:
    """Warn of the first output that the simulator misses by much of its variation. `simulated` holds some draws."""
    allowance = campaign.data.allowance
    for output, measured in campaign.data.observed:
        if allowance and measured.enlarged:
            finding = _describe(
                campaign, allowance, output.name, measured, np.nanmedian(simulated[output.name], axis=0)
            )
            if finding:
                mend = (
                    "The intervals allow for that, but it may come from a blunder, or a better fit that was missed. "
                    f"Check the units, the columns, the controls and the priors. {origin_advice(campaign)}"
                )
                return [ResultWarning("poor-fit", f"{finding} {mend}".strip())]
    return []


def _describe(campaign: Campaign, allowance: Allowance, name: str, measured: Measured, fit: Array) -> str | None:
    """Return a sentence on an output's misfit beyond the stated noise and any outliers, or None if that is small."""
    target = allowance.summaries[name].target
    terms = [term for component in allowance.components for term in component if term.output == name]
    outliers = [term.pattern.index for term in terms if term.pattern.kind == Kind.OUTLIER]
    is_kept = np.bincount(outliers, minlength=len(fit)) < len(allowance.components) / 2
    if np.sum(~is_kept) > max(_MANY_OUTLIERS * len(fit), _FEW_OUTLIERS):
        return f"{np.sum(~is_kept)} of the {len(fit)} values of '{name}' are outliers."

    level = np.median([term.size for term in terms if term.pattern.kind == Kind.STATED])
    excess = (target - fit) ** 2 - (level * allowance.summaries[name].sds) ** 2
    signal = _variation(campaign, measured, target, is_kept)
    share = np.sqrt(max(excess[is_kept].mean(), 0)) / signal
    shared = [term.size for term in terms if term.pattern.kind == Kind.SHARED]
    shared_share = 0.0
    if len(shared) > len(allowance.components) / 4:
        shared_share = min(share, np.median(shared) / signal)
    if share > _LARGE or shared_share > _LARGE_IF_SHARED:
        return f"The simulator misses '{name}' by {share:.0%} of its variation."

    for index in np.unique(measured.experiment).tolist():
        own = excess[is_kept & (measured.experiment == index)]
        if len(own) >= _FEWEST_IN_ONE and own.mean() > (_LARGE_IN_ONE * signal) ** 2:
            experiment = campaign.data.experiments[index].name
            share = np.sqrt(own.mean()) / signal
            return f"In experiment '{experiment}', the simulator misses '{name}' by {share:.0%} of its variation."
    return None


def _variation(campaign: Campaign, measured: Measured, target: Array, is_kept: Array) -> float:
    """Return the sd of the measured values; or their size, if all are repeats of one measurement."""
    settings = {tuple(campaign.data.experiments[index].controls.values()) for index in np.unique(measured.experiment)}
    are_repeats = len(settings) == 1 and np.ptp(coordinate_or_zeros(measured)) == 0
    variation = np.abs(target[is_kept]).mean() if are_repeats else target[is_kept].std()
    return max(float(variation), np.finfo(float).tiny ** 0.25)
