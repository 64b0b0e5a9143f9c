"""The parameter sets that have been run at every one of the search's settings, with their outputs and misfits."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.learn.design.selection import compatible_runs
from calibrant.learn.problem import Problem
from calibrant.learn.search.misfit import Misfit
from calibrant.model.data.data import Data
from calibrant.model.errors.errors import Errors
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.simulator import Inputs
from calibrant.store.ledger import BATCH, PURPOSE, STATUS, Ledger

# Each setting multiplies the search's cost. So it takes only a few, unless those have too few measured values.
_FEWEST_SETTINGS = 3
_VALUES_PER_PARAMETER = 2


@dataclass(frozen=True)
class Evaluations:
    """Parameter sets in the order in which they were planned. Each array has a row for each."""

    misfit: Misfit
    points: Array
    """In the sampler's coordinates."""
    outputs: Array
    """All the measured values side by side. They are NaN unless every run of the set has given them."""
    misfits: Array
    batches: Array
    purposes: Array
    is_pending: Array

    @classmethod
    def read(cls, problem: Problem, ledger: Ledger) -> "Evaluations":
        """Read the sets that the ledger has at all the search's settings, whatever they were run for."""
        experiments = search_experiments(problem)
        kept = [index for indices in experiments for index in indices]
        data = problem.data.without(np.setdiff1d(np.arange(len(problem.data.experiments)), kept).tolist())

        rows_by_setting = [_rows_by_parameters(problem, ledger, indices[0]) for indices in experiments]
        sets = [values for values in rows_by_setting[0] if all(values in rows for rows in rows_by_setting)]
        rows = np.array([[rows[values] for rows in rows_by_setting] for values in sets], dtype=int)
        rows = rows.reshape(len(sets), len(experiments))

        prior = problem.prior.of_parameters()
        with np.errstate(all="ignore"):
            points = prior.points(np.reshape(sets, (len(sets), len(prior.axes))))
        order = [index for index in np.argsort(rows.max(axis=1)) if np.isfinite(points[index]).all()]
        points = points[order]
        rows = rows[order]

        outputs = _outputs_of_sets(data, ledger, experiments, rows)
        misfit = Misfit.fitted_to(Errors(problem.prior, data), points, outputs)
        last_rows = rows.max(axis=1)
        return cls(
            misfit=misfit,
            points=points,
            outputs=outputs,
            misfits=misfit(points, outputs),
            batches=ledger[BATCH][last_rows],
            purposes=ledger[PURPOSE][last_rows],
            is_pending=(ledger[STATUS][rows] == "pending").any(axis=1),
        )

    @property
    def tolerance(self) -> float:
        """The excess over a mode's misfit below which nearly all of that mode lies, even if it is far from normal."""
        size = self.points.shape[1]
        return float(size + 4 * np.sqrt(2 * size) + 6)

    def allows(self, points: Array) -> Array:
        """Return whether the prior allows each of some points."""
        log_prior, _ = self.misfit.prior.log_prior(points)
        return np.asarray(np.isfinite(log_prior))

    def nearest(self, index: int) -> Array:
        """Return the indices of the evaluations that gave outputs, by their distance from one. That comes first."""
        usable = np.flatnonzero(np.isfinite(self.outputs[:, 0]))
        distances = np.linalg.norm(self.points[usable] - self.points[index], axis=1)
        return np.asarray(usable[np.argsort(distances, kind="stable")])


def search_experiments(problem: Problem) -> list[list[int]]:
    """Return for each of the search's settings of the controls the experiments that have it."""
    by_setting: dict[tuple[tuple[str, float | str], ...], list[int]] = {}
    for index, experiment in enumerate(problem.data.experiments):
        by_setting.setdefault(tuple(experiment.controls.items()), []).append(index)
    groups = [by_setting[setting] for setting in sorted(by_setting)]

    value_count = sum(len(measured.values) for _, measured in problem.data.measured)
    wanted_values = _VALUES_PER_PARAMETER * len(problem.prior.parameters)
    count = max(_FEWEST_SETTINGS, int(np.ceil(len(groups) * wanted_values / value_count)))
    return [groups[index] for index in even_indices(len(groups), count)]


def search_settings(problem: Problem) -> list[Inputs]:
    """Return the settings of the controls at which the search runs each parameter set."""
    return [problem.data.experiments[indices[0]].controls for indices in search_experiments(problem)]


def _rows_by_parameters(problem: Problem, ledger: Ledger, experiment: int) -> dict[tuple[float, ...], int]:
    """Return the ledger's row for each parameter set that it has at an experiment's controls."""
    controls = problem.data.experiments[experiment].controls
    runs = compatible_runs(problem, ledger, problem.case(controls))
    count = runs.region.parameters
    setting = problem.as_run({**problem.prior.fixed, **controls})
    is_at_setting = (runs.values[:, count:] == [setting[name] for name in runs.region.names[count:]]).all(axis=1)
    runs = runs.where(is_at_setting)
    return dict(zip(map(tuple, runs.values[:, :count].tolist()), runs.rows.tolist(), strict=True))


def _outputs_of_sets(data: Data, ledger: Ledger, experiments: list[list[int]], rows: Array) -> Array:
    """Return the measured values (sets, values) that the runs in `rows` (sets, settings) give."""
    outputs = {output.name: np.full((len(rows), len(measured.values)), np.nan) for output, measured in data.measured}
    done = np.flatnonzero((ledger[STATUS][rows] == "done").all(axis=1))
    for setting, indices in enumerate(experiments):
        runs = list(ledger.outputs(rows[done, setting]))
        for output, measured in data.measured:
            for experiment in np.intersect1d(indices, measured.experiment).tolist():
                positions = measured.experiment == experiment
                where = None if measured.coordinate is None else measured.coordinate[positions]
                for index, run in zip(done, runs, strict=True):
                    try:
                        outputs[output.name][index, positions] = output.observe(run, data.coordinate, where, experiment)
                    except RunFailure:
                        continue

    joined = np.hstack(list(outputs.values()))
    joined[~np.isfinite(joined).all(axis=1)] = np.nan
    return joined
