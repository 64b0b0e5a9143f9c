"""Sorting the lines of a solver's table into rows of values, further headers and remarks."""

import re
from collections.abc import Sequence
from pathlib import Path

from calibrant.errors import InputError
from calibrant.io.tables.alignment import filled_width, words_as_cells
from calibrant.io.tables.cells import (
    Row,
    is_comment,
    is_failed_number,
    is_missing,
    is_number,
    is_value,
    matching_columns,
    without_unit,
)
from calibrant.io.tables.form import Form
from calibrant.io.tables.header import LINES_TO_VALUES, Header, Wanted, uncommented
from calibrant.io.tables.numbers import is_printed_number
from calibrant.io.tables.sections import Section, TableReader
from calibrant.io.tables.unit_rows import is_known_unit, is_unit_row

NUMBER_START = re.compile(r"[+-]?\.?\d|\*+\.?\d")
"""The start of a number, or of an overflowed field's stars that run into the next number."""

FINAL_WORDS = ("final", "last")
"""What a solver writes in place of a step's number, or before a name, when it gives its result."""


class LogReader(TableReader):
    """Reads a solver's table. A line that starts with a number must be a whole row, and words are mostly remarks."""

    mend_for_units = "Choose one table with `after` or `before`"

    def __init__(self, path: Path, header: Header, wanted: Wanted, form: Form) -> None:
        super().__init__(path, header, wanted, form)
        self.remarks: list[Row] = []
        """The lines among and below the rows that were taken for the solver's messages."""
        self._first_cell: str | None = None  # That of the first row.
        self._line_of_stars: int | None = None
        self._wanted_columns = [column for name in header.named for column in matching_columns(name, header.cells)]

    def is_header(self, rows: list[Row], index: int, section: Section) -> bool:
        """Say whether values follow a line that has the header's first word, half its words or all the wanted ones."""
        cells = rows[index][1]
        if _starts_like_row(cells):
            return False
        names = _trimmed(uncommented(cells, self.sheet))
        if names == _trimmed(self.header.cells):
            return True
        if any(map(is_number, names)) or not _has_values(rows[index + 1 : index + 1 + LINES_TO_VALUES], names):
            return False
        shared = sum(bool(matching_columns(without_unit(name), self.header.cells)) for name in names)
        if section.header_line == self.header.line and not _has_values(section.rows, section.names):
            return shared == len(names) > 1  # Above the first row, it is more likely a title or a line of units.
        has_wanted = len(self.header.named) > 1 and self.wanted.named_in(names) >= self.header.named
        begins_alike = len(names) > 1 and names[0] == self.header.cells[0]
        return 2 * shared >= len(names) or has_wanted or begins_alike

    def keep_data(self, section: Section, is_last: bool) -> None:
        section.names = _trimmed(section.names) or section.names
        width = len(section.names)
        lines, section.rows = section.rows, []
        unit_rows: list[list[str]] = []
        for index, (line, cells) in enumerate(lines):
            following = [] if section.rows else lines[index + 1 : index + 1 + LINES_TO_VALUES]
            if len(cells) > width:
                cells = words_as_cells(cells, width) if self.sheet.delimiter == " " else _trimmed(cells, width)
            if width > 1 and len(cells) == 1 and set(cells[0]) == {"*"}:
                # Above or below the table, a line of stars is a banner. Between two rows, it is a row that overflowed.
                if self._first_cell is not None:
                    self._line_of_stars = self._line_of_stars or line
                self.account.leave_out(line, "a remark")
            elif not section.rows and self._is_units(cells, width, following, not (unit_rows or self._first_cell)):
                unit_rows.append(uncommented(cells, self.sheet))
                self.account.leave_out(line, "units")
            elif self._is_row(cells, section):
                self._require_whole(line, cells, width, ends_file=is_last and index + 1 == len(lines))
                section.rows.append((line, cells))
                self._first_cell = cells[0] if self._first_cell is None else self._first_cell
            else:
                self.remarks.append((line, cells))
                self.account.leave_out(line, "a remark")
        section.note_units(unit_rows)

    def shared_columns(self, first: Section, section: Section) -> Sequence[int]:
        """Return the columns that are wanted by name, or all if none is. Every section must have them."""
        columns = self._wanted_columns or range(len(first.names))
        for column in columns:
            if section.names != first.names and section.column_of(first.names[column]) is None:
                raise InputError(
                    f"{self.path}, line {section.header_line}: the columns change here, and no longer have "
                    f"'{first.names[column]}'. {self.mend_for_units}"
                )
        return columns

    def _is_units(self, cells: list[str], width: int, following: list[Row], is_first: bool) -> bool:
        """Say whether a line above a section's rows gives units. The table's first may hold any words."""
        words = uncommented(cells, self.sheet)
        if len(words) != width or _starts_like_row(cells) or not re.search(r"\w", "".join(words)):
            return False
        if not is_unit_row(words, [later for _, later in following] or [["0"] * width]):
            return False
        return (is_first and not is_comment(cells)) or all(is_missing(word) or is_known_unit(word) for word in words)

    def _is_row(self, cells: list[str], section: Section) -> bool:
        """Say whether a line is meant as a row. Under a header, one may also start with a label."""
        if is_comment(cells):
            return False
        width = len(section.names)
        if _starts_like_row(cells):
            return not _is_prose(cells, width)
        if not self.header.is_in_file or len(cells) != width or not any(map(is_printed_number, cells)):
            return False

        # If the first row starts with a number, the first column holds no labels.
        has_labels = not NUMBER_START.match(self._first_cell or "") or section.names != _trimmed(self.header.cells)
        is_final = cells[0].casefold().rstrip(":") in FINAL_WORDS and all(map(is_value, cells[1:]))
        return has_labels or is_value(cells[0]) or (is_final and 0 not in self._wanted_columns)

    def _require_whole(self, line: int, cells: list[str], width: int, ends_file: bool) -> None:
        """Raise `InputError` if a row has too few or too many values, or follows one that overflowed."""
        if self._line_of_stars is not None:
            raise InputError(f"{self.path}, line {self._line_of_stars}: an overflowed row")
        if len(cells) != width:
            hint = "; the file may be cut short" if ends_file else ""
            if len(cells) > 1:
                hint += ". If the table ends above this line, name a text of it as `before`"
            raise InputError(f"{self.path}, line {line}: {len(cells)} values in a table of {width} columns{hint}")


def _trimmed(cells: list[str], width: int = 0) -> list[str]:
    """Return cells without the empty ones past `width` that a delimiter at the end of their line leaves."""
    return cells[: max(width, filled_width(cells))]


def _has_values(rows: list[Row], names: list[str]) -> bool:
    """Say whether some row has a number, and a cell for each name."""
    width = filled_width(names)
    return any(filled_width(cells) <= width <= len(cells) and any(map(is_number, cells)) for _, cells in rows)


def _starts_like_row(cells: list[str]) -> bool:
    return bool(NUMBER_START.match(cells[0])) or is_failed_number(cells[0])


def _is_prose(cells: list[str], width: int) -> bool:
    """Say whether a line that starts with a number is a sentence, like "98.7% CPU use with 1 MPI tasks"."""
    if len(cells) == width:
        return False
    words = cells[0].split() if filled_width(cells) == 1 else cells
    starts_with_two_values = len(words) > 1 and all(is_number(word) or is_failed_number(word) for word in words[:2])
    return sum(word.isalpha() and not is_value(word) for word in words) >= 2 and not starts_with_two_values
