"""The flow of `direct`, whose sampler runs the simulator at every evaluation of the likelihood."""

from dataclasses import replace

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.specimens.table import Specimens
from calibrant.hashing import digest
from calibrant.likelihoods.by_experiment import SimulatedMeans
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.methods.direct import sampling
from calibrant.methods.direct.declaration import DIRECT
from calibrant.methods.direct.folds import ExactFolds
from calibrant.methods.direct.roughness import roughness_cautions
from calibrant.methods.shared.calibration import Calibration
from calibrant.methods.shared.specimens import SpecimenFolds, specimen_settings, specimen_target, with_specimens_apart
from calibrant.samplers.posterior import sample
from calibrant.samplers.specimens.chains import sample_specimens
from calibrant.studies.validation.folds import Folds
from calibrant_flows.methods.shared.flow import Flow
from calibrant_flows.session import Session


def calibrate(session: Session) -> None:
    """Check that the simulator runs, sample the posterior through it, and publish that."""
    campaign = session.identify_errors()
    with session.stage("try the simulator"):
        sampling.try_simulator(campaign, session.runner)
    if campaign.specimens:
        _calibrate_specimens(session, campaign.specimens)
        return

    with session.stage("sample"):
        target = sampling.target(campaign)
        posterior = sample(session.sampling(target, sampling.settings(campaign)))
    with session.stage("predict"):
        simulated = sampling.simulate_predictive(campaign, target, posterior, session.stages)
        cautions = sampling.failure_cautions(campaign, session.runner, posterior)
        cautions += roughness_cautions(campaign, target, posterior, session.stages)

    details = {"evaluations": posterior.tally.evaluations}
    # Nothing has compared the residuals with the noise yet, so publishing is asked to.
    session.publish(Calibration(posterior, simulated, cautions, details), target, judge_fit=True)


def _calibrate_specimens(session: Session, specimens: Specimens) -> None:
    campaign = session.campaign
    pooled = sampling.target(campaign)
    with session.stage("sample"):
        target = specimen_target(campaign, SimulatedMeans(campaign), digest(pooled.digest, specimens))
        posterior = sample_specimens(session.sampling(target, specimen_settings(campaign, chain_tasks=4)))
    with session.stage("predict"):
        simulated = sampling.simulate_predictive(campaign, target, posterior, session.stages)
        cautions = sampling.failure_cautions(campaign, session.runner, posterior)
        of_first_experiment = replace(posterior, values=specimens.of_experiments(posterior.values[:1, :1])[:, :, 0])
        cautions += roughness_cautions(campaign, pooled, of_first_experiment, session.stages)

    details = {"evaluations": posterior.tally.evaluations // len(campaign.experiments)}
    session.publish(
        with_specimens_apart(specimens, Calibration(posterior, simulated, cautions, details)), judge_fit=True
    )


def expected_runs(campaign: Campaign) -> int:
    """Estimate the runs from the sampler's typical number of evaluations, each of which runs every experiment."""
    if campaign.specimens:
        return sampling.TYPICAL_EVALUATIONS_WITH_SPECIMENS * len(campaign.experiments)
    evaluations = sampling.TYPICAL_EVALUATIONS_PER_AXIS * len(campaign.space.axes)
    return evaluations * ExactLikelihood(campaign).runs_per_evaluation


def first_run(session: Session) -> int:
    """Run the first experiment at one draw from the prior, and return that run's row."""
    return sampling.try_simulator(session.campaign, session.runner, tries=1)


def draws_wanted(campaign: Campaign) -> int:
    """Return the number of draws for a prediction. A discrepancy's heavy tails need more of them."""
    has_discrepancy = any(output.discrepancy for output in campaign.outputs)
    return 4000 if has_discrepancy else 1000


def folds(session: Session) -> Folds:
    """Return the means to leave out an experiment by sampling through the simulator again."""
    if session.campaign.specimens:
        return SpecimenFolds(session.campaign, SimulatedMeans(session.campaign), session.wide_draws())
    return ExactFolds(session.campaign, session.draws(session.campaign.space.names))


FLOW = Flow(
    method=DIRECT,
    calibrate=calibrate,
    expected_runs=expected_runs,
    first_run=first_run,
    folds=folds,
    draws_wanted=draws_wanted,
)
