"""What a candidate would measure at each draw, in units of its noise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from calibrant.arrays import Array, even_indices
from calibrant.hashing import generator
from calibrant.model.data.measurements import Measured, Noise
from calibrant.model.data.planned import planned_like
from calibrant.model.errors.catalogue import errors_of
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.prediction.model_error import ModelError
from calibrant.studies.prediction.points import Setting
from calibrant.studies.suggestion.candidates import Reading

_JUDGED_DRAWS = 24


class Measurements(NamedTuple):
    """Each array has a column for each measured value. Their noise is independent and standard normal."""

    simulated: Array
    """A row for each draw."""
    real: Array
    """The same with the simulator's own error, and any physical scatter."""
    emulator_error: Array
    """Rows whose squares sum to the covariance of the changes between draws that are only the emulator's error."""

    @classmethod
    def joined(cls, parts: Sequence["Measurements"]) -> "Measurements":
        """Return them side by side."""
        simulated, real, errors = zip(*parts, strict=True)
        return cls(np.hstack(simulated), np.hstack(real), linalg.block_diag(*errors))


def measurements_of(error: ModelError, emulators: Emulators, setting: Setting, reading: Reading) -> Measurements:
    """Return a reading at the draws of a setting, with any discrepancy that this holds."""
    output = reading.output
    emulator = emulators[output.name]
    inputs = setting.inputs(error.problem)
    columns = np.zeros(len(reading.columns), dtype=int)
    if not emulator.is_scalar:
        columns = emulator.columns_at(setting.coordinates)[reading.columns]

    emulated = emulator.at(inputs, columns)
    simulated = output.forward(emulated.values())
    real = simulated
    if emulator.scatter:
        scatter = emulator.draw_scatter(inputs, generator(error.problem.seed, "scatter", setting.place))
        real = output.forward(emulated.values(scatter[:, columns]))
    if output.name in setting.discrepancy:
        discrepancy = setting.discrepancy[output.name]
        real = real + (discrepancy if discrepancy.shape[1] == 1 else discrepancy[:, reading.columns])

    whiten = _whitener(error, setting, reading, simulated)
    emulator_error = emulator.varying_error(inputs[even_indices(len(inputs), _JUDGED_DRAWS)], columns)
    whitened = whiten(simulated - simulated.mean(axis=0))
    return Measurements(
        whitened, whitened if real is simulated else whiten(real - real.mean(axis=0)), whiten(emulator_error)
    )


def _whitener(error: ModelError, setting: Setting, reading: Reading, simulated: Array) -> Callable[[Array], Array]:
    """Return a function that takes rows of changes to units of the noise, as that is at the posterior's middle."""
    problem = error.problem
    output = reading.output
    expected = np.median(simulated, axis=0, keepdims=True)
    typical = np.median(error.values[:, : len(problem.prior.axes)], axis=0, keepdims=True)
    errors = errors_of(_planned(setting, reading, expected[0]), problem.prior)

    sds = errors.sds(expected, typical)[0]
    wanted_sds = np.where(np.isnan(reading.sds), sds, reading.sds)
    if error.misfit and output.name in error.misfit.allowance.summaries and not output.spectrum:
        about = np.broadcast_to(expected, (len(error.values), expected.shape[1]))
        further = error.misfit.noise(output.name, about, generator(problem.seed, "further noise"))
        wanted_sds = np.hypot(wanted_sds, np.quantile(np.abs(further), 0.683, axis=0))

    def whiten(changes: Array) -> Array:
        return errors.whiten(changes * sds / wanted_sds, expected, typical)

    return whiten


def _planned(setting: Setting, reading: Reading, expected: Array) -> Measured:
    """Return the reading as measurements. The n-th reading at a coordinate counts as of an n-th experiment."""
    order = np.argsort(reading.columns, kind="stable")
    repeat = np.empty(len(order), dtype=int)
    repeat[order] = np.arange(len(order)) - np.searchsorted(reading.columns[order], reading.columns[order])

    measured = reading.output.measured
    if measured is None or reading.output.spectrum:
        return Measured(repeat, None, expected, Noise(np.ones(len(expected))))
    coordinate = None
    if measured.coordinate is not None and setting.coordinates is not None:
        coordinate = setting.coordinates[reading.columns]
    planned = planned_like(measured, repeat, coordinate, expected)
    if planned.noise.is_of_counts:
        trials = 1 if planned.noise.trials is None else planned.noise.trials
        return replace(planned, values=np.round(expected * trials))
    return planned
