"""The points at which a user wants predictions, as read from their table.

A point is one row of the user's table: a value of each control, and of the coordinate if the outputs are curves.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.tables.dates import datetimes_at, spelled
from calibrant.io.tables.form import taking_no_keys
from calibrant.io.tables.frames import table_of_frame
from calibrant.io.tables.reading import read_table
from calibrant.io.tables.table import Table
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Output, case_of
from calibrant.simulators.coordinates.paths import places_on_path
from calibrant.studies.aimed.aim import Aim, inputs_at
from calibrant.studies.prediction.labels import label_columns, read_labels


@dataclass(frozen=True)
class Setting:
    """The points that share their controls, so that one run of the simulator serves them all."""

    controls: dict[str, float | str]
    rows: Array
    """Their indices in the user's table."""
    coordinates: Array | None
    """One for each of them, or None if the campaign has no coordinate."""
    place: str
    """Where the first of them was given, for messages. It also serves as the setting's key."""
    values: Array = field(default_factory=lambda: np.empty((0, 0)))
    """The posterior's draws to predict from, as rows."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """The specimens that they are of, by `per`. One without a label is new."""
    discrepancy: Mapping[str, Array] = field(default_factory=dict)
    """By output, draws (draws, points) of the discrepancy: one for each row of `values`, once or several times over."""
    probe_count: int = 0
    """So many of the first rows of `values` are no draws, but the probes of an allowance for misfit."""
    only: Collection[str] | None = None
    """The names of the outputs that are wanted here, unless all are."""

    def wants(self, output: Output) -> bool:
        return self.only is None or output.name in self.only

    def inputs(self, problem: Problem) -> Array:
        """Return the simulator's inputs at each row of `values`."""
        return inputs_at(problem, self.values, self.controls)

    def at_probes(self, output: Output, draw: "Drawer") -> Array:
        """Return the simulator's output (probes, points) at the probes."""
        return np.hstack([block.draws[: self.probe_count] for block in draw(self, output)])

    def blocks(self, output: Output, draw: "Drawer") -> Iterator["Block"]:
        """Yield draws of an output of the real system: the simulator's, which `draw` gives, plus any discrepancy."""
        discrepancy = self.discrepancy.get(output.name)
        start = 0
        for block in draw(self, output):
            draws = block.draws[self.probe_count :]
            width = draws.shape[1]
            if discrepancy is not None:
                is_scalar = start == 0 and width == 1  # Its one column stands for all the points.
                columns = slice(None) if is_scalar else slice(start, start + width)
                draws = with_discrepancy(output, draws, discrepancy[:, columns])
            start += width
            yield block._replace(draws=draws)


class Block(NamedTuple):
    """An output at some of a setting's points, on the user's scale. A scalar may have one column for them all."""

    draws: Array
    """(draws, points). One whose run failed is NaN."""
    emulator_variance: Array | float = 0.0
    """The part of their variance at each point that is an emulator's error."""
    interpolation_variance: Array | float = 0.0
    """And the part that comes from interpolating between the coordinates of its runs."""


Drawer = Callable[[Setting, Output], Iterator[Block]]
"""Yields draws of a simulator's output, in blocks of a setting's points."""


def aim_at(problem: Problem, settings: Sequence[Setting], outputs: tuple[Output, ...], use: str = "") -> Aim:
    """Return the aim of some settings that share their text controls. They take the posterior's draws in turn."""
    inputs = []
    for index, setting in enumerate(settings):
        own = setting.inputs(problem)[setting.probe_count :]
        inputs.append(own[index % len(own) :: len(settings)])
    wanted = [setting.coordinates for setting in settings if setting.coordinates is not None]
    coordinates = np.unique(np.concatenate(wanted)) if wanted else None
    texts = dict(case_of(settings[0].controls))
    return Aim(problem, settings[0].place, np.vstack(inputs), texts, outputs, coordinates, use)


def with_discrepancy(output: Output, simulated: Array, discrepancy: Array) -> Array:
    """Add a discrepancy on the output's transformed scale, repeating the simulated draws if it has more of its own."""
    repeats = len(discrepancy) // len(simulated)
    transformed = np.tile(output.forward(simulated), (repeats, 1))
    return output.possible(output.backward(transformed + discrepancy))


@dataclass(frozen=True)
class Points:
    """The user's table of points, and its rows grouped by their controls."""

    columns: dict[str, Array]
    """Those of the controls and the coordinates, by name, as the answer shows them."""
    settings: list[Setting]
    outputs: tuple[Output, ...]
    """Those to predict."""

    @classmethod
    def read(
        cls,
        campaign: Campaign,
        at: Path | pd.DataFrame | None,
        ignore_parameters: bool = False,
        scalars: tuple[Output, ...] = (),
    ) -> "Points":
        """Read and check a table of points. Without the coordinate it asks for the `scalars` alone, if there are any.

        So a campaign without controls may need no table. A calibrated parameter's column would have no effect, so it
        is refused unless `ignore_parameters` is set.
        """
        frame = campaign.frame
        names = [*campaign.control_names, *frame.names]
        outputs = campaign.data.outputs
        if scalars and frame.names and (at is None or not _has_coordinate(campaign, at, names)):
            names = campaign.control_names
            outputs = scalars
        if not names and (at is None or not (campaign.prior.populations or frame.names)):
            only_setting = Setting(controls={}, rows=np.zeros(1, dtype=int), coordinates=None, place=campaign.name)
            return cls({}, [only_setting], outputs)
        if at is None:
            raise InputError(f"give --at a table with the columns {', '.join(names)}.")
        if not names and not campaign.prior.populations:  # Then the table can only be meant to give the coordinate.
            names = list(frame.names)

        with taking_no_keys():
            table = open_points(campaign, at, names or label_columns(campaign))
            columns = {name: full_column(campaign, table, name) for name in names}
            labels, shown_labels = read_labels(campaign, table, columns)
        parameters = [name for name in campaign.prior.parameters if name in table.header]
        if parameters and not ignore_parameters:
            message = f"'{parameters[0]}' is calibrated, and comes from the posterior. Drop its column."
            raise InputError(f"{table.path}: {message}")

        settings = _group_by_controls(campaign, table, columns, labels)
        columns = shown_labels | columns
        if frame.dated in columns and frame.origin and table.holds_datetimes(frame.dated):
            columns[frame.dated] = spelled(datetimes_at(frame.origin, columns[frame.dated]))
        return cls(columns, settings, outputs)


def _has_coordinate(campaign: Campaign, at: Path | pd.DataFrame, names: list[str]) -> bool:
    with taking_no_keys():
        table = open_points(campaign, at, names)
    return any(table.has(name) for name in campaign.frame.names)


def _group_by_controls(
    campaign: Campaign, table: Table, columns: Mapping[str, Array], labels: list[dict[str, str]]
) -> list[Setting]:
    """Return a setting for each distinct choice of controls and specimens, in the order in which they first appear."""
    names = [control.name for control in campaign.data.controls]
    rows_by_controls: dict[tuple[tuple[float | str, ...], tuple[tuple[str, str], ...]], list[int]] = {}
    for row in range(len(table.rows)):
        control_values = tuple(columns[name][row].item() for name in names)
        rows_by_controls.setdefault((control_values, tuple(labels[row].items())), []).append(row)

    settings = []
    for (control_values, _), rows in rows_by_controls.items():
        controls = dict(zip(names, control_values, strict=True))
        coordinates = coordinates_of(campaign, table, columns, rows, controls)
        settings.append(Setting(controls, np.array(rows), coordinates, table.place(rows[0]), labels=labels[rows[0]]))
    return settings


def coordinates_of(
    campaign: Campaign, table: Table, columns: Mapping[str, Array], rows: list[int], controls: Mapping[str, float | str]
) -> Array | None:
    """Return some rows' coordinates, or None if the `columns` lack those.

    In a field or on a path they are the indices of places. Raises `InputError` for one that no run has.
    """
    frame = campaign.frame
    if not columns.keys() & frame.names:
        return None
    if frame.places is None:
        return np.asarray(columns[frame.names[0]][rows])
    points = np.column_stack([columns[name][rows] for name in frame.names])
    if frame.reversal is not None:
        points = places_on_path(points[:, 0], frame.reversal)
    indices = frame.index_of(points)

    grid = campaign.data.grids.get(case_of(controls))
    is_known = ~np.isnan(indices) if grid is None else np.isin(indices, grid)
    if not is_known.all():
        whole = "path, followed from its start," if frame.is_path else "field"
        raise InputError(
            f"{table.place(rows[int(is_known.argmin())])}: the {whole} is kept only at the points of the observations, "
            "and this is none of them. Add it there as a row without a value, and run again."
        )
    return indices


def upstream_columns(campaign: Campaign, at: Path | pd.DataFrame | None) -> dict[str, Array]:
    """Return a table's columns of the upstream parameters, or nothing if it has none of them.

    With those, a table asks a `conditional` campaign for its calibrated parameters there, and not for outputs. So it
    must not have a control or the coordinate too.
    """
    upstream_names = campaign.prior.with_role("upstream")
    if not upstream_names or at is None:
        return {}
    point_names = [*campaign.control_names, *campaign.frame.names]

    with taking_no_keys():
        table = open_points(campaign, at, upstream_names + point_names)
    if not any(table.has(name) for name in upstream_names):
        return {}
    for name in point_names:
        if table.has(name):
            message = f"give the upstream parameters alone, or '{name}' and the like without them."
            raise InputError(f"{table.path}: {message}")
    with taking_no_keys():
        return {name: full_column(campaign, table, name) for name in upstream_names}


def open_points(campaign: Campaign, at: Path | pd.DataFrame, expected_names: list[str]) -> Table:
    """Read a file as a table, or turn a data frame into one, so that both are checked alike.

    Its dates may be written as those of the observations are.
    """
    form = campaign.form_of_other_tables
    if isinstance(at, Path):
        return read_table(at, expected_names, form)
    if at.empty:
        raise InputError("the table of points is empty. Give it a row for each point.")
    return table_of_frame(at, "the table of points", form=form)


def full_column(campaign: Campaign, table: Table, name: str) -> Array:
    """Return a column of text or of numbers, with dates as days. Raises `InputError` if a cell of it is empty."""
    if any(control.name == name and control.is_text for control in campaign.data.controls):
        column = np.array(table.labels(name))
        is_empty = column == ""
    else:
        column = campaign.numbers_in(table, name)
        is_empty = np.isnan(column)
    if is_empty.any():
        first_empty = int(is_empty.argmax())
        raise InputError(f"{table.place(first_empty)}: '{name}' has no value. Give it on every row.")
    if name in campaign.simulator.integers and (column % 1).any():
        raise InputError(f"{table.place(int(np.argmax(column % 1 > 0)))}: '{name}' must be a whole number.")
    return column
