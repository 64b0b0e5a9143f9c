"""The flow of `likelihood-surrogate`. Its budget counts parameter sets, each of which is run on every experiment."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.config.methods import LIKELIHOOD_SURROGATE
from calibrant.infer.posterior import sample
from calibrant.infer.target import Target
from calibrant.learn.design.sets import Sets
from calibrant.learn.learner import Learner
from calibrant.learn.problem import Problem
from calibrant.learn.rounds import Sizes
from calibrant.learn.sampling import generous_settings
from calibrant.learn.stored_sets import StoredSets
from calibrant.learn.surrogate.acquisition import next_sets
from calibrant.learn.surrogate.folds import SurrogateFolds
from calibrant.learn.surrogate.sizes import runs_per_set, surrogate_sizes
from calibrant.learn.surrogate.survey import Survey, survey_sets
from calibrant.learn.surrogate.trajectories import pool_trajectories
from calibrant.methods.likelihood_surrogate.result import conclude
from calibrant.store.ledger import PICK, Ledger
from calibrant.store.stages import Stages
from calibrant.studies.validation.folds import Folds, ModelFolds
from calibrant_flows.methods.shared.flow import Flow
from calibrant_flows.methods.shared.misfit import Conclusion, calibrate_with_misfit
from calibrant_flows.methods.shared.rounds import run_rounds
from calibrant_flows.session import Session

_FOLD_DRAWS = 1000


def calibrate(session: Session) -> None:
    """Sample the posterior through a surrogate of the log-likelihood, allowing for any misfit, and publish it."""
    calibrate_with_misfit(session, _conclude)


def _conclude(session: Session) -> Conclusion:
    """Learn the log-likelihood in rounds of runs, and sample through that surrogate.

    The posterior of the surrogate's mean comes first. Pooling over random trajectories of the surrogate then adds
    the surrogate's own uncertainty.
    """
    problem = session.campaign
    learner = _SurrogateLearner(session)
    survey = run_rounds(session, learner)

    with session.stage("sample"):
        target = Target(problem.prior.of_parameters(), survey.surrogate, survey.digest)
        posterior_of_mean = sample(session.sampling(target, generous_settings(problem)))
    with session.stage("trajectories"):
        pooled = pool_trajectories(problem, survey, posterior_of_mean, session.stages)
    calibration = conclude(session.campaign, session.ledger, survey, posterior_of_mean, pooled, session.confirm_scatter)
    judge_fit = problem.data.has_discrepancy and not calibration.warnings
    calibration = replace(calibration, sampled=target)
    return Conclusion(calibration, None, judge_fit, forward=survey.outputs.forward(problem.data))


def expected_runs(problem: Problem) -> int:
    """Return the budget of parameter sets times the runs that each takes. The rounds may stop well before that."""
    return sizes_in_runs(problem).budget


def sizes_in_runs(problem: Problem) -> Sizes:
    """Return the sizes of the first design, of a round and of the budget, in runs rather than sets."""
    return Sizes(*(sets * runs_per_set(problem) for sets in surrogate_sizes(problem)))


def first_run(session: Session) -> int:
    """Plan the first design, and return the row of one finished run, which is made now if there is none."""
    learner = _SurrogateLearner(session)
    waiting = learner.plan_design()
    return session.find_or_make_run(learner.read_sets().rows.ravel(), waiting)


def folds(session: Session) -> Folds:
    """Return the means to leave out an experiment through surrogates of the stored runs."""
    learner = _SurrogateLearner(session)
    problem = session.campaign
    survey = learner.fit(session.ledger, session.stages)
    if problem.data.allowance:  # Each fold finds its own, which takes the outputs.
        models = [
            replace(one.model, forward=survey.outputs.forward(one.data)) for one in (problem, problem.of_outputs())
        ]
        return ModelFolds(models[0], models[1], session.draws(), _FOLD_DRAWS)
    draws = session.draws()[:, : len(problem.prior.parameters)]
    return SurrogateFolds.create(survey, draws, session.stages)


@dataclass(frozen=True)
class _SurrogateLearner(Learner[Survey]):
    """Learns the log-likelihood, with a budget that counts parameter sets."""

    session: Session

    @cached_property
    def sizes(self) -> Sizes:
        return surrogate_sizes(self.session.campaign)

    @cached_property
    def runs_per_unit(self) -> int:
        return runs_per_set(self.session.campaign)

    @cached_property
    def stored_sets(self) -> StoredSets:
        return StoredSets.of(self.session.campaign, self.session.store.layout)

    def read_sets(self) -> Sets:
        return Sets.read(self.session.campaign, self.session.ledger)

    def spent(self) -> int:
        return self.read_sets().spent

    def plan_design(self) -> Array:
        """Plan the missing runs of unfinished sets, and as many new sets as the first design lacks in the priors."""
        sets = self.read_sets()
        # The campaign completes its own sets, but a table's count only if they cover every experiment.
        will_be_whole = sets.is_budgeted | (sets.rows >= 0).all(axis=1)
        usable = int(np.sum(self.session.campaign.prior.allows(sets.values) & will_be_whole))
        lacking = min(self.sizes.initial - usable, self.sizes.budget - sets.spent)

        unfinished_rows = sets.unfinished(self.session.ledger)
        new_rows = sets.space_filling(self.session.ledger, lacking)
        return np.append(unfinished_rows, new_rows)

    def explore(self, count: int) -> Array:
        """Plan another batch of sets all over the prior."""
        sets = self.read_sets()
        return sets.space_filling(self.session.ledger, min(count, self.sizes.budget - sets.spent))

    def propose(self, survey: Survey, count: int) -> Array:
        """Plan the sets that most reduce the surrogate's variance where the posterior may lie."""
        sets = self.read_sets()
        values = next_sets(self.session.campaign, survey, min(count, self.sizes.budget - sets.spent), sets)
        return sets.add(self.session.ledger, values, PICK)

    def fit(self, ledger: Ledger, stages: Stages) -> Survey:
        return survey_sets(self.stored_sets, Sets.read(self.session.campaign, ledger), ledger, stages)

    def wants_runs(self, survey: Survey) -> bool:
        return not survey.is_settled


FLOW = Flow(
    method=LIKELIHOOD_SURROGATE,
    calibrate=calibrate,
    expected_runs=expected_runs,
    first_run=first_run,
    round_sizes=sizes_in_runs,
    runs_per_unit=runs_per_set,
    folds=folds,
)
