"""The user's table of experiments that could be made."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.config.measurements.controls import plain_spelling
from calibrant.errors import InputError, suggest
from calibrant.io.tables.cells import is_number, matching_columns
from calibrant.io.tables.form import taking_no_keys
from calibrant.io.tables.table import Table
from calibrant.model.data.measurements import Output
from calibrant.studies.prediction.points import Setting, coordinates_of, full_column, open_points

_OPTIONAL = ("candidate", "output", "noise", "cost")


class Reading(NamedTuple):
    """The values of one output that would be measured at a setting."""

    output: Output
    columns: Array
    """For each, its index among the setting's coordinates."""
    sds: Array
    """The noise that the table gives each, or NaN."""


class Trial(NamedTuple):
    """All that would be measured at one setting of the controls."""

    setting: Setting
    readings: list[Reading]


@dataclass(frozen=True)
class Candidate:
    label: str
    trials: list[Trial]
    cost: float | None

    @property
    def size(self) -> int:
        """The number of distinct values that it would measure."""
        return sum(len(np.unique(reading.columns)) for trial in self.trials for reading in trial.readings)

    def control(self, name: str) -> float | str | None:
        """Return a control's value, or None if it has several."""
        values = {trial.setting.controls[name] for trial in self.trials}
        return values.pop() if len(values) == 1 else None


def read_candidates(
    campaign: Campaign, given: Path | pd.DataFrame, values: Array, scalars: tuple[Output, ...] = ()
) -> list[Candidate]:
    """Return the candidates in a table, in their order there, with rows of the posterior's `values` at each setting.

    `scalars` are the outputs that are one number. Raises `InputError` if the table is wrong.
    """
    with taking_no_keys():
        table = open_points(campaign, given, [*campaign.control_names, *campaign.frame.names, *_OPTIONAL])
        rows = _Rows(campaign, table, scalars)

    rows_by_label: dict[str | tuple[float | str, ...], list[int]] = {}
    for row, label in enumerate(rows.labels):
        spelt = plain_spelling(label) if len(label) > 2 else label
        rows_by_label.setdefault(spelt or rows.controls_of(row), []).append(row)

    candidates = []
    for number, own_rows in enumerate(rows_by_label.values(), 1):
        rows_by_controls: dict[tuple[float | str, ...], list[int]] = {}
        for row in own_rows:
            rows_by_controls.setdefault(rows.controls_of(row), []).append(row)
        trials = [rows.trial(of_setting, values) for of_setting in rows_by_controls.values()]
        candidates.append(Candidate(rows.labels[own_rows[0]] or str(number), trials, rows.cost(own_rows)))
    return candidates


class _Rows:
    """The table's columns, checked. Those that it lacks are filled in."""

    def __init__(self, campaign: Campaign, table: Table, scalars: tuple[Output, ...]) -> None:
        self._campaign = campaign
        self._scalars = [output.name for output in scalars]
        self._table = table
        self._require_known_columns()
        self._controls = {name: self._control(name) for name in campaign.control_names}
        names = campaign.frame.names if any(map(table.has, campaign.frame.names)) else ()
        self._coordinates = {name: campaign.numbers_in(table, name) for name in names}
        self.labels = self._texts("candidate")
        self._outputs = self._texts("output")
        self._sds = self._positive("noise")
        self._costs = self._positive("cost")

    def controls_of(self, row: int) -> tuple[float | str, ...]:
        return tuple(column[row].item() for column in self._controls.values())

    def cost(self, rows: list[int]) -> float | None:
        """Return the cost of the experiment on some rows, or None if no experiment has one."""
        if np.isnan(self._costs).all():
            return None
        costs = np.unique(self._costs[rows][~np.isnan(self._costs[rows])])
        if len(costs) != 1:
            problem = "several costs" if len(costs) else "no cost"
            mend = "Give the cost of the whole experiment, on one of its rows or the same on each."
            raise InputError(f"{self._table.place(rows[0])}: this experiment has {problem}. {mend}")
        return float(costs[0])

    def trial(self, rows: list[int], values: Array) -> Trial:
        """Return what some rows with the same controls would measure."""
        controls = dict(zip(self._controls, self.controls_of(rows[0]), strict=True))
        by_output: dict[str, list[tuple[float, float]]] = {}
        for row, coordinates in zip(rows, self._coordinates_by_row(rows, controls), strict=True):
            for output in self._outputs_on(row):
                is_scalar = output.name in self._scalars
                is_repeat = is_scalar and self._coordinates and not self._outputs[row] and output.name in by_output
                if not is_repeat:  # A scalar is measured once along a curve.
                    points = coordinates[:1] if is_scalar else coordinates
                    by_output.setdefault(output.name, []).extend((point, self._sds[row]) for point in points.tolist())

        distinct = np.unique([point for points in by_output.values() for point, _ in points])
        readings = []
        for output in self._campaign.data.outputs:
            if output.name in by_output:
                pairs = np.array(by_output[output.name])
                readings.append(Reading(output, np.searchsorted(distinct, pairs[:, 0]), pairs[:, 1]))
        along = distinct if self._campaign.frame.names else None
        setting = Setting(controls, np.array(rows), along, self._table.place(rows[0]), values, only=list(by_output))
        return Trial(setting, readings)

    def _coordinates_by_row(self, rows: list[int], controls: Mapping[str, float | str]) -> Iterator[Array]:
        """Yield each row's coordinate. One without any stands for all that were measured."""
        measured = self._campaign.data.grid_at(controls)
        placed = [row for row in rows if not any(np.isnan(column[row]) for column in self._coordinates.values())]
        given = coordinates_of(self._campaign, self._table, self._coordinates, placed, controls) if placed else None
        for row in rows:
            if given is not None and row in placed:
                yield given[[placed.index(row)]]
            else:
                yield np.zeros(1) if measured is None else measured

    def _outputs_on(self, row: int) -> list[Output]:
        """Return the output that a row names, or else all the measured ones."""
        data = self._campaign.data
        name = self._outputs[row]
        place = self._table.place(row)
        by_name = {output.name: output for output in data.outputs}
        if name and name not in by_name:
            raise InputError(f"{place}: no output is called '{name}'. {suggest(name, by_name)}")

        outputs = [by_name[name]] if name else [output for output, _ in data.observed]
        has_noise = not np.isnan(self._sds[row])
        if has_noise and len(outputs) > 1:
            raise InputError(f"{place}: this `noise` may be that of several outputs. Name one in a column `output`.")
        for output in outputs:
            if not has_noise and not self._campaign.has_noise_by_value(output):
                raise InputError(f"{place}: the noise of a value of '{output.name}' is not known. Give it as `noise`.")
        return outputs

    def _control(self, name: str) -> Array:
        common = self._campaign.data.common_value(name)
        if common is not None and not self._table.has(name):
            return np.full(len(self._table.rows), common)
        return full_column(self._campaign, self._table, name)

    def _has(self, name: str) -> bool:
        return self._table.has(name) and name not in (*self._campaign.control_names, *self._campaign.frame.names)

    def _texts(self, name: str) -> list[str]:
        return self._table.labels(name) if self._has(name) else [""] * len(self._table.rows)

    def _positive(self, name: str) -> Array:
        if not self._has(name):
            return np.full(len(self._table.rows), np.nan)
        numbers = self._table.numbers(name)
        if (numbers <= 0).any():
            raise InputError(f"{self._table.place(int(np.argmax(numbers <= 0)))}: `{name}` must be above 0.")
        return numbers

    def _require_known_columns(self) -> None:
        """Raise `InputError` at a column that is neither known nor one of remarks. It may be a misspelt one."""
        table = self._table
        known = [*self._campaign.control_names, *self._campaign.frame.names, *_OPTIONAL]
        used = {index for name in known for index in matching_columns(name, table.header)}
        for index, heading in enumerate(table.header):
            if not heading or index in used:
                continue
            cells = table.text(heading)
            names_outputs = any(output.name in cells for output in self._campaign.data.outputs)
            if any(map(is_number, cells)) or names_outputs or get_close_matches(heading.casefold(), known):
                raise InputError(f"{table.path}: the column '{heading}' means nothing here. {suggest(heading, known)}")
