"""The points at which a user wants predictions, and the table that answers them.

A point is one row of the user's table: a value of each control, and of the coordinate if the outputs are curves.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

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
from calibrant.model.data.measurements import Output, case_of
from calibrant.simulators.coordinates.paths import places_on_path
from calibrant.studies.prediction.labels import label_columns, read_labels

_STATISTICS = ["mean", "sd", "q2.5", "q97.5"]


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
    misfit: Callable[[Output, Array, slice], Array | None] | None = None
    """Draws the same under an allowance for misfit, given an output at the probes and some points; or else None."""
    probe_count: int = 0
    """So many of the first rows of `values` are no draws, but that allowance's probes."""

    def draws(self, output: Output, draw: "Drawer") -> Iterator[Array]:
        """Yield draws (draws, points) of an output of the true system, in blocks of points.

        They are the simulator's outputs, which `draw` gives, plus any discrepancy. Draws whose run failed are left out.
        """
        discrepancy = self.discrepancy.get(output.name)
        start = 0
        for block in draw(self, output):
            width = block.shape[1]
            is_scalar = start == 0 and width == 1  # Its one column stands for all the points.
            columns = slice(None) if is_scalar else slice(start, start + width)
            at_probes, block = np.split(block, [self.probe_count])
            added = self.misfit(output, at_probes, columns) if self.misfit else None
            if added is not None:
                block = output.possible(_add_discrepancy(output, block, added))
            elif discrepancy is not None:
                block = _add_discrepancy(output, block, discrepancy[:, columns])
            start += width
            has_failed = np.isnan(block[:, 0])
            yield block[~has_failed]


Drawer = Callable[[Setting, Output], Iterator[Array]]
"""Yields draws (draws, points) of a simulator's output on the user's scale, in blocks of a setting's points.

A scalar output may have one column for all the points. A draw whose run failed is NaN.
"""


def _add_discrepancy(output: Output, simulated: Array, discrepancy: Array) -> Array:
    """Add a discrepancy on the output's transformed scale, repeating the simulated draws if it has more of its own."""
    repeats = len(discrepancy) // len(simulated)
    transformed = np.tile(output.forward(simulated), (repeats, 1))
    return output.backward(transformed + discrepancy)


@dataclass(frozen=True)
class Points:
    """The user's table of points, and its rows grouped by their controls."""

    columns: dict[str, Array]
    """Those of the controls and the coordinates, by name, as the answer shows them."""
    settings: list[Setting]

    @classmethod
    def read(cls, campaign: Campaign, at: Path | pd.DataFrame | None, ignore_parameters: bool = False) -> "Points":
        """Read and check a table of points. A campaign without controls or a coordinate needs none.

        A calibrated parameter's column would have no effect, so it is refused unless `ignore_parameters` is set.
        """
        frame = campaign.frame
        names = [*campaign.control_names, *frame.names]
        if not names and (at is None or not campaign.prior.populations):
            only_setting = Setting(controls={}, rows=np.zeros(1, dtype=int), coordinates=None, place=campaign.name)
            return cls({}, [only_setting])
        if at is None:
            raise InputError(f"give --at a table with the columns {', '.join(names)}.")

        with taking_no_keys():
            table = open_points(campaign, at, names or label_columns(campaign))
            columns = {name: _full_column(campaign, table, name) for name in names}
            labels, shown_labels = read_labels(campaign, table, columns)
        parameters = [name for name in campaign.prior.parameters if name in table.header]
        if parameters and not ignore_parameters:
            message = f"'{parameters[0]}' is calibrated, and comes from the posterior. Drop its column."
            raise InputError(f"{table.path}: {message}")

        settings = _group_by_controls(campaign, table, columns, labels)
        columns = shown_labels | columns
        if frame.dated and frame.origin and table.holds_datetimes(frame.dated):
            columns[frame.dated] = spelled(datetimes_at(frame.origin, columns[frame.dated]))
        return cls(columns, settings)

    def answer(self, outputs: tuple[Output, ...], draw: Drawer) -> pd.DataFrame:
        """Return a table with a row for each point and output: the point, and the statistics of the draws there."""
        point_count = sum(len(setting.rows) for setting in self.settings)
        statistics = np.empty((point_count, len(outputs), len(_STATISTICS)))
        for setting in self.settings:
            for index, output in enumerate(outputs):
                blocks = [_statistics_of(block) for block in setting.draws(output, draw)]
                statistics[setting.rows, index] = np.vstack(blocks)

        asked = pd.DataFrame({name: np.repeat(column, len(outputs)) for name, column in self.columns.items()})
        answers = pd.DataFrame(statistics.reshape(-1, len(_STATISTICS)), columns=_STATISTICS)
        answers.insert(0, "output", [output.name for output in outputs] * point_count)
        return pd.concat([asked, answers], axis=1)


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
        coordinates = None
        if campaign.frame.places is not None:
            coordinates = _places(campaign, table, columns, rows, controls)
        elif campaign.data.coordinate:
            coordinates = columns[campaign.data.coordinate][rows]
        settings.append(Setting(controls, np.array(rows), coordinates, table.place(rows[0]), labels=labels[rows[0]]))
    return settings


def _places(
    campaign: Campaign, table: Table, columns: Mapping[str, Array], rows: list[int], controls: Mapping[str, float | str]
) -> Array:
    """Return the index of each row's place in a field or on a path. Raises `InputError` for one that no run has."""
    frame = campaign.frame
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


def _statistics_of(draws: Array) -> Array:
    """Return the mean, the sd, and the 2.5% and 97.5% quantiles of draws (draws, points), as (points, 4)."""
    low, high = np.percentile(draws, [2.5, 97.5], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0, ddof=1), low, high])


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
        return {name: _full_column(campaign, table, name) for name in upstream_names}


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


def _full_column(campaign: Campaign, table: Table, name: str) -> Array:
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
    return column
