"""The last steps that all methods share, between their own conclusion and the store."""

from dataclasses import replace

from calibrant.campaign.campaign import Campaign
from calibrant.checks.identifiability import linear_view
from calibrant.checks.interpolation import interpolation_cautions
from calibrant.checks.residuals import misfit, poor_fit
from calibrant.checks.slow_errors import slow_misfit
from calibrant.methods.shared import discrepancy
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.samplers.posterior import spread_draws
from calibrant.samplers.target import Target
from calibrant.store.stages import Stages
from calibrant.store.store import Store


def finished(
    campaign: Campaign, store: Store, stages: Stages, calibration: Calibration, target: Target | None, judge_fit: bool
) -> Calibration:
    """With the discrepancy's draws and the last warnings; and, through a `target` with residuals, least squares."""
    values, simulated = predictive_values(campaign, calibration.posterior), calibration.simulated
    drawn, cautions = discrepancy.at_measurements(campaign, values, simulated, stages), calibration.cautions
    if store.attributes.get("interpolated") and not campaign.method.samples_through_simulator:
        cautions = interpolation_cautions(campaign, store.ledger, values) + cautions
    if judge_fit:
        whole = campaign.compared({name: own + drawn.get(name, 0) for name, own in simulated.items()})
        cautions = poor_fit(misfit(campaign, whole) or slow_misfit(campaign, values, simulated)) + cautions
    calibration = replace(calibration, discrepancy=drawn, cautions=cautions)
    if target is None:
        return calibration
    some = spread_draws(calibration.posterior.values, 8)
    (view,) = stages.each("linear-view", (target.digest, some), linear_view, target, [some])
    return replace(calibration, blind=view["blind"], least_squares={} if calibration.held else view["least_squares"])
