"""The points at which a user wants predictions, and the table that answers them.

A point is one row of the user's table: a value of each control, and of the coordinate if the outputs are curves.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output
from calibrant.errors import InputError
from calibrant.tables.reading import read_table
from calibrant.tables.table import Table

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
    discrepancy: Mapping[str, Array] = field(default_factory=dict)
    """By output, draws (draws, points) of the discrepancy: one for each row of `values`, once or several times over."""

    def draws(self, output: Output, draw: "Drawer") -> Iterator[Array]:
        """Yield draws (draws, points) of an output of the true system, in blocks of points.

        They are the simulator's outputs, which `draw` gives, plus any discrepancy. Draws whose run failed are left out.
        """
        discrepancy = self.discrepancy.get(output.name)
        start = 0
        for block in draw(self, output):
            width = block.shape[1]
            if discrepancy is not None:
                is_scalar = start == 0 and width == 1  # Its one column stands for all the points.
                in_block = discrepancy if is_scalar else discrepancy[:, start : start + width]
                block = _add_discrepancy(output, block, in_block)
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
    """Those of the controls and the coordinate, by name."""
    settings: list[Setting]

    @classmethod
    def read(cls, campaign: Campaign, at: Path | pd.DataFrame | None, ignore_parameters: bool = False) -> "Points":
        """Read and check a table of points. A campaign without controls or a coordinate needs none.

        A calibrated parameter's column would have no effect, so it is refused unless `ignore_parameters` is set.
        """
        is_text_by_name = {control.name: control.is_text for control in campaign.controls}
        if campaign.coordinate:
            is_text_by_name[campaign.coordinate] = False
        names = list(is_text_by_name)
        if not names:
            only_setting = Setting(controls={}, rows=np.zeros(1, dtype=int), coordinates=None, place=campaign.name)
            return cls({}, [only_setting])
        if at is None:
            raise InputError(f"give --at a table with the columns {', '.join(names)}.")

        table = _open_table(at, names)
        parameters = [name for name in campaign.space.parameters if name in table.header]
        if parameters and not ignore_parameters:
            message = f"'{parameters[0]}' is calibrated, and comes from the posterior. Drop its column."
            raise InputError(f"{table.path}: {message}")

        columns = {name: _full_column(table, name, is_text) for name, is_text in is_text_by_name.items()}
        return cls(columns, _group_by_controls(campaign, table, columns))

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


def _group_by_controls(campaign: Campaign, table: Table, columns: Mapping[str, Array]) -> list[Setting]:
    """Return a setting for each distinct row of the controls' columns, in the order in which they first appear."""
    names = [control.name for control in campaign.controls]
    rows_by_controls: dict[tuple[float | str, ...], list[int]] = {}
    for row in range(len(table.rows)):
        control_values = tuple(columns[name][row].item() for name in names)
        rows_by_controls.setdefault(control_values, []).append(row)

    settings = []
    for control_values, rows in rows_by_controls.items():
        controls = dict(zip(names, control_values, strict=True))
        coordinates = columns[campaign.coordinate][rows] if campaign.coordinate else None
        settings.append(Setting(controls, np.array(rows), coordinates, table.place(rows[0])))
    return settings


def _statistics_of(draws: Array) -> Array:
    """Return the mean, the sd, and the 2.5% and 97.5% quantiles of draws (draws, points), as (points, 4)."""
    low, high = np.percentile(draws, [2.5, 97.5], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0, ddof=1), low, high])


def upstream_columns(campaign: Campaign, at: Path | pd.DataFrame | None) -> dict[str, Array]:
    """Return a table's columns of the upstream parameters, or nothing if it has none of them.

    With those, a table asks a `conditional` campaign for its calibrated parameters there, and not for outputs. So it
    must not have a control or the coordinate too.
    """
    upstream_names = campaign.with_role("upstream")
    if not upstream_names or at is None:
        return {}
    point_names = list(campaign.keys.controls)
    if campaign.coordinate:
        point_names.append(campaign.coordinate)

    table = _open_table(at, upstream_names + point_names)
    if not any(table.has(name) for name in upstream_names):
        return {}
    for name in point_names:
        if table.has(name):
            message = f"give the upstream parameters alone, or '{name}' and the like without them."
            raise InputError(f"{table.path}: {message}")
    return {name: _full_column(table, name, is_text=False) for name in upstream_names}


def _open_table(at: Path | pd.DataFrame, expected_names: list[str]) -> Table:
    """Read a file as a table, or turn a data frame into one, so that both are checked alike."""
    if isinstance(at, Path):
        return read_table(at, expected_names)
    if at.empty:
        raise InputError("the table of points is empty. Give it a row for each point.")

    header = [str(name) for name in at.columns]
    rows = [[str(cell) for cell in row] for row in at.itertuples(index=False)]
    line_numbers = list(range(1, len(rows) + 1))
    return Table(Path("the table of points"), header, rows, line_numbers)


def _full_column(table: Table, name: str, is_text: bool) -> Array:
    """Return a column of text or of numbers. Raises `InputError` if a cell of it is empty."""
    if is_text:
        column = np.array(table.text(name))
        is_empty = column == ""
    else:
        column = table.numbers(name)
        is_empty = np.isnan(column)
    if is_empty.any():
        first_empty = int(is_empty.argmax())
        raise InputError(f"{table.place(first_empty)}: '{name}' has no value. Give it on every row.")
    return column
