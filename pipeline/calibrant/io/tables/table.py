"""A table's cells, and how they are read as labels, numbers or dates."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.errors import InputError, suggest
from calibrant.io.tables.account import Account
from calibrant.io.tables.cells import (
    BOUND_SIGNS,
    StoredNumber,
    StoredShare,
    is_bound,
    is_failed_number,
    is_missing,
    is_number,
    looks_numeric,
    matching_columns,
    split_bound,
    without_unit,
)
from calibrant.io.tables.dates import (
    DAY_OF_CLOCK_TIMES,
    UnclearDate,
    looks_like_datetimes,
    parse_datetimes,
    suits_format,
)
from calibrant.io.tables.form import BESIDE_FILE, PLAIN, Form
from calibrant.io.tables.numbers import AmbiguousNumber, NumberFormat, is_grouped
from calibrant.io.tables.preamble import unit_by_name, units_in_lines
from calibrant.io.tables.times_of_day import with_times_of_day
from calibrant.io.tables.units import StatedUnit, converted, convertible_among, in_stated_unit, unit_in
from calibrant.io.tables.zones import in_first_zone

MOST_SUGGESTED_COLUMNS = 40
"""How many of a header's names a message may offer. A table of curves can have far more than anyone would read."""

# The no-break space, the thin space and the narrow no-break space.
_UNUSUAL_SPACES = re.compile("[\u00a0\u2009\u202f]")
# A row of units may be among so many lines above the header, and settings may stand beside so many rows of values.
_ROWS_OF_UNITS = 2
_ROWS_WITH_NOTES = 30
# Times of day that step back by more than this have passed midnight.
_HALF_A_DAY = np.timedelta64(12, "h")


@dataclass(frozen=True)
class Table:
    """A table as text. A column is asked for by its name, or where a method allows it, by its index from 0."""

    path: Path
    """The file that it came from, for messages."""
    header: list[str]
    """The columns' names: as the file spells them, unless `columns` has given them others."""
    rows: list[list[str]]
    """The cells of each row."""
    lines: list[int]
    """The number of each row's line in the file."""
    claimed: frozenset[str] = field(default_factory=frozenset)
    """The names that the campaign uses. If it uses `T`, a column called exactly that is never taken for `t` as well."""
    form: Form = PLAIN
    units: dict[int, str] = field(default_factory=dict)
    """By their indices, the units that columns have other than in their `header`, as from a row of units."""
    account: Account = field(default_factory=lambda: Account(Path()))
    delimiter: str = ""
    """What parts its cells in the file, which hints at the meaning of a point in a number."""
    is_transposed: bool = False
    """Whether its rows are the file's columns, whose numbers `lines` then holds."""
    preamble: tuple[list[str], ...] = ()
    """The cells of the lines above its header."""

    @property
    def has_header(self) -> bool:
        """Whether the file itself names its columns."""
        return bool(self.header) and "no header" not in self.account.facts

    def has(self, name: str) -> bool:
        """Return whether some column goes by this name, allowing for letter case, spaces and a unit in brackets."""
        return bool(self._matching_columns(name))

    def place(self, row: int) -> str:
        """Return the file and the line of a row, to begin a message with."""
        return spelling.row(self.path, "column" if self.is_transposed else "line", self.lines[row])

    def take(self, rows: Sequence[int]) -> "Table":
        """Return the table of some of its rows."""
        return replace(self, rows=[self.rows[row] for row in rows], lines=[self.lines[row] for row in rows])

    def index(self, column: str | int, name: str = "") -> int:
        """Return the index of the column that goes by this name. Raise `InputError` if none does, or several do.

        `name` is the campaign's for it, if that is another.
        """
        if isinstance(column, int):
            return column
        indices = self._matching_columns(column)
        if not indices:
            raise no_column_error(self.path, column, self.header)
        if len(indices) > 1:
            raise InputError(
                f"{self.path}: {len(indices)} columns are named '{column}'. Rename all but one, or choose one by its "
                f"number, like {spelling.keyword('columns', {name or column: indices[0] + 1})}."
            )
        return indices[0]

    def heading(self, column: str | int) -> str:
        """Return what the file itself calls a column, whatever name `columns` has given it."""
        index = self.index(column)
        headings = self.account.headings
        return headings[index] if index < len(headings) else self.header[index]

    def unit(self, column: str | int) -> str:
        """Return the unit that the campaign file or the table states for a column, or else an empty text."""
        if isinstance(column, str) and column in self.form.units:
            return self.form.units[column]
        index = self.index(column)
        if index in self.units:
            return self.units[index]
        if index >= len(self.header) or self.header[index] == column:  # The brackets are part of the name.
            return ""
        return unit_in(self.header[index]) or unit_by_name(self.preamble, self.header[index])

    def possible_units(self, column: str | int) -> list[str]:
        """Return texts that may be a column's unit, like the end of "y/mm" or "load_kN", or may be something else.

        One counts only where it measures the same kind of quantity as a unit that is stated elsewhere.
        """
        index = self.index(column)
        heading = self.heading(index) if index < len(self.header) else ""
        name = without_unit(heading)
        endings = [name[mark.end() :].strip() for mark in re.finditer(r"[/_ ]", name)]
        in_own_place = [cells[index] for cells in self.preamble[-_ROWS_OF_UNITS:] if len(cells) == len(self.rows[0])]
        candidates = [unit_in(heading), *endings, *in_own_place]
        candidates += units_in_lines([*self.preamble, *self.rows[:_ROWS_WITH_NOTES]], index)
        if not self.has_header:  # Some line above must then describe it.
            candidates += [unit_in(" ".join(cells)) for cells in self.preamble]
        return [candidate.strip("()[]") for candidate in candidates if candidate]

    def text(self, column: str | int) -> list[str]:
        """Return a column's cells, with one spelling for what looks the same."""
        index = self.index(column)
        cells = [row[index] for row in self.rows]
        if all(map(str.isascii, cells)):
            return cells
        return [cell if cell.isascii() else _respelled(cell) for cell in cells]

    def labels(self, name: str) -> list[str]:
        """Return a column of text that means something. Raise `InputError` if a cell may not be what was meant."""
        cells = self.text(name)
        for cell in dict.fromkeys(cells):
            if cell.startswith('"') and cell.count('"') == 1:
                place = self.place(cells.index(cell))
                raise InputError(f"{place}: the quote of '{cell}' in column '{name}' is never closed. Remove it.")
        self._note_use(name, cells)
        return cells

    def is_text(self, name: str) -> bool:
        """Return whether a column holds words: whether at least half of its distinct values are no numbers.

        Missing values do not count. One slip among numbers does not make a column text, and so stays an error.
        """
        distinct_cells = {cell for cell in self.text(name) if not is_missing(cell)}
        word_count = sum(not is_number(cell) and not is_grouped(cell) for cell in distinct_cells)
        return word_count > 0 and 2 * word_count >= len(distinct_cells)

    def numbers(self, column: str | int, failed_numbers: bool = False, bounds: bool = False) -> Array:
        """Return a column as floats, with NaN for missing values. Raise `InputError` at any other that is no number.

        With `failed_numbers`, what a solver writes when it has no number, like `****` or `inf`, is NaN too. With
        `bounds`, a cell like "<0.05" gives its limit.
        """
        cells = self.text(column)
        values = self._number_format.parse_if_plain(cells)
        if values is None:
            if bounds:
                cells = [self._limit(cell, row, column) for row, cell in enumerate(cells)]
            doubts_points = self._number_format.doubts_points(cells)
            by_cell: dict[str, float] = {}
            for row, cell in enumerate(cells):
                if cell not in by_cell and not isinstance(cell, StoredNumber):
                    is_absent = is_missing(cell) or (failed_numbers and is_failed_number(cell))
                    by_cell[cell] = np.nan if is_absent else self._parse_cell(cell, row, column, doubts_points, bounds)
            parsed = [float(cell) if isinstance(cell, StoredNumber) else by_cell[cell] for cell in cells]
            values = np.array(parsed, dtype=float)
        if not self.delimiter:
            values = self._with_percentages(column, cells, values)
        if self.form.missing:
            values[np.isin(values, self.form.missing)] = np.nan
        self._note_use(column, values)
        return values

    def _with_percentages(self, column: str | int, cells: list[str], values: Array) -> Array:
        """Return the values with a workbook's percentages in the column's unit, which it must then have."""
        is_share = np.array([isinstance(cell, StoredShare) for cell in cells], dtype=bool)
        if not is_share.any():
            return values
        in_unit = converted(values, "1", self.unit(column))
        if in_unit is None:
            row = int(is_share.argmax())
            keys = [spelling.keyword("units", {str(column): unit}) for unit in ("%", "1")]
            raise InputError(
                f"{self.place(row)}: the cell in column '{column}' shows {values[row]:.4%}, and holds {values[row]:g}. "
                f"Give {keys[0]} for the first or {keys[1]} for the second {BESIDE_FILE}."
            )
        return np.where(is_share, in_unit, values)

    def in_unit(self, name: str, values: Array, stated: StatedUnit | None) -> Array:
        """Return a column's `values` in a unit that is stated elsewhere. Raise `InputError` if its own disagrees."""
        own = self.unit(name) or (convertible_among(self.possible_units(name), stated.unit) if stated else "")
        return in_stated_unit(values, name, StatedUnit(own, str(self.path)), stated, self.form.convert)

    def holds_datetimes(self, column: str | int) -> bool:
        """Return whether a column seems to hold dates or times of day."""
        cells = self.text(column)
        if self.form.date_format and suits_format(cells, self.form.date_format):
            return True
        return looks_like_datetimes(cells)

    def datetimes(self, column: str | int) -> Array:
        """Return a column of dates or times, with NaT for missing ones. Raise `InputError` if one is unclear.

        Where a logger has written the date and the time of day in two columns, either name gives both together.
        """
        cells = with_times_of_day(self, self.index(column))
        try:
            datetimes = parse_datetimes(cells, self.form.date_format, self.place, self.form.year)
        except UnclearDate as error:
            if any(map(is_number, self.rows[error.index])) or self.is_transposed:
                raise
            mend = f"give skip_lines = [{self.lines[error.index]}] {BESIDE_FILE}"
            raise InputError(f"{error} If the line is no data, {mend}.") from None
        datetimes = in_first_zone(self, datetimes)
        known_rows = np.flatnonzero(~np.isnat(datetimes))
        has_no_date = (datetimes[known_rows].astype("datetime64[D]") == np.datetime64(DAY_OF_CLOCK_TIMES)).all()
        past_midnight = known_rows[1:][np.diff(datetimes[known_rows]) < -_HALF_A_DAY]
        if has_no_date and past_midnight.size:
            raise InputError(f"{self.place(int(past_midnight[0]))}: the times pass midnight here. Add their dates.")
        self._note_use(column, datetimes)
        return datetimes

    def _note_use(self, column: str | int, values: Array | list[str]) -> None:
        """Record in the account what a column that was asked for by name turned out to hold."""
        if isinstance(column, str):
            self.account.use(self.heading(column), column, values)

    def _matching_columns(self, name: str) -> list[int]:
        """Return the indices of the columns that go by this name, unless spelled exactly like another claimed one."""
        others = self.claimed - {name}
        return [index for index in matching_columns(name, self.header) if self.header[index] not in others]

    def _limit(self, cell: str, row: int, column: str | int) -> str:
        """Return a cell without any sign like "<". Raise `InputError` if no number follows that."""
        if not cell.startswith(BOUND_SIGNS) or is_missing(cell):
            return cell
        sign, limit = split_bound(cell)
        if not sign or not (is_number(limit) or is_grouped(limit)):
            raise InputError(
                f"{self.place(row)}: '{cell}' in column '{column}' is a bound with no number for its limit. "
                f"Write that, like {cell[0]}0.05."
            )
        return limit

    def _parse_cell(self, cell: str, row: int, column: str | int, doubts_points: bool, may_be_bound: bool) -> float:
        """Return a cell's finite value. Else raise `InputError`, with its row and column."""
        try:
            value = self._number_format.parse(cell, doubts_points)
        except AmbiguousNumber:
            problem = (
                "could hold a decimal mark or a thousands separator. "
                f'Say which mark is the decimal one, with decimal = "." or "," {BESIDE_FILE}.'
            )
        else:
            if value is not None and np.isfinite(value):
                return value
            problem = "is not a number. Correct it, or leave the cell empty if the value is missing."
            if may_be_bound and not looks_numeric(cell):
                problem += " If it says that the value is beyond a limit, write that, like <0.05 or >500."
            if cell.startswith("="):
                problem = "is a formula that was never calculated. Open the workbook, and save it again."
            if is_bound(cell):
                problem = "is a bound and not a number, which only a measured output may be. Give the value."
            if not any(map(is_number, self.rows[row])) and not self.is_transposed:
                problem += f" If the line is no data, give skip_lines = [{self.lines[row]}] {BESIDE_FILE}."

        name = column
        if isinstance(column, int):
            name = self.header[column] if column < len(self.header) and self.header[column] else column + 1
        raise InputError(f"{self.place(row)}: '{cell}' in column '{name}' {problem}")

    @cached_property
    def _number_format(self) -> NumberFormat:
        return NumberFormat(self.rows, self.form.decimal, self.delimiter)


def no_column_error(place: Path | str, name: str, header: list[str]) -> InputError:
    """Return the error for a header that lacks a name."""
    return InputError(f"{place}: there is no column '{name}'. {suggest(name, header[:MOST_SUGGESTED_COLUMNS])}")


def _respelled(cell: str) -> str:
    """Return text with plain spaces, and with accents joined to their letters."""
    with_plain_spaces = _UNUSUAL_SPACES.sub(" ", cell)
    return unicodedata.normalize("NFC", with_plain_spaces)
