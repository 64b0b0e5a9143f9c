"""Reading the observations' files into controls, experiments and outputs. Each step has a file beside this one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from calibrant.arrays import Array
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.controls import read_control
from calibrant.config.measurements.coordinates import first_loop, read_coordinate, with_dates
from calibrant.config.measurements.experiments import group_into_experiments, with_coordinates
from calibrant.config.measurements.lengths import require_known_axes, require_length_along_each
from calibrant.config.measurements.outputs import as_spectrum, read_output
from calibrant.config.measurements.rows import Rows, read_rows
from calibrant.config.source import Source
from calibrant.io.tables.units import StatedUnit
from calibrant.model.data.measurements import Control, Experiment, Output
from calibrant.simulators.coordinates.frame import Frame


class Observations(NamedTuple):
    """What the observations' files hold."""

    controls: tuple[Control, ...]
    experiments: tuple[Experiment, ...]
    outputs: tuple[Output, ...]
    columns: frozenset[str]
    """The names of all the files' columns, used or not."""
    frame: Frame
    units: Mapping[str, StatedUnit]
    """Those that the campaign file or the measurements state, by the names of inputs, outputs and coordinates."""
    loop: str | None
    """A sentence on where the coordinate turns back like a loop, if it does and the campaign does not say why."""
    notices: tuple[str, ...]
    """Sentences on what the user might not expect of the reading, such as rows that were left out."""
    by_row: tuple[Rows, Array, Array | None]
    """The files' rows, with each one's experiment and its number along the curves."""


def read_observations(
    keys: CampaignKeys, source: Source, stored_origin: str | None = None, like: Observations | None = None
) -> Observations:
    """Read the measurements that a campaign file names. Raises `InputError` if they do not suit its keys.

    Dates count from the `stored_origin` if there is one. Measurements that are to be compared with others, as those
    under [reference] are, get the units, the frame and the spectra's frequencies of those that they are `like`.
    """
    column_names = {name: output.column or name for name, output in keys.outputs.items()}
    known_units = like.units if like else _declared_units(keys, source)
    rows = read_rows(keys, source, {column_names.get(name, name): unit for name, unit in known_units.items()})

    controls = []
    control_columns = {}
    for name in keys.controls:
        control, column = read_control(name, keys, rows, source)
        controls.append(control)
        control_columns[name] = column
    experiments, experiment_of_row = group_into_experiments(keys, rows, control_columns)

    frame = like.frame if like else with_dates(keys, rows, source, stored_origin)
    frame, coordinate = read_coordinate(frame, keys, rows, experiments, experiment_of_row)
    loop = None
    if coordinate is not None:
        experiments = with_coordinates(experiments, experiment_of_row, coordinate)
        if frame.places is None and frame.dated is None and keys.observations.path is None:
            loop = first_loop(frame.names[0], rows, coordinate, experiment_of_row)

    outputs = {name: read_output(name, keys, rows, experiment_of_row, coordinate, source) for name in keys.outputs}
    spectra_to_match = {output.name: output.spectrum for output in like.outputs} if like else {}
    for name, output_keys in keys.outputs.items():
        if output_keys.transform == "spectrum":
            to_match = spectra_to_match.get(name)
            outputs[name] = as_spectrum(outputs[name], output_keys, len(experiments), source, to_match)

    units = {
        **rows.units,
        **{name: rows.units[column] for name, column in column_names.items() if column in rows.units},
    }
    if frame.dated:
        units[frame.dated] = StatedUnit("days", f"the campaign, which counts from {frame.origin}")
    for name, output_keys in keys.outputs.items():
        if output_keys.noise and output_keys.noise.correlation_length is not None:
            lengths = output_keys.noise.correlation_length
            key = ["outputs", name, "noise", "correlation_length"]
            require_known_axes(list(lengths), frame.names, key, source)
            require_length_along_each(frame.names, lengths, units, key, source)
    return Observations(
        controls=tuple(controls),
        experiments=tuple(experiments),
        outputs=tuple(_with_field(output, frame) for output in outputs.values()),
        columns=frozenset(name for table in rows.tables for name in table.header),
        frame=frame,
        units=units,
        loop=loop,
        notices=tuple(notice for table in rows.tables for notice in table.account.notices),
        by_row=(rows, experiment_of_row, coordinate),
    )


def _declared_units(keys: CampaignKeys, source: Source) -> dict[str, StatedUnit]:
    """Return the units that the campaign file gives its parameters, controls and outputs."""
    units = {name: parameter.unit for name, parameter in keys.parameters.items()}
    units |= {name: control.unit for name, control in keys.controls.items()}
    units |= {name: output.unit for name, output in keys.outputs.items()}
    return {name: StatedUnit(unit, source.path.name) for name, unit in units.items() if unit}


def _with_field(output: Output, frame: Frame) -> Output:
    """Return an output whose measurements know their true coordinates, if they lie on a field."""
    if len(frame.names) < 2 or output.measured is None or output.measured.coordinate is None:
        return output
    field = dict(zip(frame.names, frame.place_array.T, strict=True))
    return replace(output, measured=replace(output.measured, field=field))
