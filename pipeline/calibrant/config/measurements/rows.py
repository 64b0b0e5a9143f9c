"""Reading the observations' files as one long table.

The code that reads controls, experiments and outputs then need not care whether there is one file or many.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.keys.measurements import ExperimentKeys
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.doubts import question_columns
from calibrant.config.measurements.implied_units import with_implied_units
from calibrant.config.source import Source
from calibrant.errors import InputError, suggest
from calibrant.io.tables.cells import BOUND_SIGNS, folded, matching_columns, without_unit
from calibrant.io.tables.codes import looks_like_code
from calibrant.io.tables.form import BESIDE_FILE
from calibrant.io.tables.reading import read_table
from calibrant.io.tables.table import MOST_SUGGESTED_COLUMNS, Table
from calibrant.io.tables.units import StatedUnit, in_stated_unit
from calibrant.io.tables.wide import has_wide_columns, wide_to_long
from calibrant.model.data.measurements import Origins


@dataclass(frozen=True)
class Rows:
    """The rows of all the observations' files, numbered from 0 through one file after another."""

    entries: list[ExperimentKeys]
    """What [[experiments]] says of each file. The one `file` under [observations] counts as an entry too."""
    tables: list[Table]
    """What each entry's file holds."""
    units: Mapping[str, StatedUnit]
    """By column, the unit that the campaign file states for it, or else the first file that states one."""

    @property
    def files(self) -> list[tuple[ExperimentKeys, Table]]:
        """Each entry with its table."""
        return list(zip(self.entries, self.tables, strict=True))

    def place(self, row: int) -> str:
        """Return a row's file and line, for a message."""
        for table in self.tables[:-1]:
            if row < len(table.rows):
                return table.place(row)
            row -= len(table.rows)
        return self.tables[-1].place(row)

    def refuse(self, is_wrong: Array, complaint: str) -> None:
        """Raise `InputError` with the `complaint` at the first row that the mask `is_wrong` marks, if any."""
        if is_wrong.any():
            raise InputError(f"{self.place(int(is_wrong.argmax()))}: {complaint}")

    def notify(self, notice: str) -> None:
        """Add a sentence to those that every command repeats about the observations."""
        self.tables[0].account.notify(notice)

    def origins(self, is_kept: Array) -> Origins:
        """Return the file and the line of each row that the mask `is_kept` marks."""
        files = tuple((table.path.name, "column" if table.is_transposed else "line") for table in self.tables)
        file = np.repeat(np.arange(len(files), dtype=np.int32), [len(table.rows) for table in self.tables])
        line = np.concatenate([np.array(table.lines, dtype=np.int32) for table in self.tables])
        return Origins(files, file[is_kept], line[is_kept])

    def cells(self, column: str) -> list[str]:
        """Return a column's text on every row. That is empty in a file that lacks the column, unless all do."""
        is_in_any_file = any(table.has(column) for table in self.tables)
        cells = []
        for table in self.tables:
            is_lacking = is_in_any_file and not table.has(column)
            cells += [""] * len(table.rows) if is_lacking else table.text(column)
        return cells

    def has_bounds(self, column: str) -> bool:
        """Return whether some cell of a column may be like "<0.05". It is quick."""
        text = "".join(self.cells(column))
        return any(sign in text for sign in BOUND_SIGNS)

    def numbers(self, column: str, bounds: bool = False) -> Array:
        """Return a column's number on every row, in its stated unit, with NaN where it is missing.

        One experiment's file may lack a column that another's has. If all lack it, the first raises `InputError`.
        With `bounds`, a cell like "<0.05" gives its limit.
        """
        return self._joined(column, lambda table: self.numbers_in(table, column, bounds))

    def numbers_in(self, table: Table, column: str, bounds: bool = False) -> Array:
        """Return one file's numbers in a column, in its stated unit."""
        return table.in_unit(column, _numbers_without_codes(table, column, bounds), self.units.get(column))

    def sds(self, column: str, of_column: str) -> Array:
        """Return a column of standard deviations, in the unit of the column whose errors they are."""

        def read(table: Table) -> Array:
            own = StatedUnit(
                table.unit(column) or (table.unit(of_column) if table.has(of_column) else ""), str(table.path)
            )
            # An sd is a difference, so the zero of a temperature's scale drops out.
            values = np.append(_numbers_without_codes(table, column), 0)
            if {own.unit, self.units.get(of_column, own).unit} <= {"K", "C", "°C", "degC"}:
                return values[:-1]
            values = in_stated_unit(values, column, own, self.units.get(of_column), table.form.convert)
            return np.asarray(values[:-1] - values[-1])

        return self._joined(column, read)

    def _joined(self, column: str, read: Callable[[Table], Array]) -> Array:
        is_in_any_file = any(table.has(column) for table in self.tables)
        parts = []
        for table in self.tables:
            is_lacking = is_in_any_file and not table.has(column)
            parts.append(np.full(len(table.rows), np.nan) if is_lacking else read(table))
        return np.concatenate(parts)


def _numbers_without_codes(table: Table, column: str, bounds: bool = False) -> Array:
    """Return a column's numbers. Raises `InputError` at one like −9999, unless the key `missing` says what it is."""
    values = table.numbers(column, bounds=bounds)
    is_code = looks_like_code(values)
    cells = table.text(column) if is_code.any() and table.form.missing != [] else []
    rows = [row for row in np.flatnonzero(is_code).tolist() if cells and not cells[row].startswith(BOUND_SIGNS)]
    if rows:
        codes = list(dict.fromkeys([*(table.form.missing or ()), *values[rows].tolist()]))
        raise InputError(
            f"{table.place(rows[0])}: {cells[rows[0]]} in '{column}' looks like a code for no value. If so, give "
            f"{spelling.keyword('missing', codes)} {BESIDE_FILE}; if it is a value, {spelling.keyword('missing', [])}."
        )
    return values


def read_rows(keys: CampaignKeys, source: Source, units: Mapping[str, StatedUnit]) -> Rows:
    """Read the `file` under [observations], or those of the [[experiments]]. `units` are known already, by column."""
    has_file = keys.observations.file is not None
    has_experiments = bool(keys.experiments)
    if has_file == has_experiments:
        raise source.error(["observations"], "give either `file` here, or a list of [[experiments]].")
    entries = keys.experiments or [ExperimentKeys(file=keys.observations.file or "")]

    # The reader finds a file's header by the columns that are expected in it.
    measured_keys = {output.column or name: output for name, output in keys.outputs.items() if output.noise}
    output_columns = list(measured_keys)
    error_columns = list(dict.fromkeys(column for output in measured_keys.values() for column in output.error_columns))
    label_columns = [keys.observations.experiment] if keys.observations.experiment else []
    label_columns += [name for name in keys.per_columns if name not in (*keys.controls, keys.observations.wide)]

    tables = []
    for entry_index, entry in enumerate(entries):
        _require_listed_controls(entry_index, entry, keys, source)
        control_columns = [name for name in keys.controls if name not in entry.controls]
        layout = list(dict.fromkeys(keys.observations.coordinate + label_columns + control_columns))
        form = entry.over(keys.observations).form

        table = read_table(source.folder / entry.file, output_columns + layout, form, output_columns)
        shared_errors = [column for column in error_columns if table.has(column)]
        wide_errors = [column for column in error_columns if has_wide_columns(column, table.header)]
        tables.append(wide_to_long(table, output_columns + wide_errors, layout + shared_errors))

    known_columns = [*output_columns, *error_columns, *label_columns, *keys.controls, *keys.observations.coordinate]
    for table in tables:
        _require_measurements(table, output_columns, known_columns)
        question_columns(table, output_columns, known_columns)

    columns_with_units = [*output_columns, *keys.controls, *keys.observations.coordinate]
    tables = with_implied_units(tables, columns_with_units, units)
    stated_units = dict(units)
    for column in columns_with_units:
        for table in tables:
            if table.has(column) and table.unit(column):
                stated_units.setdefault(column, StatedUnit(table.unit(column), table.path.name))
    return Rows(entries, tables, stated_units)


def _require_listed_controls(entry_index: int, entry: ExperimentKeys, keys: CampaignKeys, source: Source) -> None:
    for name in entry.controls:
        if name not in keys.controls:
            mend = suggest(name, keys.controls) or "Add it there."
            message = f"this is not listed {spelling.under('controls')}. {mend}"
            raise source.error(["experiments", entry_index, "controls", name], message)


def _require_measurements(table: Table, output_columns: list[str], known_columns: list[str]) -> None:
    """Raise `InputError` if a file has no column of any output, or seems to have one under another name."""
    unused = [
        heading
        for heading in table.header
        if heading and not any(matching_columns(name, [heading]) for name in known_columns)
    ]
    lacking = [column for column in output_columns if not table.has(column)]
    for column in lacking:
        alike = [heading for heading in unused if f" {folded(column)} " in f" {folded(without_unit(heading))} "]
        if not alike and len(lacking) < len(output_columns):
            continue

        message = f"{table.path}: there is no column '{column}'"
        message += ", and so no measurement at all." if len(lacking) == len(output_columns) else "."
        if len(alike) == 1:
            message += (
                f" Did you mean '{alike[0]}'? Then give {spelling.keyword('columns', {column: alike[0]})} "
                f"{BESIDE_FILE}."
            )
        else:
            message += f" {suggest(column, table.header[:MOST_SUGGESTED_COLUMNS])}"
        if len(unused) > 1:
            message += ' If it is wide, with a column for each experiment, give a key like wide = "specimen".'
        raise InputError(message)
