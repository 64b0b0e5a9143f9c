"""Making up measurements from a truth and the campaign's own errors, and a campaign file that reads them."""

import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.config.features import Feature
from calibrant.config.refusals import takes
from calibrant.config.synthetic.limits import as_recorded
from calibrant.errors import CampaignError
from calibrant.hashing import generator
from calibrant.model.data.measurements import Measured, Output
from calibrant.simulators.fmu import Fmu
from calibrant.simulators.outputs import RunFailure

Truth = Callable[[Output, Array | None, int], Array]
"""Gives an output's true values, on the user's scale, at some coordinates of the experiment with an index."""


def measurements(campaign: Campaign, truth: Truth, values: Array, seed: int) -> pd.DataFrame:
    """Return made-up measurements: the truth plus a draw of the campaign's errors at the true `values`.

    It is a long table with the campaign's own columns, and each output's rows in their own order. Consecutive outputs
    that are measured at the same experiments and coordinates share their rows.
    """
    exact = {output.name: _true_values(output, measured, truth) for output, measured in campaign.data.observed}
    errors = campaign.model.errors
    rng = generator(campaign.seed, "synthetic", seed)
    drawn = errors.sample_measurements(exact, values[None], rng)
    discrepancies = {name: own.sample_prior(values[None], rng)[0] for name, own in errors.with_discrepancy.items()}
    blocks: list[pd.DataFrame] = []
    for output, measured in campaign.data.observed:
        discrepancy = discrepancies.get(output.name, np.zeros(len(measured.values)))
        if output.spectrum:
            made_up = _made_up_signals(output, measured, truth, drawn[output.name][0] + discrepancy)
        else:
            made_up = _made_up_values(campaign, output, exact[output.name][0], drawn[output.name][0], discrepancy)

        labels = _label_rows(campaign, made_up)
        if not blocks or not blocks[-1][labels.columns].equals(labels):
            blocks.append(labels)
        block = blocks[-1]

        keys = campaign._keys.outputs[output.name]
        for column, cells in as_recorded(output, keys, made_up.values).items():
            block[column] = cells

    table = pd.concat([*blocks, *_rows_without_values(campaign, blocks)], ignore_index=True)
    _add_input_series(campaign, table)
    return _with_users_labels(campaign, _with_users_coordinates(campaign, table))


def _rows_without_values(campaign: Campaign, blocks: list[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Yield a row for each coordinate at which nothing is measured, as the simulator gets those."""
    if campaign.data.coordinate is None:
        return
    measured = pd.concat(blocks)
    numbers = measured[_experiment_column(campaign)].to_numpy()
    coordinates = measured[campaign.data.coordinate].to_numpy()
    for index, experiment in enumerate(campaign.data.experiments):
        if experiment.coordinates is not None:
            unmeasured = np.setdiff1d(experiment.coordinates, coordinates[numbers == index + 1])
            if unmeasured.size:
                yield _label_rows(campaign, _MadeUp(np.full(len(unmeasured), index), unmeasured, unmeasured))


def _add_input_series(campaign: Campaign, table: pd.DataFrame) -> None:
    """Add the columns that drive an FMU's inputs."""
    if not isinstance(campaign.simulator, Fmu) or not campaign.simulator.series:
        return
    for number, experiment in enumerate(campaign.data.experiments, 1):
        rows = table[_experiment_column(campaign)] == number
        coordinates = table[campaign.data.coordinate][rows].to_numpy()
        for name, values in campaign.simulator.series_at(experiment.controls, coordinates).items():
            table.loc[rows, name] = values


def _with_users_coordinates(campaign: Campaign, table: pd.DataFrame) -> pd.DataFrame:
    """Replace the number along the curves by the dates or the places that it stands for. A path gets its order."""
    frame = campaign.frame
    if campaign.data.coordinate is None or not frame.identity:
        return table
    if frame.is_path:
        table = table.sort_values([_experiment_column(campaign), campaign.data.coordinate], kind="stable")

    position = list(table.columns).index(campaign.data.coordinate)
    numbers = table.pop(campaign.data.coordinate).to_numpy()
    for offset, (name, values) in enumerate(frame.shown(numbers).items()):
        table.insert(position + offset, name, values)
    return table


def _with_users_labels(campaign: Campaign, table: pd.DataFrame) -> pd.DataFrame:
    """Add the columns that label specimens, and replace the experiments' numbers by their names if those are labels."""
    column = _experiment_column(campaign)
    experiments = [campaign.data.experiments[number - 1] for number in table[column]]
    names = [experiment.name for experiment in campaign.data.experiments]
    is_named = campaign.prior.populations or campaign._keys.observations.experiment
    if is_named and len(set(names)) == len(names) and column not in campaign._keys.controls:
        table[column] = [experiment.name for experiment in experiments]
    for per in campaign._keys.per_columns:
        if per not in table:
            table.insert(1, per, [experiment.labels[per] for experiment in experiments])
    return table


def campaign_text(campaign: Campaign, values: Array, table: Path, reuse: bool) -> str:
    """Return the TOML of a campaign that extends this one with the made-up measurements in the file `table`.

    With `reuse`, it takes this campaign's store as its table of runs, if its method can and it has no table yet.
    """
    pairs = zip(campaign.prior.specimens.names, values.tolist(), strict=True)
    with_specimens = campaign.prior.specimens.columns
    chosen = ", ".join(f"{name} = {value!r}" for name, value in pairs if name not in with_specimens)
    on_one_line = " ".join(chosen.split())  # A line break in a name would end the comment.
    lines = [f"# Measurements made up with {on_one_line}", f"extends = {json.dumps(campaign.path.name)}"]

    takes_table = takes(campaign.method.name, Feature.TABLE) and campaign.options.pick != "expected-improvement"
    if reuse and not campaign.table and takes_table:
        lines += [
            "",
            "[simulator]",
            f"table = {json.dumps(os.path.relpath(campaign.store_path, campaign.source.folder))}",
        ]

    lines += ["", "[observations]", f"file = {json.dumps(os.path.relpath(table, campaign.source.folder))}"]
    lines.append(f"experiment = {json.dumps(_experiment_column(campaign))}")
    if campaign.frame.origin:
        lines.append(f"origin = {json.dumps(campaign.frame.origin)}")
    units = _units_of_columns(campaign)
    if units:
        entries = [f"{json.dumps(column)} = {json.dumps(unit)}" for column, unit in units.items()]
        lines.append(f"units = {{ {', '.join(entries)} }}")
    return "\n".join(lines) + "\n"


def _units_of_columns(campaign: Campaign) -> dict[str, str]:
    """Return the units that the real measurements' files state, to which a simulator's results may be converted."""
    columns = {name: name for name in (*campaign._keys.controls, *campaign.frame.names) if name != campaign.frame.dated}
    columns |= {name: keys.column or name for name, keys in campaign._keys.outputs.items()}
    stated = {column: campaign.units.get(name) for name, column in columns.items()}
    return {column: unit.unit for column, unit in stated.items() if unit and unit.source != campaign.path.name}


class _MadeUp(NamedTuple):
    """One output's made-up measurements, with an entry in each array for each of them."""

    experiments: Array
    """Indices into the campaign's experiments."""
    coordinates: Array | None
    """None for a scalar output."""
    values: Array


def _read_truth(truth: Truth, output: Output, coordinates: Array | None, experiment: int) -> Array:
    """Return an output's true values in an experiment. Raises `CampaignError` if the simulator does not give them."""
    try:
        return truth(output, coordinates, experiment)
    except RunFailure as failure:
        raise CampaignError(f"the simulator cannot give '{output.name}' at these values: {failure}") from None


def _true_values(output: Output, measured: Measured, truth: Truth) -> Array:
    """Return the truth (1, measured values), transformed. That of a spectrum is 0, since its errors shift a signal."""
    exact = np.zeros(len(measured.values))
    if output.spectrum:
        return exact[None]
    for index in np.unique(measured.experiment).tolist():
        rows = measured.experiment == index
        coordinates = None if measured.coordinate is None else measured.coordinate[rows]
        exact[rows] = _read_truth(truth, output, coordinates, index)
    return output.forward(exact)[None]


def _label_rows(campaign: Campaign, made_up: _MadeUp) -> pd.DataFrame:
    """Return a row for each made-up value, with its experiment's number from 1, its controls and its coordinate."""
    labels = pd.DataFrame({_experiment_column(campaign): made_up.experiments + 1})
    for control in campaign.data.controls:
        by_experiment = np.array([experiment.controls[control.name] for experiment in campaign.data.experiments])
        labels[control.name] = by_experiment[made_up.experiments]
    if campaign.data.coordinate:
        labels[campaign.data.coordinate] = np.nan if made_up.coordinates is None else made_up.coordinates
    return labels


def _experiment_column(campaign: Campaign) -> str:
    """Return the name of the column that tells the experiments apart."""
    return campaign._keys.observations.experiment or "experiment number"


def _made_up_signals(output: Output, measured: Measured, truth: Truth, errors: Array) -> _MadeUp:
    """Make signals whose spectra are off by `errors` decibels, and return each sample's experiment, time and value."""
    spectrum = output.spectrum
    assert spectrum is not None
    experiments = np.unique(measured.experiment).tolist()
    times = [spectrum.times[index] for index in experiments]
    signals = []
    for index in experiments:
        exact = _read_truth(truth, output, spectrum.times[index], index)
        signals.append(spectrum.shifted(exact, index, errors[measured.experiment == index]))
    lengths = [len(signal_times) for signal_times in times]
    return _MadeUp(np.repeat(experiments, lengths), np.concatenate(times), np.concatenate(signals))


def _made_up_values(campaign: Campaign, output: Output, exact: Array, drawn: Array, discrepancy: Array) -> _MadeUp:
    """Make up an output's values from the `exact` ones, those `drawn` with their noise, and the discrepancy.

    A relative noise was drawn for the real measurements, so it is resized to the made-up ones.
    """
    measured = output.measured
    noise_keys = campaign._keys.outputs[output.name].noise
    assert measured is not None and noise_keys is not None

    if noise_keys.relative and output.transform is None:
        size = np.abs(exact + discrepancy)
        # A measurement of 0 would have no noise, which a campaign refuses. So its cell is left empty.
        drawn = exact + np.where(size > 0, (drawn - exact) * size / np.abs(measured.values), np.nan)
    return _MadeUp(measured.experiment, measured.coordinate, output.backward(drawn + discrepancy))
