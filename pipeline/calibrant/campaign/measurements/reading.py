"""Reading the observations' files into controls, experiments and outputs. Each step has a file beside this one."""

from collections.abc import Mapping
from typing import NamedTuple

from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.measurements.controls import read_control
from calibrant.campaign.measurements.experiments import group_into_experiments
from calibrant.campaign.measurements.observations import Control, Experiment, Output
from calibrant.campaign.measurements.outputs import as_spectrum, read_output
from calibrant.campaign.measurements.rows import read_rows
from calibrant.campaign.measurements.spectrum import Spectrum


class Observations(NamedTuple):
    """What the observations' files hold."""

    controls: tuple[Control, ...]
    experiments: tuple[Experiment, ...]
    outputs: tuple[Output, ...]
    columns: frozenset[str]
    """The names of all the files' columns, used or not."""


def read_observations(
    keys: CampaignKeys, source: Source, spectra_to_match: Mapping[str, Spectrum | None] | None = None
) -> Observations:
    """Read the measurements that a campaign file names. Raises `InputError` if they do not suit its keys.

    An output that has a spectrum in `spectra_to_match` is taken at that spectrum's frequencies. So the measurements
    under [reference] can be compared with the campaign's.
    """
    spectra_to_match = spectra_to_match or {}
    rows = read_rows(keys, source)

    controls = []
    control_columns = {}
    for name in keys.controls:
        control, column = read_control(name, keys, rows, source)
        controls.append(control)
        control_columns[name] = column

    coordinate_name = keys.observations.coordinate
    coordinate = None if coordinate_name is None else rows.numbers(coordinate_name)
    experiments, experiment_of_row = group_into_experiments(keys, rows, control_columns, coordinate)

    outputs = {name: read_output(name, keys, rows, experiment_of_row, coordinate, source) for name in keys.outputs}
    for name, output_keys in keys.outputs.items():
        if output_keys.transform == "spectrum":
            to_match = spectra_to_match.get(name)
            outputs[name] = as_spectrum(outputs[name], output_keys, len(experiments), source, to_match)

    columns = frozenset(name for table in rows.tables for name in table.header)
    return Observations(tuple(controls), tuple(experiments), tuple(outputs.values()), columns)
