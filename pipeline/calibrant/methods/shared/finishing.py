"""The last steps that all methods share, between their own conclusion and the store."""

from dataclasses import replace
from typing import Any

from calibrant.arrays import Array
from calibrant.checks.fit.differing_specimens import FEWEST_EXPERIMENTS, differing_parameters, suggest_specimens
from calibrant.checks.identifiability import linear_view
from calibrant.checks.modes import separate_modes
from calibrant.checks.warning import ResultWarning
from calibrant.config.campaign import Campaign
from calibrant.config.features import Feature
from calibrant.config.refusals import takes
from calibrant.infer.draws import Posterior, spread_draws
from calibrant.infer.target import Target
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.methods.shared.discrepancy import draw_discrepancies
from calibrant.methods.shared.groups import groups_of
from calibrant.methods.shared.misfit import with_misfit_draws
from calibrant.methods.shared.mode import mode_of
from calibrant.methods.shared.specimens import with_specimens_apart
from calibrant.methods.shared.summary import summary_of
from calibrant.methods.shared.warnings import all_warnings
from calibrant.store.stages import Stages
from calibrant.store.store import Store

# The slopes are taken at this many draws. More would see more of a curved ridge, but under `direct` each costs runs.
_LINEARISED_DRAWS = 8


def publish(
    campaign: Campaign, store: Store, stages: Stages, calibration: Calibration, target: Target | None, judge_fit: bool
) -> None:
    """Complete a method's calibration, and replace the store's result by its summary and its arrays."""
    calibration = with_specimens_apart(campaign.prior.specimens, calibration)
    complete = _completed(campaign, store, stages, calibration, target, judge_fit)
    summary = summary_of(campaign, complete, mode_of(campaign, complete, stages))
    groups = groups_of(campaign, complete)
    store.publish(groups, summary)


def unpublished_summary(
    campaign: Campaign, store: Store, stages: Stages, calibration: Calibration, target: Target | None
) -> dict[str, Any]:
    """Return the summary that `publish` would store, without judging the fit."""
    complete = _completed(campaign, store, stages, calibration, target, judge_fit=False)
    return summary_of(campaign, complete, mode_of(campaign, complete, stages))


def _completed(
    campaign: Campaign, store: Store, stages: Stages, calibration: Calibration, target: Target | None, judge_fit: bool
) -> Calibration:
    """Return a method's calibration with the discrepancy's draws, the separate modes and all the warnings added.

    Given a `target`, which must have a model, this adds a least-squares estimate and the parameters that
    the measurements cannot see. `judge_fit` asks for the warning `poor-fit`, which some methods judge themselves.
    """
    values = predictive_values(campaign, calibration.posterior)
    discrepancy = draw_discrepancies(campaign, values, calibration.simulated, stages)
    modes = _separate_modes(campaign, calibration.posterior)
    calibration = with_misfit_draws(campaign, replace(calibration, discrepancy=discrepancy, modes=modes))

    # Least squares would mislead under physical scatter, and does not apply to specimens.
    if target is not None and target.model and (target.model.errors.has_scatter or campaign.prior.populations):
        target = None
    if target is not None:
        calibration = _with_linear_view(calibration, target, stages)

    warnings = all_warnings(campaign, store, calibration, judge_fit)
    if target is not None and not {"emulator-error", "noisy-simulator"} & {warning.code for warning in warnings}:
        warnings = _specimens_that_differ(campaign, calibration, target, stages) + warnings
    return replace(calibration, warnings=warnings)


def _separate_modes(campaign: Campaign, posterior: Posterior) -> list[Array]:
    """Return the draws (rows, axes) of each separate mode, the largest first.

    Only parameters without a `role` tell modes apart. Chains that have not converged count as one mode.
    """
    prior = campaign.prior
    draws = posterior.values.reshape(-1, len(prior.axes))
    if not posterior.converged or not campaign.prior.with_role(None):
        return [draws]

    columns = [prior.names.index(name) for name in campaign.prior.with_role(None)]
    rows_of_modes = separate_modes(prior.points(draws)[:, columns])
    return [draws[rows] for rows in rows_of_modes]


def _specimens_that_differ(
    campaign: Campaign, calibration: Calibration, target: Target, stages: Stages
) -> list[ResultWarning]:
    """Warn if the experiments seem to have their own values of some parameters, and the campaign could take that."""
    has_own_errors = campaign.data.identified or campaign.stochastic or campaign.data.models_misfit
    takes_specimens = takes(campaign.method.name, Feature.SPECIMENS)
    if not takes_specimens or has_own_errors or len(campaign.data.experiments) < FEWEST_EXPERIMENTS:
        return []
    draws = spread_draws(calibration.posterior.values, _LINEARISED_DRAWS)
    (record,) = stages.each("differing", (target.digest, draws), differing_parameters, target.model, [draws])
    return suggest_specimens(campaign, record)


def _with_linear_view(calibration: Calibration, target: Target, stages: Stages) -> Calibration:
    """Add what the residuals' slopes show: the least-squares estimate, and the parameters that offset each other."""
    draws = spread_draws(calibration.posterior.values, _LINEARISED_DRAWS)
    (view,) = stages.each("linear-fit", (target.digest, draws), linear_view, target.model, [draws])

    # The estimate moves every parameter, so it does not belong beside a posterior that held some.
    least_squares = {} if calibration.held else view["least_squares"]
    return replace(calibration, blind=view["blind"], least_squares=least_squares)
