"""The flow of `direct`."""

import pandas as pd

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.methods import direct
from calibrant.methods.calibration import Calibration, publish
from calibrant.methods.points import Points
from calibrant.methods.residuals import misfit, poor_fit
from calibrant.samplers.posterior import sample
from calibrant_flows.session import Options, Session, opened


def flow(session: Session) -> None:
    campaign = session.with_error_model()
    with session.stage("try the simulator"):
        direct.try_simulator(campaign, session.runner)
    with session.stage("sample"):
        target = direct.target(campaign)
        posterior = sample(session.sampling(target, direct.settings(campaign)))
    with session.stage("predict"):
        simulated = direct.simulate_predictive(campaign, target, posterior, session.stages)
        cautions = poor_fit(misfit(campaign, campaign.compared(simulated))) + direct.failure_cautions(
            campaign, session.runner, posterior
        )
    with session.stage("publish"):
        details = {"evaluations": posterior.tally.evaluations}
        publish(
            campaign,
            session.store,
            Calibration(posterior, simulated, cautions, details, session.blind_spots(target, posterior)),
        )


def expected_runs(campaign: Campaign) -> int:
    evaluations = direct.TYPICAL_EVALUATIONS_PER_AXIS * len(campaign.space.axes)
    return evaluations * ExactLikelihood(campaign).runs_per_evaluation


def first_run(session: Session) -> int:
    return direct.try_simulator(session.campaign, session.runner, tries=1)


def predict(campaign: Campaign, points: Points, draws: Array, count: int | None, options: Options) -> pd.DataFrame:
    with opened(campaign, options) as session, session.stage("simulate"):
        drawer = direct.predictor(campaign, points, draws, count or 1000, session.ledger, session.simulate)
        return points.answer(campaign.outputs, drawer)
