"""The flow of `emulator`, whose sampler evaluates Gaussian-process emulators in place of the simulator."""

from collections.abc import Callable
from dataclasses import replace

from calibrant.config.campaign import Campaign
from calibrant.config.methods import EMULATOR
from calibrant.infer.posterior import sample
from calibrant.learn.emulator.survey import final_target
from calibrant.learn.sampling import generous_settings
from calibrant.methods.shared.emulated.result import conclude, simulate_predictive
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant.studies.prediction.by_emulator import emulator_drawer
from calibrant.studies.prediction.points import Drawer, Points
from calibrant.studies.validation.folds import Folds, ModelFolds
from calibrant_flows.methods.shared import emulation
from calibrant_flows.methods.shared.flow import Flow
from calibrant_flows.methods.shared.misfit import Conclusion, calibrate_with_misfit
from calibrant_flows.session import Session

_FOLD_DRAWS = 1500
_FOLD_DRAWS_IF_SLOW = 400  # A discrepancy or a cheap model makes each one far dearer.


def calibrate(session: Session) -> None:
    """Sample the posterior through emulators, allowing for any misfit, and publish it."""
    calibrate_with_misfit(session, _conclude)


def _conclude(session: Session) -> Conclusion:
    """Train emulators in rounds of runs, and sample the posterior through them."""
    campaign = session.campaign
    survey = emulation.emulate(session)
    with session.stage("sample"):
        target = final_target(campaign, survey, session.stages)
        settings = generous_settings(campaign, is_rough=survey.is_astray)
        posterior = sample(session.sampling(target, settings))
    with session.stage("predict"):
        simulated = simulate_predictive(campaign, survey.fitted, posterior, session.stages)

    calibration = conclude(campaign, session.store, survey, posterior, simulated, session.confirm_scatter)

    # That has judged the fit already, but for outputs with a discrepancy, whose draws come only now.
    is_poor_fit = any(warning.code == "poor-fit" for warning in calibration.warnings)
    judge_fit = campaign.data.has_discrepancy and survey.is_clear and not is_poor_fit
    is_final = not (survey.is_astray or survey.close_modes or survey.fitted.scatter)
    calibration = replace(calibration, sampled=target)
    return Conclusion(calibration, target, judge_fit, forward=survey.fitted.forward if is_final else None)


def drawer(campaign: Campaign, points: Points, open_session: Callable[[], Session]) -> Drawer:
    """Return a function that draws outputs from emulators of the stored runs. It needs no session."""
    return emulator_drawer(campaign, points, Store(Layout(campaign.store_path)))


def folds(session: Session) -> Folds:
    """Return the means to leave out an experiment through the campaign's emulators, with no new run."""
    fitted, of_outputs = emulation.stored_emulators(session)
    is_slow = session.campaign.data.has_discrepancy or session.campaign.cheap_model is not None
    return ModelFolds(fitted.model, of_outputs, session.draws(), _FOLD_DRAWS_IF_SLOW if is_slow else _FOLD_DRAWS)


FLOW = Flow(
    method=EMULATOR,
    calibrate=calibrate,
    expected_runs=emulation.expected_runs,
    first_run=emulation.first_run,
    round_sizes=emulation.round_sizes,
    folds=folds,
    draws_wanted=emulation.draws_wanted,
    drawer=drawer,
)
