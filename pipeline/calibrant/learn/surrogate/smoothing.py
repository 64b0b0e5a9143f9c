"""Taking a stochastic simulator's scatter out of the parameter sets' outputs, before their likelihoods are computed.

Scatter would make a log-likelihood both too low and far too uneven to be learnt. So each output's values in all the
experiments are smoothed over the parameters, as one long curve.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array, batches
from calibrant.forward import scatter
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.forward.scatter.smoothing import SmoothEmulator, smoother_from
from calibrant.forward.scatter.unbiasing import fit_smoother_of_mean
from calibrant.hashing import digest, generator
from calibrant.learn.problem import Problem
from calibrant.learn.response import jackknife_groups
from calibrant.learn.surrogate.likelihoods import SETS_PER_TASK, VERSION, Likelihoods, likelihoods_of
from calibrant.model.forward import Outputs
from calibrant.store.records import Record
from calibrant.store.stages import Stages


class _Task(NamedTuple):
    curves: Array
    scale: Array
    is_logarithm: bool


@dataclass(frozen=True)
class Smoothed:
    """Each measured output's emulator over the parameters, which has learnt from the usable sets."""

    problem: Problem
    emulators: Mapping[str, SmoothEmulator]

    @classmethod
    def fit(cls, problem: Problem, x: Array, simulated: Outputs, stages: Stages) -> "Smoothed":
        """Smooth each output's values (sets, measured values) over the sets' points `x` in the unit cube."""
        noise = problem.model.errors.noise
        tasks = {}
        for output, _ in problem.data.observed:
            sds = noise[output.name].sds_at_measurements(problem.prior.medians()[None])
            tasks[output.name] = _Task(simulated[output.name], sds, output.transform == "log")
        depends = digest(scatter.VERSION, x, tasks)
        records = stages.each("smooth-sets", depends, _smooth_on_worker, x, list(tasks.values()))

        emulators = {}
        for (name, task), record in zip(tasks.items(), records, strict=True):
            emulators[name] = smoother_from(record, x, record.get("curves", task.curves), task.scale)
        return cls(problem, emulators)

    def simulated(self) -> Outputs:
        """Return each output's mean over seeds at the sets: (sets, measured values)."""
        noise = self.problem.model.errors.noise
        return {name: noise[name].within_range(one.fitted(), resolution=np.inf) for name, one in self.emulators.items()}

    def likelihoods(self, stages: Stages) -> Likelihoods:
        """Return the sets' likelihoods at those means, computed on the workers."""
        simulated = self.simulated()
        cuts = batches(len(next(iter(simulated.values()))), SETS_PER_TASK)
        tasks = [{name: curves[sets] for name, curves in simulated.items()} for sets in cuts]
        depends = digest(VERSION, self.problem.data, self.problem.prior, tasks)
        return Likelihoods.joined(stages.each("smoothed-likelihoods", depends, _likelihoods_task, self.problem, tasks))

    def errors_of_log_likelihoods(self, likelihoods: Likelihoods) -> Array:
        """Return a root R (sets, groups) of the covariance R Rᵀ that the scatter leaves in the sets' log-likelihoods.

        It is the jackknife's, which leaves out one group of sets after another. What is estimated of the errors stays
        at each set's own median, which is right to first order.
        """
        problem = self.problem
        errors = problem.model.errors
        values = np.tile(problem.prior.medians(), (len(likelihoods.error_draws), 1))
        values[:, len(problem.prior.parameters) :] = np.median(likelihoods.error_draws, axis=1)

        estimates = []
        for group in jackknife_groups(len(values), generator(problem.seed, "jackknife")):
            without = Smoothed(problem, {name: emulator.blind_to(group) for name, emulator in self.emulators.items()})
            estimates.append(errors.log_density(without.simulated(), values))

        deviations = np.array(estimates) - np.mean(estimates, axis=0)
        return np.asarray(deviations.T * np.sqrt(1 - 1 / len(estimates)))


def _smooth_on_worker(x: Array, task: _Task) -> Record:
    return fit_smoother_of_mean(x, task.curves, task.scale, None, "constant", OutputTransform(), task.is_logarithm)


def _likelihoods_task(problem: Problem, simulated: Outputs) -> Record:
    return likelihoods_of(problem.model.errors, simulated)._asdict()
