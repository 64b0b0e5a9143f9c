"""The points at which a user wants predictions, and the table that answers them."""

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


@dataclass(frozen=True)
class Setting:
    """The points that share their controls."""

    controls: dict[str, float | str]
    rows: Array
    coordinates: Array | None
    place: str
    values: Array = field(default_factory=lambda: np.empty((0, 0)))
    """The posterior's draws to predict from, as rows; and the discrepancy at them all, once or more over:"""
    discrepancy: Mapping[str, Array] = field(default_factory=dict)

    def draws(self, output: Output, draw: "Drawer") -> Iterator[Array]:
        """Of the true system, in blocks of points."""
        start, shift = 0, self.discrepancy.get(output.name)
        for block in draw(self, output):
            if shift is not None:
                own = shift if block.shape[1] == 1 and not start else shift[:, start : start + block.shape[1]]
                start, block = (
                    start + block.shape[1],
                    output.backward(np.tile(output.forward(block), (len(own) // len(block), 1)) + own),
                )
            yield block[~np.isnan(block[:, 0])]


Drawer = Callable[[Setting, Output], Iterator[Array]]
"""Draws (draws, points) of an output on the user's scale, in blocks of points; one point if it is a scalar.

A draw whose run failed is NaN.
"""


@dataclass(frozen=True)
class Points:
    columns: dict[str, Array]
    settings: list[Setting]

    @classmethod
    def read(cls, campaign: Campaign, at: Path | pd.DataFrame | None, may_hold_parameters: bool = False) -> "Points":
        kinds = {control.name: control.is_text for control in campaign.controls}
        kinds |= {campaign.coordinate: False} if campaign.coordinate else {}
        if not kinds:
            return cls({}, [Setting({}, np.zeros(1, dtype=int), None, campaign.name)])
        if at is None:
            raise InputError(f"give --at a table with the columns {', '.join(kinds)}.")
        table = read_table(at, list(kinds)) if isinstance(at, Path) else _as_table(at)
        for name in campaign.space.parameters:
            if name in table.header and not may_hold_parameters:
                raise InputError(
                    f"{table.path}: '{name}' is calibrated, and comes from the posterior. Drop its column."
                )
        columns = {name: _column(table, name, is_text) for name, is_text in kinds.items()}
        groups: dict[tuple[float | str, ...], list[int]] = {}
        for row in range(len(table.rows)):
            groups.setdefault(tuple(columns[c.name][row].item() for c in campaign.controls), []).append(row)
        along = columns.get(campaign.coordinate or "")
        settings = [
            Setting(
                dict(zip(kinds, key, strict=False)),
                np.array(rows),
                None if along is None else along[rows],
                table.place(rows[0]),
            )
            for key, rows in groups.items()
        ]
        return cls(columns, settings)

    def answer(self, outputs: tuple[Output, ...], draw: Drawer) -> pd.DataFrame:
        """A row for each point and output."""
        count = sum(len(setting.rows) for setting in self.settings)
        numbers = np.empty((count, len(outputs), 4))
        for setting in self.settings:
            for index, output in enumerate(outputs):
                blocks = [
                    [block.mean(axis=0), block.std(axis=0, ddof=1), *np.percentile(block, [2.5, 97.5], axis=0)]
                    for block in setting.draws(output, draw)
                ]
                numbers[setting.rows, index] = np.hstack(blocks).T
        given = pd.DataFrame({name: np.repeat(column, len(outputs)) for name, column in self.columns.items()})
        found = pd.DataFrame(numbers.reshape(-1, 4), columns=["mean", "sd", "q2.5", "q97.5"])
        found.insert(0, "output", [output.name for output in outputs] * count)
        return pd.concat([given, found], axis=1)


def upstream_columns(campaign: Campaign, at: Path | pd.DataFrame | None) -> dict[str, Array]:
    """Those of a table that asks for θ(λ); or none, if it has no upstream parameter."""
    if not (names := campaign.with_role("upstream")) or at is None:
        return {}
    others = [*campaign.keys.controls, *filter(None, [campaign.coordinate])]
    table = read_table(at, names + others) if isinstance(at, Path) else _as_table(at)
    if not any(map(table.has, names)):
        return {}
    for name in filter(table.has, others):
        raise InputError(f"{table.path}: give the upstream parameters alone, or '{name}' and the like without them.")
    return {name: _column(table, name, False) for name in names}


def _column(table: Table, name: str, is_text: bool) -> Array:
    column = np.array(table.text(name)) if is_text else table.numbers(name)
    if (empty := np.flatnonzero(column == "" if is_text else np.isnan(column))).size:
        raise InputError(f"{table.place(int(empty[0]))}: '{name}' has no value. Give it on every row.")
    return column


def _as_table(frame: pd.DataFrame) -> Table:
    if frame.empty:
        raise InputError("the table of points is empty. Give it a row for each point.")
    rows = [[str(cell) for cell in row] for row in frame.itertuples(index=False)]
    return Table(
        Path("the table of points"), [str(name) for name in frame.columns], rows, list(range(1, len(rows) + 1))
    )
