"""Leaving out an experiment with no new run: each fold has a surrogate of the sets' likelihoods without it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array, batches
from calibrant.hashing import digest
from calibrant.infer.posterior import sample_near
from calibrant.infer.target import Target
from calibrant.learn.surrogate.likelihoods import SETS_PER_TASK, VERSION, Likelihoods, likelihoods_of
from calibrant.learn.surrogate.outputs import SetOutputs
from calibrant.learn.surrogate.surrogate import Surrogate
from calibrant.learn.surrogate.survey import Survey
from calibrant.model.data.data import compared_without
from calibrant.model.errors.errors import Errors
from calibrant.model.forward import Outputs
from calibrant.store.records import Record
from calibrant.store.stages import Stages

_DRAWS_PER_FOLD = 500
_ERROR_DRAWS_PER_SET = 32


@dataclass(frozen=True)
class SurrogateFolds:
    """What the folds share. They keep the kriging hyperparameters of all the experiments, and so fit nothing."""

    outputs: SetOutputs
    draws: Array
    """Of the posterior given all the experiments, as (draws, parameters). Each fold's sampling starts near them."""
    likelihoods: Sequence[Likelihoods]
    """The sets' likelihoods without each experiment."""

    @classmethod
    def create(cls, survey: Survey, draws: Array, stages: Stages) -> "SurrogateFolds":
        """Compute every fold's likelihoods on the workers, which reads the stored runs once for all the folds."""
        outputs = survey.outputs
        indices = np.arange(len(outputs.rows))
        tasks = [indices[sets] for sets in batches(len(indices), SETS_PER_TASK)]
        depends = digest(VERSION, survey.digest, outputs.rows)
        records = stages.each("fold-likelihoods", depends, _fold_likelihoods_task, outputs, tasks)
        by_fold = zip(*(record["folds"] for record in records), strict=True)
        return cls(outputs, draws, [Likelihoods.joined(fold) for fold in by_fold])

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Return draws of the posterior without one experiment, as rows of values."""
        log_likelihoods, error_draws = self.likelihoods[experiment]
        whole = self.outputs.surrogate
        surrogate = Surrogate.create(whole.region, whole.kriging.hyperparameters, whole.kriging.x, log_likelihoods)
        prior = self.outputs.stored_sets.problem.prior
        target = Target(prior.of_parameters(), surrogate, "")

        parameters = sample_near(target, self.draws, _DRAWS_PER_FOLD, rng)
        return surrogate.with_error_draws(prior, parameters, error_draws, rng)

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Outputs:
        """Return the kriged outputs of an experiment; or of all, on which a discrepancy is conditioned."""
        data = self.outputs.stored_sets.problem.data
        return self.outputs.kriged(values, range(len(data.experiments)) if data.has_discrepancy else [experiment], rng)


def _fold_likelihoods_task(outputs: SetOutputs, sets: Array) -> Record:
    """Compute, on a worker, some sets' likelihoods without each experiment in turn."""
    problem = outputs.stored_sets.problem
    simulated = outputs.of_sets(sets)
    folds = []
    for experiment in range(len(problem.data.experiments)):
        data, compared = compared_without(problem.data, experiment, simulated)
        folds.append(likelihoods_of(Errors(problem.prior, data), compared, _ERROR_DRAWS_PER_SET)._asdict())
    return {"folds": folds}
