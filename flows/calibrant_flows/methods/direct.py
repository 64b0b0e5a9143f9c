"""The flow of `direct`, whose sampler runs the simulator at every evaluation of the likelihood."""

from calibrant.config.methods import DIRECT
from calibrant.forward.comparison import Comparison
from calibrant.infer.posterior import sample
from calibrant.learn.problem import Problem
from calibrant.learn.sampling import frugal_settings
from calibrant.methods.direct import sampling
from calibrant.methods.direct.roughness import roughness_warnings
from calibrant.methods.shared.calibration import Calibration
from calibrant.studies.validation.folds import Folds, ModelFolds
from calibrant_flows.methods.shared.flow import Flow
from calibrant_flows.session import Session

_FOLD_DRAWS = 400  # Few, since each move of each of them runs the simulator.


def calibrate(session: Session) -> None:
    """Check that the simulator runs, sample the posterior through it, and publish that."""
    problem = session.identify_errors()
    with session.stage("try the simulator"):
        sampling.try_simulator(problem, session.runner)
    with session.stage("sample"):
        target = sampling.target(problem)
        posterior = sample(session.sampling(target, frugal_settings(problem)))
    with session.stage("predict"):
        simulated = sampling.simulate_predictive(problem, target, posterior, session.stages)
        warnings = sampling.failure_warnings(problem, session.runner, posterior)
        warnings += roughness_warnings(problem, target, posterior, session.stages)

    # With specimens, each experiment is evaluated by itself.
    details = {"evaluations": posterior.counts.evaluations // len(problem.prior.specimens.columns_of_experiments)}
    # Nothing has compared the residuals with the noise yet, so publishing is asked to.
    session.publish(Calibration(posterior, simulated, warnings, details), target, judge_fit=True)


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
    return 4000 if problem.data.has_discrepancy else 1000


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
