"""Taking a stochastic simulator's scatter out of the parameter sets' curves, before their misfits are computed.

Scatter would make a misfit both too large and far too uneven to be learnt. So each output's values in all the
experiments are smoothed over the parameters, as one long curve. A *set* is one value for each parameter, run on every
experiment.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.noisy_simulator import noise_sds
from calibrant.forward import scatter
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.forward.scatter.smoothing import SmoothEmulator, smoother_from
from calibrant.forward.scatter.unbiasing import fit_smoother_of_mean
from calibrant.hashing import digest, generator
from calibrant.learn.design.nearness import near
from calibrant.learn.design.regions import parameter_region
from calibrant.learn.problem import Problem
from calibrant.learn.response import jackknife_groups
from calibrant.methods.likelihood_surrogate.misfits import log_likelihoods, misfits_of
from calibrant.methods.shared.scatter import NEAR_RUNS, Sizes
from calibrant.model.errors.catalogue import errors_of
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
    def fit(cls, problem: Problem, x: Array, simulated: Mapping[str, Array], stages: Stages) -> "Smoothed":
        """Smooth each output's values (sets, measured values) over the sets' points `x` in the unit cube."""
        sds = noise_sds(problem, None)
        tasks = {}
        for output, _ in problem.data.observed:
            tasks[output.name] = _Task(simulated[output.name], sds[output.name], output.transform == "log")
        depends = digest(scatter.VERSION, x, tasks)
        records = stages.each("smooth-sets", depends, _smooth_on_worker, x, list(tasks.values()))

        emulators = {}
        for (name, task), record in zip(tasks.items(), records, strict=True):
            emulators[name] = smoother_from(record, x, record.get("curves", task.curves), task.scale)
        return cls(problem, emulators)

    def simulated(self) -> dict[str, Array]:
        """Return each output's mean over seeds at the sets: (sets, measured values)."""
        simulated = {}
        for output, measured in self.problem.data.observed:
            errors = errors_of(measured, self.problem.prior)
            simulated[output.name] = errors.within_range(self.emulators[output.name].fitted(), resolution=np.inf)
        return simulated

    def errors_of_log_likelihoods(self) -> Array:
        """Return a root R (sets, groups) of the covariance R Rᵀ that the scatter leaves in the sets' log-likelihoods.

        It is the jackknife's, which leaves out one group of sets after another.
        """
        problem = self.problem
        set_count = len(next(iter(self.emulators.values())).x)
        estimates = []
        for group in jackknife_groups(set_count, generator(problem.seed, "jackknife")):
            blind = Smoothed(problem, {name: emulator.blind_to(group) for name, emulator in self.emulators.items()})
            estimates.append(log_likelihoods(problem, misfits_of(problem, blind.simulated())))

        deviations = np.array(estimates) - np.mean(estimates, axis=0)
        return np.asarray(deviations.T * np.sqrt(1 - 1 / len(estimates)))

    def sizes(self, draws: Array) -> Iterator[Sizes]:
        """Yield the sds of the scatter, the noise and the error left in the mean, near the posterior's `draws`."""
        region = parameter_region(self.problem)
        sds = noise_sds(self.problem, np.median(draws, axis=0))
        for output, measured in self.problem.data.observed:
            emulator = self.emulators[output.name]
            sets = near(region, emulator.x, draws, NEAR_RUNS)
            scatter_sds = np.sqrt(np.mean(emulator.scatter()[sets] ** 2, axis=0))
            _, variances = emulator.predict(region.to_unit(draws[:100, : region.parameters]))
            yield Sizes(
                output.name, measured.coordinate, scatter_sds, sds[output.name], np.sqrt(variances.mean(axis=0))
            )


def _smooth_on_worker(x: Array, task: _Task) -> Record:
    return fit_smoother_of_mean(x, task.curves, task.scale, None, "constant", OutputTransform(), task.is_logarithm)
