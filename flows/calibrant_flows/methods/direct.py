"""The flow of `direct`."""

from collections.abc import Callable, Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.methods import direct
from calibrant.methods.direct import ExactFolds
from calibrant.methods.shared.calibration import Calibration
from calibrant.samplers.posterior import sample
from calibrant.studies.prediction.by_runs import predictor
from calibrant.studies.prediction.points import Drawer, Points
from calibrant.studies.validation.folds import Folds
from calibrant_flows.session import Session


def flow(session: Session) -> None:
    campaign = session.with_error_model()
    with session.stage("try the simulator"):
        direct.try_simulator(campaign, session.runner)
    with session.stage("sample"):
        target = direct.target(campaign)
        posterior = sample(session.sampling(target, direct.settings(campaign)))
    with session.stage("predict"):
        simulated = direct.simulate_predictive(campaign, target, posterior, session.stages)
        cautions = direct.failure_cautions(campaign, session.runner, posterior)
    details = {"evaluations": posterior.tally.evaluations}
    session.publish(Calibration(posterior, simulated, cautions, details), target, judge_fit=True)


def expected_runs(campaign: Campaign) -> int:
    evaluations = direct.TYPICAL_EVALUATIONS_PER_AXIS * len(campaign.space.axes)
    return evaluations * ExactLikelihood(campaign).runs_per_evaluation


def first_run(session: Session) -> int:
    return direct.try_simulator(session.campaign, session.runner, tries=1)


def draws_wanted(campaign: Campaign) -> int:
    return 4000 if any(output.discrepancy for output in campaign.outputs) else 1000


def simulator_values(campaign: Campaign, posterior: Mapping[str, Array]) -> Array:
    return np.stack([posterior[name] for name in campaign.space.names], axis=-1)


def drawer(campaign: Campaign, points: Points, session: Callable[[], Session]) -> Drawer:
    with session().stage("simulate"):
        return predictor(campaign, points, session().ledger, session().simulate)


def folds(session: Session) -> Folds:
    return ExactFolds(session.campaign, session.draws(session.campaign.space.names))
