"""Fitting emulators of a stochastic simulator's mean, and models of the scatter about it, as stored stages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.forward import scatter
from calibrant.forward.emulators.curves import CurveEmulator
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.forward.scatter.autoregression import Autoregression
from calibrant.forward.scatter.autoregression_fitting import Scatter, fit_autoregression, for_new_runs, refitted
from calibrant.forward.scatter.realisations import CaseScatter
from calibrant.forward.scatter.smoothing import SmoothEmulator, fit_smoother, smoother_from
from calibrant.forward.scatter.unbiasing import fit_smoother_of_mean
from calibrant.hashing import digest
from calibrant.learn.emulator.training import Training
from calibrant.learn.problem import Problem
from calibrant.store.records import Record
from calibrant.store.stages import Stages


class _SmoothingTask(NamedTuple):
    x: Array
    curves: Array
    """On the emulator's scale."""
    scale: Array
    transform: OutputTransform
    is_logarithm: bool
    """Whether the output itself was transformed, before any compression."""


def fit_smooth_emulators(
    problem: Problem, trainings: Sequence[Training], transforms: Sequence[OutputTransform], trend: str, stages: Stages
) -> tuple[list[CurveEmulator], str]:
    """Return an emulator for each training set, whose curves are compressed already, and a hash of what they rest on.

    Numerical scatter is averaged on the user's scale, and physical scatter on the emulator's, where it is taken to be
    normal.
    """
    tasks = []
    for training, transform in zip(trainings, transforms, strict=True):
        is_logarithm = training.output.transform == "log"
        tasks.append(_SmoothingTask(training.x, training.curves, training.scale, transform, is_logarithm))

    shared = (problem.options.kernel, trend, problem.stochastic == "numerical")
    depends = digest(scatter.VERSION, shared, tasks)
    records = stages.each("smooth", depends, _smooth_on_worker, shared, tasks)

    emulators: list[CurveEmulator] = []
    for task, record in zip(tasks, records, strict=True):
        curves = record.get("curves", task.curves)
        emulators.append(smoother_from(record, task.x, curves, task.scale, task.transform))
    return emulators, depends


def _smooth_on_worker(shared: tuple[str | None, str, bool], task: _SmoothingTask) -> Record:
    kernel, trend, is_numerical = shared
    if is_numerical:
        return fit_smoother_of_mean(task.x, task.curves, task.scale, kernel, trend, task.transform, task.is_logarithm)
    return fit_smoother(task.x, task.curves, task.scale, kernel, trend)


def as_smooth(emulator: CurveEmulator) -> SmoothEmulator:
    """Return an emulator of a stochastic campaign as what it is."""
    assert isinstance(emulator, SmoothEmulator)
    return emulator


@dataclass(frozen=True)
class FittedScatter:
    """The model of the scatter of some outputs of one case, with the runs that it has learnt from."""

    rows: Array
    """Those runs' rows in the ledger."""
    scatter: Scatter
    roughness: Array
    model: Autoregression
    columns: Mapping[str, Array]
    """For each output, the model's column of each point of its emulator's curve."""

    def for_new_runs(self, without_rows: Array | None = None) -> CaseScatter:
        """Return the scatter that an experiment may have; if asked, as it would seem without some runs."""
        model = self.model
        if without_rows is not None:
            model = refitted(self.scatter.of_runs(~np.isin(self.rows, without_rows)), model)
        return CaseScatter(for_new_runs(self.scatter, model), self.columns)

    def from_only(self, rows: Array) -> CaseScatter:
        """Return the scatter as it would seem from just some runs, with its lags, factors and terms chosen anew."""
        is_kept = np.isin(self.rows, rows)
        scatter = self.scatter.of_runs(is_kept)
        return CaseScatter(for_new_runs(scatter, fit_autoregression(scatter, self.roughness[is_kept])), self.columns)


def fit_scatter(groups: Sequence[Sequence[tuple[Training, CurveEmulator]]], stages: Stages) -> list[FittedScatter]:
    """Model the scatter of each group of outputs, which are those of one case, from the runs that give them all."""
    joined = [_joined(group) for group in groups]
    tasks = [(runs_scatter, roughness) for _, runs_scatter, roughness, _ in joined]
    sources = []
    for training, emulator in chain.from_iterable(groups):
        sources.append((training.x, training.curves, as_smooth(emulator).scores, emulator.transform))
    depends = digest(scatter.VERSION, sources)
    records = stages.each("scatter", depends, _fit_scatter_on_worker, None, tasks)

    fitted = []
    for (rows, runs_scatter, roughness, columns), record in zip(joined, records, strict=True):
        fitted.append(FittedScatter(rows, runs_scatter, roughness, Autoregression(**record), columns))
    return fitted


def _joined(group: Sequence[tuple[Training, CurveEmulator]]) -> tuple[Array, Scatter, Array, dict[str, Array]]:
    """Return the rows that all outputs share, their scatter side by side, their roughness, and each output's columns.

    The columns are in the order of the coordinate, so that outputs at one moment are neighbours. Scalars come last.
    """
    rows = reduce(np.intersect1d, [training.rows for training, _ in group])
    blocks = []
    roughness = []
    coordinates = []
    for training, emulator in group:
        is_shared = np.isin(training.rows, rows)
        x = training.x[is_shared]
        blocks.append(as_smooth(emulator).scatter()[is_shared])
        roughness.append(as_smooth(emulator).roughness[is_shared])
        coordinates.append(np.array([np.inf]) if training.coordinates is None else training.coordinates)

    order = np.argsort(np.concatenate(coordinates), kind="stable")
    output_of_column = np.repeat(np.arange(len(group)), [block.shape[1] for block in blocks])[order]
    columns = {
        training.output.name: np.flatnonzero(output_of_column == index) for index, (training, _) in enumerate(group)
    }
    return rows, Scatter(x, np.hstack(blocks)[:, order], output_of_column), np.column_stack(roughness), columns


def _fit_scatter_on_worker(_: None, task: tuple[Scatter, Array]) -> Record:
    return vars(fit_autoregression(*task))
