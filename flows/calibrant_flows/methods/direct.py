"""The flow of `direct`, whose sampler runs the simulator at every evaluation of the likelihood."""

import logging
from dataclasses import replace

from calibrant.checks.fit.advice import declaring_advice
from calibrant.config.methods import DIRECT
from calibrant.forward.comparison import Comparison
from calibrant.infer.draws import Posterior
from calibrant.infer.posterior import sample
from calibrant.infer.target import Target
from calibrant.learn.problem import Problem
from calibrant.learn.sampling import frugal_settings
from calibrant.methods.direct import sampling
from calibrant.methods.direct.roughness import roughness_in_posterior, roughness_in_prior
from calibrant.methods.shared.calibration import Calibration
from calibrant.studies.validation.folds import Folds, ModelFolds
from calibrant_flows.methods.shared.flow import Flow
from calibrant_flows.methods.shared.misfit import Conclusion, calibrate_with_misfit
from calibrant_flows.session import Session

log = logging.getLogger(__name__)

_STEPS_IF_ROUGH = 200
_FOLD_DRAWS = 400  # Few, since each move of each of them runs the simulator.


def calibrate(session: Session) -> None:
    """Sample the posterior through the simulator, allowing for any misfit, and publish it."""
    calibrate_with_misfit(session, _conclude)


def _conclude(session: Session) -> Conclusion:
    """Check that the simulator runs, and sample the posterior through it."""
    problem = session.campaign
    with session.stage("try the simulator"):
        sampling.try_simulator(problem, session.runner)
        target = sampling.target(problem)
        may_scatter = bool(roughness_in_prior(problem, target, session.stages))
    with session.stage("sample"):
        posterior = _sample_briefly_if_rough(session, target) if may_scatter else None
        posterior = posterior or sample(session.sampling(target, frugal_settings(problem)))
    with session.stage("predict"):
        simulated = sampling.simulate_predictive(problem, target, posterior, session.stages)
        warnings = sampling.failure_warnings(problem, session.runner, posterior)
        warnings += roughness_in_posterior(problem, target, posterior, session.stages)

    # With specimens, each experiment is evaluated by itself.
    details = {"evaluations": posterior.counts.evaluations // len(problem.prior.specimens.columns_of_experiments)}
    # Nothing has compared the residuals with the noise yet, so publishing is asked to.
    calibration = Calibration(posterior, simulated, warnings, details, sampled=target)
    return Conclusion(calibration, target, judge_fit=True, forward=problem.model.forward)


def _sample_briefly_if_rough(session: Session, target: Target) -> Posterior | None:
    """Return a few steps of the chains if the simulator scatters where they are, as no number would converge."""
    problem = session.campaign
    log.warning("noisy-simulator: the simulator scatters in the middle of the prior. %s", declaring_advice(problem))
    settings = frugal_settings(problem)
    brief = sample(session.sampling(target, replace(settings, max_steps=min(settings.max_steps, _STEPS_IF_ROUGH))))
    return brief if roughness_in_posterior(problem, target, brief, session.stages) else None


def expected_runs(problem: Problem) -> int:
    """Estimate the runs from the sampler's typical number of evaluations, each of which runs every experiment."""
    if problem.prior.populations:
        return sampling.TYPICAL_EVALUATIONS_WITH_SPECIMENS * len(problem.data.experiments)
    evaluations = sampling.TYPICAL_EVALUATIONS_PER_AXIS * len(problem.prior.axes)
    return evaluations * len(Comparison(problem.data, on_grids=False).sweep.settings)


def first_run(session: Session) -> int:
    """Run the first experiment at one draw from the prior, and return that run's row."""
    return sampling.try_simulator(session.campaign, session.runner, tries=1)


def draws_wanted(problem: Problem) -> int:
    """Return the number of draws for a prediction. A discrepancy's heavy tails need more of them."""
    return 4000 if problem.data.models_misfit else 1000


def folds(session: Session) -> Folds:
    """Return the means to leave out an experiment by sampling through the simulator again."""
    problem = session.campaign
    return ModelFolds(problem.model, problem.of_outputs().model, session.draws(), _FOLD_DRAWS)


FLOW = Flow(
    method=DIRECT,
    calibrate=calibrate,
    expected_runs=expected_runs,
    first_run=first_run,
    folds=folds,
    draws_wanted=draws_wanted,
)
