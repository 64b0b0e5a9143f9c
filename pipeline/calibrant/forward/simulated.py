"""The simulator itself as a forward model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.comparison import Comparison
from calibrant.model.data.data import Data
from calibrant.model.forward import Forward, Outputs
from calibrant.model.priors.prior import Prior
from calibrant.simulators.blame import MOST_FREE_RETRIES, is_scheduler_fault
from calibrant.simulators.jobs import OneOfSweeps, Sweep
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import Job, process_for
from calibrant.simulators.simulator import Simulator


@dataclass(frozen=True)
class Simulated(Forward):
    """Runs the simulator at every evaluation. A run that still fails after its retries gives NaN."""

    prior: Prior
    data: Data
    simulator: Simulator
    on_grids: bool = False
    """Whether a run is given the coordinates of all the experiments with its text controls, as stored runs are."""

    @cached_property
    def comparison(self) -> Comparison:
        """The runs that one row of values takes. Experiments share them, unless they have specimens of their own."""
        return Comparison(self.data, self.on_grids, shares_runs=not self.prior.populations)

    def mean(self, values: Array) -> Outputs:
        return self.mean_in(values, np.ones((len(values), len(self.data.experiments)), dtype=bool))

    def mean_in(self, values: Array, is_wanted: Array) -> Outputs:
        simulated = self._run_apart(values, is_wanted) if self.prior.populations else self._run_together(values)
        return self.comparison.compared(self.comparison.by_output(simulated))

    def without(self, experiment: int) -> "Simulated":
        return replace(self, data=self.data.without(experiment))

    def _run_together(self, values: Array) -> Array:
        """Return all the outputs side by side (rows, measured values), with one job for each row."""
        sweep = self.comparison.sweep
        inputs = [self.prior.inputs(row) for row in values]
        simulated = np.full((len(values), sweep.size), np.nan)
        for row, result in enumerate(map_with_retries(self.simulator, sweep, inputs, len(sweep.settings))):
            if result is not None:
                simulated[row] = np.frombuffer(result)
        return simulated

    def _run_apart(self, values: Array, is_wanted: Array) -> Array:
        """Return the same with one job for each experiment that is wanted, at its own specimens' values."""
        job, positions = self._job_of_one_experiment
        experiments = self.comparison.experiment_of_setting
        own_values = self.prior.specimens.of_experiments(values)[:, experiments]
        wanted = np.argwhere(is_wanted[:, experiments]).tolist()
        items = [(setting, self.prior.inputs(own_values[row, setting])) for row, setting in wanted]

        simulated = np.full((len(values), self.comparison.sweep.size), np.nan)
        for (row, setting), result in zip(wanted, map_with_retries(self.simulator, job, items, 1), strict=True):
            if result is not None:
                simulated[row, positions[setting]] = np.frombuffer(result)
        return simulated

    @cached_property
    def _job_of_one_experiment(self) -> tuple[OneOfSweeps, list[Array]]:
        """The job that runs any one experiment, and where each experiment's results lie among all the values."""
        sweeps = []
        positions = []
        for setting in self.comparison.sweep.settings:
            ends = np.cumsum([len(at) for _, at in setting.readings])
            readings = [
                (read, np.arange(end - len(at), end)) for (read, at), end in zip(setting.readings, ends, strict=True)
            ]
            sweeps.append(Sweep([replace(setting, readings=readings)], int(ends[-1])))
            positions.append(np.concatenate([at for _, at in setting.readings]))
        return OneOfSweeps(sweeps), positions


def map_with_retries(simulator: Simulator, job: Job, items: Sequence[Any], runs_per_item: int) -> list[Any]:
    """Do a job for each item in the simulator's process. Return the results, with None where every try has failed."""
    process = process_for(simulator)
    results: list[Any] = [None] * len(items)
    tries_left = np.full(len(items), simulator.retries + 1)
    free_retries_left = np.full(len(items), MOST_FREE_RETRIES)
    pending = list(range(len(items)))
    while pending:
        failed = []
        for index, result in zip(
            pending, process.map(job, [items[index] for index in pending], runs_per_item), strict=True
        ):
            if not isinstance(result, RunFailure):
                results[index] = result
                continue
            failed.append(index)
            if is_scheduler_fault(str(result), is_one_of_many=True) and free_retries_left[index]:
                free_retries_left[index] -= 1
            else:
                tries_left[index] -= 1
        pending = [index for index in failed if tries_left[index]]
    return results
