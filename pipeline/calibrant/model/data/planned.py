"""Measurements that are yet to be made, whose errors are taken to be like those of the ones that were."""

from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Measured


def planned_like(measured: Measured, experiment: Array, coordinate: Array | None, expected: Array) -> Measured:
    """Return measurements of the `expected` values, with the typical noise of some that were made.

    A `covariance` says nothing of other values than its own, so it leaves only its typical sd.
    """
    noise = measured.noise
    sd = np.full(len(expected), np.median(noise.sd))
    sizes = np.abs(measured.values)
    is_relative = np.ptp(noise.sd) > 0 and np.allclose(noise.sd * sizes.sum(), sizes * noise.sd.sum(), atol=0)
    if is_relative:
        sd = np.maximum(np.abs(expected), 1e-3 * sizes.min()) * noise.sd.sum() / sizes.sum()
    trials = None if noise.trials is None else np.full(len(expected), np.round(np.median(noise.trials)))
    return Measured(
        experiment, coordinate, expected, replace(noise, sd=sd, blocks=(), trials=trials), field=measured.field
    )


def with_planned_experiments(data: Data) -> Data:
    """Return the data with a stand-in for each measured output, at the coordinates of experiments that have no value.

    Spectra, identified errors and a `covariance` are tied to their own measurements, and stay as they are.
    """
    with_values = np.concatenate([measured.experiment for _, measured in data.observed])
    planned = np.setdiff1d(np.arange(len(data.experiments)), with_values).tolist()
    identified = [output.name for output in data.identified.parts] if data.identified else []
    outputs = []
    for output in data.outputs:
        measured = output.measured
        if measured and not (output.spectrum or output.name in identified or measured.noise.blocks):
            for index in planned:
                measured = _with_experiment(measured, index, data.coordinates_for(index))
        outputs.append(replace(output, measured=measured))
    return replace(data, outputs=tuple(outputs))


def _with_experiment(measured: Measured, index: int, coordinates: Array | None) -> Measured:
    coordinate = None if measured.coordinate is None else coordinates
    count = 1 if coordinate is None else len(coordinate)
    added = planned_like(measured, np.full(count, index), coordinate, np.full(count, measured.values.max()))

    def joined(first: Array | None, second: Array | None) -> Array | None:
        return None if first is None or second is None else np.concatenate([first, second])

    sd = np.concatenate([measured.noise.sd, added.noise.sd])
    return Measured(
        experiment=np.concatenate([measured.experiment, added.experiment]),
        coordinate=joined(measured.coordinate, added.coordinate),
        values=np.concatenate([measured.values, added.values]),
        noise=replace(measured.noise, sd=sd, trials=joined(measured.noise.trials, added.noise.trials)),
        censored=joined(measured.censored, np.zeros(count, dtype=int)),
        field=measured.field,
    )
