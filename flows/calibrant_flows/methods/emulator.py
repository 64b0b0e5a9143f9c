"""The flow of `emulator`, whose sampler evaluates Gaussian-process emulators in place of the simulator."""

from collections.abc import Callable

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.specimens.table import Specimens
from calibrant.likelihoods.by_experiment import AllMeans
from calibrant.methods.emulator.declaration import EMULATOR
from calibrant.methods.emulator.rounds import final_target
from calibrant.methods.emulator.sizes import emulator_sizes
from calibrant.methods.emulator.specimens.survey import target_through
from calibrant.methods.shared.calibration import predictive_values
from calibrant.methods.shared.emulated_folds import EmulatedFolds
from calibrant.methods.shared.sampling import generous_settings
from calibrant.methods.shared.specimens import SpecimenFolds, specimen_settings, with_specimens_apart
from calibrant.samplers.posterior import sample
from calibrant.samplers.specimens.chains import sample_specimens
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant.studies.prediction.points import Drawer, Points
from calibrant.studies.validation.folds import Folds
from calibrant_flows.methods.shared import emulation
from calibrant_flows.methods.shared.flow import Flow
from calibrant_flows.session import Session


def calibrate(session: Session) -> None:
    """Train emulators in rounds of runs, sample the posterior through them, and publish it."""
    campaign = session.identify_errors()
    survey = emulation.emulate(session)
    if campaign.specimens:
        _calibrate_specimens(session, campaign.specimens, survey)
        return

    with session.stage("sample"):
        target = final_target(campaign, survey, session.stages)
        posterior = sample(session.sampling(target, generous_settings(campaign)))
    with session.stage("predict"):
        simulated = emulation.simulate_predictive(campaign, survey.fitted, posterior, session.stages)

    # The rounds have judged the fit already, but for outputs with a discrepancy, whose draws come only now.
    has_discrepancy = bool(survey.fitted.likelihood.fields)
    judge_fit = has_discrepancy and not survey.misfit and survey.is_clear
    calibration = emulation.conclude(campaign, session.store, survey, posterior, simulated)
    # Under physical scatter the residuals are not the noise's, so least squares on them would mislead.
    has_residuals = survey.fitted.likelihood.realisations is None
    session.publish(calibration, target if has_residuals else None, judge_fit)


def _calibrate_specimens(session: Session, specimens: Specimens, survey: emulation.Survey) -> None:
    campaign = session.campaign
    with session.stage("sample"):
        target = target_through(campaign, survey.fitted)
        posterior = sample_specimens(session.sampling(target, specimen_settings(campaign, chain_tasks=2)))
    with session.stage("predict"):
        simulated = survey.fitted.likelihood.means(predictive_values(campaign, posterior))
    calibration = emulation.conclude(campaign, session.store, survey, posterior, simulated)
    session.publish(with_specimens_apart(specimens, calibration))


def drawer(campaign: Campaign, points: Points, open_session: Callable[[], Session]) -> Drawer:
    """Return a function that draws outputs from emulators of the stored runs. It needs no session."""
    return emulation.predictor(campaign, points, Store(Layout(campaign.store_path)))


def folds(session: Session) -> Folds:
    """Return the means to leave out an experiment through the campaign's emulators, with no new run."""
    likelihood, of_outputs = emulation.stored_likelihoods(session)
    if session.campaign.specimens:
        return SpecimenFolds(session.campaign, AllMeans(likelihood.means), session.wide_draws())
    draws = session.draws(session.campaign.space.names)
    return EmulatedFolds(session.campaign, draws, likelihood, of_outputs)


FLOW = Flow(
    method=EMULATOR,
    calibrate=calibrate,
    expected_runs=emulation.expected_runs,
    first_run=emulation.first_run,
    round_sizes=emulator_sizes,
    folds=folds,
    draws_wanted=emulation.draws_wanted,
    drawer=drawer,
)
