"""The parameter sets that have been run at every one of the search's settings, with their outputs and misfits.

Of a simulator with levels, the search runs the cheapest. The few sets that have also been run at the finest are its
*anchors*, and the gap between the levels there corrects the outputs of all.
"""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.kernels import squared_distances
from calibrant.learn.design.selection import compatible_runs
from calibrant.learn.levels.comparison import compare
from calibrant.learn.problem import Problem
from calibrant.learn.search.misfit import Misfit
from calibrant.model.data.data import Data
from calibrant.model.errors.errors import Errors
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.simulator import Inputs
from calibrant.store.ledger import BATCH, PURPOSE, SEARCH, STATUS, Ledger

# Each setting multiplies the search's cost. So it takes only a few, unless those have too few measured values.
_FEWEST_SETTINGS = 3
_VALUES_PER_PARAMETER = 2


@dataclass(frozen=True)
class Evaluations:
    """Parameter sets in the order in which they were planned. Each array has a row for each."""

    misfit: Misfit
    values: Array
    points: Array
    """The same in the sampler's coordinates."""
    outputs: Array
    """All the measured values side by side. They are NaN unless every run of the set has given them."""
    misfits: Array
    batches: Array
    purposes: Array
    is_pending: Array
    uncorrected: Array
    """The outputs as the cheapest level gave them."""
    anchors: Array
    """The indices of the anchors, whatever has come of their runs at the finest level."""

    @classmethod
    def read(cls, problem: Problem, ledger: Ledger) -> "Evaluations":
        """Read the sets that the ledger has at all the search's settings, whatever they were run for."""
        experiments = search_experiments(problem)
        kept = [index for indices in experiments for index in indices]
        data = problem.data.without(np.setdiff1d(np.arange(len(problem.data.experiments)), kept).tolist())

        values, points, rows = _sets(problem.cheapest, ledger, experiments)
        outputs = uncorrected = _outputs_of_sets(data, ledger, experiments, rows)
        anchors = np.empty(0, dtype=int)
        if len(problem.levels) > 1:
            anchors, fine_rows = _anchors(problem, ledger, experiments, values)
            slopes = compare(problem, ledger, problem.levels[0], problem.level).slopes
            by_value = np.concatenate(
                [np.full(len(each.values), slopes[output.name]) for output, each in data.measured]
            )
            has_ended = (ledger[STATUS][fine_rows] != "pending").all(axis=1)
            at_finest = _outputs_of_sets(data, ledger, experiments, fine_rows[has_ended])
            outputs = _corrected(points, uncorrected, anchors[has_ended], at_finest, by_value)

        misfit = Misfit.fitted_to(Errors(problem.prior, data), points, outputs)
        last_rows = rows.max(axis=1)
        return cls(
            misfit=misfit,
            values=values,
            points=points,
            outputs=outputs,
            misfits=misfit(points, outputs),
            batches=ledger[BATCH][last_rows],
            purposes=ledger[PURPOSE][last_rows],
            is_pending=(ledger[STATUS][rows] == "pending").any(axis=1),
            uncorrected=uncorrected,
            anchors=anchors,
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


def _sets(problem: Problem, ledger: Ledger, experiments: list[list[int]]) -> tuple[Array, Array, Array]:
    """Return the values, the points and the ledger's rows (sets, settings) of the sets at the problem's level."""
    rows_by_setting = [_rows_by_parameters(problem, ledger, indices[0]) for indices in experiments]
    sets = [values for values in rows_by_setting[0] if all(values in rows for rows in rows_by_setting)]
    rows = np.array([[rows[values] for rows in rows_by_setting] for values in sets], dtype=int)
    rows = rows.reshape(len(sets), len(experiments))

    prior = problem.prior.of_parameters()
    values = np.reshape(sets, (len(sets), len(prior.axes)))
    with np.errstate(all="ignore"):
        points = prior.points(values)
    order = [index for index in np.argsort(rows.max(axis=1)) if np.isfinite(points[index]).all()]
    return values[order], points[order], rows[order]


def _anchors(problem: Problem, ledger: Ledger, experiments: list[list[int]], values: Array) -> tuple[Array, Array]:
    """Return the anchors' indices among the sets with some `values`, and their rows at the finest level.

    Those from before the search lie anywhere, and would say nothing of the gap at a mode.
    """
    fine_values, _, fine_rows = _sets(problem, ledger, experiments)
    index_of_set = {tuple(row): index for index, row in enumerate(values.tolist())}
    indices = np.array([index_of_set.get(tuple(row), -1) for row in fine_values.tolist()], dtype=int)
    is_after_start = np.cumsum(ledger[PURPOSE] == SEARCH) > 0
    is_anchor = (indices >= 0) & is_after_start[fine_rows.max(axis=1)]
    return indices[is_anchor], fine_rows[is_anchor]


def _corrected(points: Array, outputs: Array, anchors: Array, at_finest: Array, slopes: Array) -> Array:
    """Return the cheapest level's outputs times their slopes, plus the gap that this leaves at the anchors.

    Between those, the gaps are weighed by the inverse square of the distance (Shepard's method). So each mode is
    corrected by its own anchors. An anchor that has failed at the finest level counts as failed.
    """
    gaps = at_finest - slopes * outputs[anchors]
    is_known = np.isfinite(gaps[:, 0])
    corrected = outputs.copy()
    if is_known.any():
        weights = 1 / (squared_distances(points, points[anchors[is_known]]) + 1e-100)
        corrected = slopes * outputs + weights / weights.sum(axis=1, keepdims=True) @ gaps[is_known]
    corrected[anchors] = at_finest
    return corrected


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
