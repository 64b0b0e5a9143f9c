"""The runs that simulate all the measurements at one parameter set, and how their results are compared with them.

A campaign's `observed` outputs are all those that have measurements. Its `measured` outputs are what the likelihood
compares: the same, except that outputs with an *identified* error model are replaced by one output that holds that
model's coefficients. A residual is measured less simulated, and *whitening* it makes its noise independent and of one
size.

A parameter *set* is one value for each parameter. A `Setting` is one call of the simulator, and the `Sweep` makes all
those calls for one set.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Measured, case_of
from calibrant.hashing import digest
from calibrant.likelihoods.errors.model import unless_failed
from calibrant.likelihoods.errors.noise import selection, whiten
from calibrant.simulators.jobs import Setting, Sweep


class Comparison:
    """The plan of the runs for one parameter set, and the way from their results to the measured values.

    Attributes:
        sweep: A job that runs the simulator once for each distinct setting of the controls and coordinates. It fills
            one row with the observed outputs at their measurements, one output after another.
        experiment_of_setting: The first experiment of each of the sweep's settings.
    """

    def __init__(self, campaign: Campaign, on_grids: bool, shares_runs: bool = True) -> None:
        """Plan the runs. With `shares_runs`, one serves all experiments with the same controls and coordinates.

        With `on_grids`, a run is given the coordinates of all the experiments that have its text controls, as stored
        runs are. Otherwise it is given those of its own experiment.
        """
        self._campaign = campaign
        self._columns: dict[str, slice] = {}
        settings: dict[str | int, Setting] = {}
        self.experiment_of_setting: list[int] = []

        start = 0
        for output, measured in campaign.observed:
            for experiment, positions in _positions_by_experiment(measured):
                controls = campaign.experiments[experiment].controls
                coordinates = campaign.grids[case_of(controls)] if on_grids else campaign.coordinates_for(experiment)
                key = digest(controls, coordinates) if shares_runs else experiment
                if key not in settings:
                    settings[key] = Setting(controls, coordinates, [])
                    self.experiment_of_setting.append(experiment)

                where = None if measured.coordinate is None else measured.coordinate[positions]
                read = partial(output.observe, coordinate=campaign.coordinate, where=where, experiment=experiment)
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
        """Return the campaign's `measured` outputs, given its `observed` ones. Both are (rows, measured values).

        A value is NaN only where a run failed.
        """
        with np.errstate(all="ignore"):
            compared = self._campaign.compared(simulated)
        identified = self._campaign.identified
        if identified is not None and identified.name in compared:
            compared[identified.name] = unless_failed(compared[identified.name], next(iter(simulated.values())), np.inf)
        return compared


def _positions_by_experiment(measured: Measured) -> Iterator[tuple[int, Array]]:
    """Return pairs of the index of each experiment that measured an output, and the positions of its values."""
    order = np.argsort(measured.experiment, kind="stable")
    experiments, starts = np.unique(measured.experiment[order], return_index=True)
    return zip(experiments.tolist(), np.split(order, starts[1:]), strict=True)


def without_experiment(campaign: Campaign, experiment: int) -> Campaign:
    """Return the campaign without one experiment's measurements.

    The experiment stays in the list, so that the others keep their numbers. Outputs with an identified error model stay
    whole, and the experiment is taken out of the coefficients that stand in for them.
    """
    identified = campaign.identified
    kept_whole = []
    if identified is not None:
        kept_whole = [output.name for output in identified.parts]
        identified = replace(identified, measured=_measured_without(identified.measured, experiment))

    outputs = []
    for output in campaign.outputs:
        if output.name in kept_whole:
            outputs.append(output)
        else:
            outputs.append(replace(output, measured=_measured_without(output.measured, experiment)))
    return replace(campaign, outputs=tuple(outputs), identified=identified)


def _measured_without(measured: Measured | None, experiment: int) -> Measured | None:
    """Return an output's measurements without those of one experiment, or None if none are left."""
    if measured is None:
        return None
    kept = np.flatnonzero(measured.experiment != experiment)
    return selection(measured, kept) if kept.size else None


def compared_without(
    campaign: Campaign, experiment: int | None, simulated: Mapping[str, Array]
) -> tuple[Campaign, dict[str, Array]]:
    """Return the campaign without an experiment, and each of its `measured` outputs (rows, values left).

    `simulated` holds every observed output at all its measured values, that experiment's too. With None, no
    experiment is left out.
    """
    compared = campaign.compared(simulated)
    experiment_of_value = {output.name: measured.experiment for output, measured in campaign.measured}
    remaining = campaign if experiment is None else without_experiment(campaign, experiment)

    kept = {}
    for output, _ in remaining.measured:
        kept[output.name] = compared[output.name][:, experiment_of_value[output.name] != experiment]
    return remaining, kept


def residuals_without(campaign: Campaign, experiment: int | None, simulated: Mapping[str, Array]) -> list[Array]:
    """Return the whitened residuals of each output that `compared_without` gives. Their noise must be plain."""
    remaining, compared = compared_without(campaign, experiment, simulated)
    return [whiten(measured.noise, measured.values - compared[output.name]) for output, measured in remaining.measured]
