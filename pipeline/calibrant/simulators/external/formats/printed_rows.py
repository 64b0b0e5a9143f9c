"""Sorting the lines of a solver's table into rows of values, further headers and remarks."""

import re
from pathlib import Path

from calibrant.simulators.outputs import RunFailure
from calibrant.tables.account import Account
from calibrant.tables.cells import (
    Row,
    is_breakdown,
    is_comment,
    is_missing,
    is_number,
    is_value,
    matching_columns,
    without_unit,
)
from calibrant.tables.numbers import is_grouped
from calibrant.tables.unit_rows import is_unit_row
from calibrant.tables.units import disagree, is_unit, unit_in

NUMBER_START = re.compile(r"[+-]?\.?\d|\*+\.?\d")
"""The start of a number, or of an overflowed field's stars that run into the next number."""

FINAL_WORDS = ("final", "last")
"""What a solver writes in place of a step's number, or before a name, when it gives its result."""


class PrintedRows:
    """The rows of values below a header, each with its cells in that header's order.

    Attributes:
        rows: Each one's line and cells.
        remarks: The lines among and below the rows that were taken for the solver's messages.
        units: By the columns' indices, those of a line of units under the header.
    """

    def __init__(self, path: Path, header: list[str], width: int, wanted: list[str], account: Account) -> None:
        """The `header` is empty if the table has none. `wanted` are the names that every further header must have."""
        self.rows: list[Row] = []
        self.remarks: list[Row] = []
        self.units: dict[int, str] = {}
        self._path = path
        self._header = header
        self._wanted = [name for name in wanted if matching_columns(name, header)]
        self._account = account
        self._width = width
        self._sources: list[int | None] | None = None  # Under a further header, where each column has gone.
        self._is_below_header = True  # Whether no row has come since the latest header.

    def read(self, lines: list[Row]) -> None:
        """Take the rows from the lines below the header, or raise `RunFailure` for a damaged one.

        A line that starts with a number must be a whole row, unless it is prose. Under a header, a row may also start
        with a label.
        """
        line_of_stars: int | None = None
        for index, (line, cells) in enumerate(lines):
            starts_like_row = bool(NUMBER_START.match(cells[0])) or is_breakdown(cells[0])
            if self._width > 1 and len(cells) == 1 and set(cells[0]) == {"*"}:
                # Above or below the table, a line of stars is a banner. Between two rows, it is a row that overflowed.
                if self.rows and line_of_stars is None:
                    line_of_stars = line
                self._account.leave_out(line, "a remark")
            elif not starts_like_row and self._is_header(cells, lines[index + 1 : index + 5]):
                self._follow_header(line, without_comment_sign(cells))
            elif self._is_row(cells, starts_like_row):
                if line_of_stars is not None:
                    raise RunFailure(f"{self._path}, line {line_of_stars}: an overflowed row")
                self._add_row(line, cells, is_last=index + 1 == len(lines))
            elif self._is_units(cells, lines[index + 1 : index + 5]):
                self._take_units(line, without_comment_sign(cells))
            else:
                self.remarks.append((line, cells))
                self._account.leave_out(line, "a remark")

    def _is_row(self, cells: list[str], starts_like_row: bool) -> bool:
        if is_comment(cells):
            return False
        if starts_like_row:
            return not _is_prose(cells, self._width)

        # If the first row starts with a number, the first column holds no labels.
        has_labels = not self.rows or not NUMBER_START.match(self.rows[0][1][0]) or is_value(cells[0])
        has_number = any(map(is_printed_number, cells))
        is_labelled = len(cells) == self._width and bool(self._header) and has_number
        is_row = has_labels or self._sources is not None or self._is_final_row(cells)
        return is_labelled and is_row and not self._is_units(cells, [])

    def _is_final_row(self, cells: list[str]) -> bool:
        """Say whether a line is all values but for a word like "final", in a first column that is not wanted."""
        is_first_wanted = any(0 in matching_columns(name, self._header) for name in self._wanted)
        return cells[0].casefold().rstrip(":") in FINAL_WORDS and all(map(is_value, cells[1:])) and not is_first_wanted

    def _is_units(self, cells: list[str], following: list[Row]) -> bool:
        """Say whether a line between a header and its rows gives units.

        The first such line may hold any words. A comment, or a further line, must hold known units.
        """
        words = without_comment_sign(cells)
        if not self._is_below_header or len(words) != self._width or not re.search(r"\w", "".join(words)):
            return False
        if not is_unit_row(words, [later for _, later in following] or [["0"] * self._width]):
            return False
        if not (self.rows or self.units or is_comment(cells)):
            return True
        units = [unit_in(word) or word for word in words]
        return all(is_missing(unit) or unit == "1" or (is_unit(unit) and not is_number(unit)) for unit in units)

    def _take_units(self, line: int, cells: list[str]) -> None:
        """Note the units on a line. Raise `RunFailure` if a wanted column's differs from that of its earlier rows."""
        units = {column: unit_in(cell) or cell for column, cell in enumerate(self._in_first_order(cells))}
        self._account.leave_out(line, "units")
        if not self.rows:
            self.units = units
            return
        for column in self._needed_columns():
            earlier = self.units.get(column) or unit_in(self._header[column])
            if disagree(earlier, units[column]):
                raise RunFailure(
                    f"{self._path}, line {line}: '{self._header[column]}' is in '{units[column]}' here, but in "
                    f"'{earlier}' above. Choose one table with `after` or `before`"
                )

    def _in_first_order(self, cells: list[str]) -> list[str]:
        """Return the cells of a line below a further header in the order of the first header."""
        if self._sources is None:
            return cells
        return ["" if source is None else cells[source] for source in self._sources]

    def _needed_columns(self) -> list[int]:
        """Return the indices of the columns that are wanted by name, or of all if none is."""
        wanted = [column for name in self._wanted for column in matching_columns(name, self._header)]
        return wanted or list(range(len(self._header)))

    def _add_row(self, line: int, cells: list[str], is_last: bool) -> None:
        if len(cells) != self._width:
            hint = "; the file may be cut short" if is_last else ""
            if len(cells) > 1:
                hint += ". If the table ends above this line, name a text of it as `before`"
            raise RunFailure(
                f"{self._path}, line {line}: {len(cells)} values in a table of {self._width} columns{hint}"
            )
        self.rows.append((line, self._in_first_order(cells)))
        self._is_below_header = False

    def _is_header(self, cells: list[str], following: list[Row]) -> bool:
        """Say whether a line names the columns anew: half of its words are the header's, and values follow."""
        names = without_comment_sign(cells)
        if not self._header or names == self._header:
            return bool(self._header)
        if any(map(is_number, names)) or not self.rows:
            return False

        shared = sum(bool(matching_columns(without_unit(name), self._header)) for name in names)
        has_wanted = bool(self._wanted) and all(matching_columns(name, names) for name in self._wanted)
        has_values = any(len(later) == len(names) and any(map(is_number, later)) for _, later in following)
        return has_values and (2 * shared >= len(names) or (has_wanted and len(self._wanted) > 1))

    def _follow_header(self, line: int, names: list[str]) -> None:
        """Take the rows that follow by these names. Raise `RunFailure` if they lack a wanted one, or change a unit."""
        sources: list[int | None] = []
        for heading in self._header:
            matches = matching_columns(heading, names) or matching_columns(without_unit(heading), names)
            sources.append(matches[0] if len(matches) == 1 else None)

        for column in [] if names == self._header else self._needed_columns():
            source = sources[column]
            if source is None or disagree(unit_in(self._header[column]), unit_in(names[source])):
                raise RunFailure(
                    f"{self._path}, line {line}: the columns change here, and no longer have '{self._header[column]}'. "
                    "Choose one table with `after` or `before`"
                )
        self._sources = None if names == self._header else sources
        self._width = len(names)
        self._is_below_header = True
        self._account.leave_out(line, "a further header")


def is_printed_number(cell: str) -> bool:
    """Say whether a cell is a number, perhaps like "1,234.5". One like "1 234" is more likely two cells."""
    return is_number(cell) or ("," in cell and is_grouped(cell))


def without_comment_sign(cells: list[str]) -> list[str]:
    """Return the cells without the comment sign that a header may start with, alone or joined to the first name."""
    first_cell = cells[0].lstrip("#%! ")
    if cells[0] and not first_cell:
        return cells[1:]
    return [first_cell, *cells[1:]]


def _is_prose(cells: list[str], width: int) -> bool:
    """Say whether a line that starts with a number is a sentence, like "98.7% CPU use with 1 MPI tasks"."""
    if len(cells) == width and len(cells) < 3:
        return False
    words = [word for cell in cells for word in (cell.split() if len(cells) == 1 else [cell])]
    is_word = [word.isalpha() and not is_value(word) for word in words]
    starts_with_two_values = len(words) > 1 and all(is_number(word) or is_breakdown(word) for word in words[:2])
    return len(cells) != width and sum(is_word) >= 2 and not starts_with_two_values
