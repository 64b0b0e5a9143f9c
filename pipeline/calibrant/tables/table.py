"""A table's cells, and how they are read as text or as numbers."""

import re
import unicodedata
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError, suggest
from calibrant.tables.cells import (
    has_decimal_comma,
    is_breakdown,
    is_missing,
    is_number,
    matching_columns,
    parse_number,
    ungrouped,
)

MOST_SUGGESTED_COLUMNS = 40
"""How many of a header's names a message may offer. A table of curves can have far more than anyone would read."""

# Like 1,234 or 12.345, where the mark may be a decimal mark or a thousands separator.
_AMBIGUOUS_NUMBER = re.compile(r"[+\u2212-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# The no-break space, the thin space and the narrow no-break space.
_UNUSUAL_SPACES = re.compile("[\u00a0\u2009\u202f]")
_PLAIN_NUMBER_CHARACTERS = re.compile(r"[0-9eE.+-]*")


@dataclass(frozen=True)
class Table:
    """A table as text. A column is asked for by its name, or where a method allows it, by its index from 0."""

    path: Path
    """The file that it came from, for messages."""
    header: list[str]
    """The columns' names, as the file spells them."""
    rows: list[list[str]]
    """The cells of each row."""
    lines: list[int]
    """The number of each row's line in the file."""
    claimed: frozenset[str] = field(default_factory=frozenset)
    """The names that the campaign uses. If it uses `T`, a column called exactly that is never taken for `t` as well."""

    def has(self, name: str) -> bool:
        """Return whether some column goes by this name, allowing for letter case, spaces and a unit in brackets."""
        return bool(self._matching_columns(name))

    def place(self, row: int) -> str:
        """Return the file and the line of a row, to begin a message with."""
        return f"{self.path}, line {self.lines[row]}"

    def index(self, name: str) -> int:
        """Return the index of the column that goes by this name. Raise `InputError` if none does, or several do."""
        indices = self._matching_columns(name)
        if not indices:
            hint = suggest(name, self.header[:MOST_SUGGESTED_COLUMNS])
            raise InputError(f"{self.path}: there is no column '{name}'. {hint}")
        if len(indices) > 1:
            raise InputError(f"{self.path}: {len(indices)} columns are named '{name}'. Rename all but one.")
        return indices[0]

    def text(self, column: str | int) -> list[str]:
        """Return a column's cells, with one spelling for what looks the same."""
        index = column if isinstance(column, int) else self.index(column)
        cells = (row[index] for row in self.rows)
        return [cell if cell.isascii() else _respelled(cell) for cell in cells]

    def is_text(self, name: str) -> bool:
        """Return whether a column holds words: whether at least half of its distinct values are no numbers.

        Missing values do not count. One slip among numbers does not make a column text, and so stays an error.
        """
        distinct_cells = {cell for cell in self.text(name) if not is_missing(cell)}
        word_count = sum(not is_number(cell) for cell in distinct_cells)
        return word_count > 0 and 2 * word_count >= len(distinct_cells)

    def numbers(self, column: str | int, breakdowns: bool = False) -> Array:
        """Return a column as floats, with NaN for missing values. Raise `InputError` at any other that is no number.

        With `breakdowns`, what a solver writes when it has no number, like `****` or `inf`, is NaN too.
        """
        cells = self.text(column)
        if not self._has_commas:  # In a table that has commas, even 1.234 may mean 1234.
            plain_values = _parse_if_all_plain(cells)
            if plain_values is not None:
                return plain_values

        name = self.header[column] if isinstance(column, int) else column
        values = []
        for row, cell in enumerate(cells):
            if breakdowns and is_breakdown(cell):
                values.append(np.nan)
            else:
                values.append(self._parse_cell(cell, row, name))
        return np.array(values, dtype=float)

    def _matching_columns(self, name: str) -> list[int]:
        """Return the indices of the columns that go by this name, unless spelled exactly like another claimed one."""
        indices = []
        for index in matching_columns(name, self.header):
            spelling = self.header[index]
            if spelling == name or spelling not in self.claimed:
                indices.append(index)
        return indices

    def _parse_cell(self, cell: str, row: int, name: str) -> float:
        """Return a cell's finite value, or NaN if it is missing. Else raise `InputError`, with its row and column."""
        if is_missing(cell):
            return np.nan
        value = ungrouped(cell)
        if value is not None:
            return value

        # A comma is read as a decimal mark only if some cell shows it to be one, and no cell shows a point to be one.
        is_comma_number = has_decimal_comma(cell)
        comma_is_decimal = is_comma_number and self._decimal_marks == {","}
        plain = cell.replace(",", ".") if comma_is_decimal else cell
        value = parse_number(plain)

        # Where commas are decimal marks, 1.234 may mean 1234.
        is_ambiguous = bool(_AMBIGUOUS_NUMBER.fullmatch(cell))
        has_doubtful_point = is_ambiguous and "." in cell and "," in self._decimal_marks
        if value is not None and np.isfinite(value) and not has_doubtful_point:
            return value

        if is_comma_number or has_doubtful_point:
            raise InputError(
                f"{self.place(row)}: '{cell}' in column '{name}' could hold a decimal mark or a thousands "
                "separator. Save the file with decimal points and no thousands separators."
            )
        raise InputError(
            f"{self.place(row)}: '{cell}' in column '{name}' is not a number. "
            "Correct it, or leave the cell empty if the value is missing."
        )

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in "".join(row) for row in self.rows)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks, of "." and ",", that some cell shows to be decimal. "1,234" shows nothing; "0,5" does.

        A table without commas leaves no doubt, so it is not searched, and the set is empty.
        """
        marks: set[str] = set()
        if not self._has_commas:
            return marks
        for row in self.rows:
            for cell in row:
                has_mark = "," in cell or "." in cell
                if has_mark and is_number(cell) and not _AMBIGUOUS_NUMBER.fullmatch(cell):
                    marks.add("," if "," in cell else ".")
        return marks


def _respelled(cell: str) -> str:
    """Return text with plain spaces, and with accents joined to their letters."""
    with_plain_spaces = _UNUSUAL_SPACES.sub(" ", cell)
    return unicodedata.normalize("NFC", with_plain_spaces)


def _parse_if_all_plain(cells: list[str]) -> Array | None:
    """Return the cells as floats if all are finite numbers like -1.5e3, and else None. This is the fast path."""
    if not _PLAIN_NUMBER_CHARACTERS.fullmatch("".join(cells)):
        return None
    try:
        values = np.array(cells, dtype=float)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None
