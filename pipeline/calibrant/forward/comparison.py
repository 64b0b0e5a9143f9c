"""The runs that simulate all the measurements at one set of parameters, and where their results belong.

A `Setting` is one call of the simulator, and the `Sweep` makes all those calls for one set of parameters.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Measured, case_of
from calibrant.model.errors.measurement import unless_failed
from calibrant.simulators.jobs import Setting, Sweep


class Comparison:
    """The plan of the runs for one parameter set, and the way from their results to the measured values.

    Attributes:
        sweep: A job that runs the simulator once for each distinct setting of the controls and coordinates. It fills
            one row with the observed outputs at their measurements, one output after another.
        experiment_of_setting: The first experiment of each of the sweep's settings.
    """

    def __init__(self, data: Data, on_grids: bool, shares_runs: bool = True) -> None:
        """Plan the runs. With `shares_runs`, one serves all experiments with the same controls and coordinates.

        With `on_grids`, a run is given the coordinates of all the experiments that have its text controls, as stored
        runs are. Otherwise it is given those of its own experiment.
        """
        self._data = data
        self._columns: dict[str, slice] = {}
        settings: dict[str | int, Setting] = {}
        self.experiment_of_setting: list[int] = []

        start = 0
        for output, measured in data.observed:
            for experiment, positions in _positions_by_experiment(measured):
                controls = data.experiments[experiment].controls
                coordinates = data.grids[case_of(controls)] if on_grids else data.coordinates_for(experiment)
                key = digest(controls, coordinates) if shares_runs else experiment
                if key not in settings:
                    settings[key] = Setting(controls, coordinates, [])
                    self.experiment_of_setting.append(experiment)

                where = None if measured.coordinate is None else measured.coordinate[positions]
                read = partial(output.observe, coordinate=data.coordinate, where=where, experiment=experiment)
                settings[key].readings.append((read, start + positions))

            stop = start + len(measured.values)
            self._columns[output.name] = slice(start, stop)
            start = stop
        self.sweep = Sweep(list(settings.values()), start)

    def by_output(self, simulated: Array) -> dict[str, Array]:
        """Split the rows that `sweep` has filled into each observed output (rows, measured values).

        The outputs are on the scale where their noise applies.
        """
        return {name: simulated[:, columns] for name, columns in self._columns.items()}

    def compared(self, simulated: Mapping[str, Array]) -> dict[str, Array]:
        """Return the data's `measured` outputs, given its `observed` ones. Both are (rows, measured values).

        A value is NaN only where a run failed.
        """
        with np.errstate(all="ignore"):
            compared = self._data.compared(simulated)
        identified = self._data.identified
        if identified is not None and identified.name in compared:
            compared[identified.name] = unless_failed(compared[identified.name], next(iter(simulated.values())), np.inf)
        return compared


def _positions_by_experiment(measured: Measured) -> Iterator[tuple[int, Array]]:
    """Return pairs of the index of each experiment that measured an output, and the positions of its values."""
    order = np.argsort(measured.experiment, kind="stable")
    experiments, starts = np.unique(measured.experiment[order], return_index=True)
    return zip(experiments.tolist(), np.split(order, starts[1:]), strict=True)
