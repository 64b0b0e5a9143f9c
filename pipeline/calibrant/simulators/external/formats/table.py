"""Finding a table of numbers in what a solver printed, among its banners, messages and page headers.

The text is split at each delimiter in turn, and the split that gives the best table is used. A `Row` is a pair of a
line's number and its cells.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.simulators.outputs import RunFailure
from calibrant.tables.cells import is_breakdown, is_comment, is_number, is_value, matching_columns, parse_number
from calibrant.tables.sheets import Row, text_sheets
from calibrant.tables.table import Table

# Fixed formats leave no space before a minus sign, as in "1.-0.25". This matches the place where one belongs.
_MISSING_SPACE = re.compile(r"(?<=[\d.])(?=-\d*\.\d)")
# The start of a number, or of an overflowed field's stars that run into the next number.
_NUMBER_START = re.compile(r"[+-]?\.?\d|\*+\.?\d")

# Only this many lines of text are tried as the header, which bounds the time that a long log takes.
_MAX_HEADER_CANDIDATES = 5000
# How far a header may lie from its first row, to leave room for a rule or a line of units. Further off, a remark would
# more often pass for a header.
_LINES_BELOW_HEADER = 4  # Searched for values, below a line that holds a wanted name.
_LINES_ABOVE_TABLE = 3  # Searched for a header, above the first row, if no line with a wanted name qualifies.
# With fewer values than this, a column shows no fixed format by which its last number could be judged.
_MIN_CELLS_FOR_FORMAT = 3


@dataclass(frozen=True)
class PrintedTable:
    """The table of numbers in a solver's output."""

    table: Table
    """Its cells. Without a line of names, its header is empty."""
    is_closed: bool
    """Whether anything, if only a line end, follows its last value."""

    @classmethod
    def find(cls, text: str, path: Path, columns: Mapping[str, str | int]) -> "PrintedTable":
        """Find the table in the text of the file `path`, or raise `RunFailure`.

        The values of `columns` are the names, or the numbers from 1, of the columns that are wanted. They guide the
        search, but the table need not have all the names.
        """
        names = [column for column in columns.values() if isinstance(column, str)]
        min_width = max((column for column in columns.values() if isinstance(column, int)), default=1)

        # Only delimiters that occur in the text are tried. The added space makes sure that the space is among them.
        plain_text = _MISSING_SPACE.sub(" ", text).replace('"', "") + " "
        candidates = []
        for sheet in text_sheets(plain_text, path):
            rows = [(line, _without_trailing_blank(cells)) for line, cells in sheet.rows()]
            candidates.append(_locate_table(rows, names, min_width))
        best = max(candidates, key=lambda candidate: (candidate.matched_names, candidate.numeric_cells))

        body = _body(best, path)
        if not body:
            of_width = f" with {min_width} columns" if min_width > 1 else ""
            raise RunFailure(f"{path}: it holds no table of numbers{of_width}")

        lines = [line for line, _ in body]
        table = Table(path, best.header, [cells for _, cells in body], lines, frozenset(names))
        return cls(table, is_closed=lines[-1] <= text.count("\n"))

    @property
    def width(self) -> int:
        return len(self.table.rows[0])

    def column(self, column: str | int, skip_blanks: bool = False) -> Array | None:
        """Return the values of the column with this name or number from 1, or None if there is no such name.

        A cell that holds no finite number, or only the start of one, raises `RunFailure`. With `skip_blanks`, empty
        cells are left out.
        """
        table = self.table
        if isinstance(column, str) and not table.has(column):
            return None
        index = table.index(column) if isinstance(column, str) else column - 1
        if index >= self.width:
            raise RunFailure(f"{table.place(0)}: it has {self.width} columns, so there is no column {column}")

        rows = [row for row, cells in enumerate(table.rows) if cells[index] or not skip_blanks]
        if not rows:
            rows = [0]  # A column of nothing but blanks is reported at its first cell.
        cells = [table.rows[row][index] for row in rows]

        values = []
        for row, cell in zip(rows, cells, strict=True):
            value = parse_number(cell.replace(",", "."))
            if value is None or not np.isfinite(value):
                problem = "overflowed its field" if "*" in cell else "is not a finite number"
                raise RunFailure(f"{table.place(row)}: '{cell}' in column {column!r} {problem}")
            values.append(value)

        is_last_column = index == self.width - 1
        if is_last_column and not self.is_closed and _is_last_number_cut(cells):
            raise RunFailure(f"{table.place(-1)}: the file ends in the middle of the number '{cells[-1]}'")
        return np.array(values)

    def hint(self, name: str) -> str:
        """Return advice for a user who asked for a column that the table lacks."""
        return suggest(name, self.table.header) or f"Its {self.width} columns have no names: number them in `columns`."


class _Candidate(NamedTuple):
    """The table that appears when the text is split at one delimiter."""

    matched_names: int
    """How many of the wanted names its header holds, if it was found by them."""
    numeric_cells: int
    """How many cells there are in all the text's rows of numbers."""
    header: list[str]
    width: int
    rows: list[Row]
    """The rows from the table's start to the text's end, with any remarks among them."""


class _NamedHeader(NamedTuple):
    """A line that holds some of the wanted names, and its position among the rows."""

    position: int
    cells: list[str]
    matched_names: int


def _locate_table(rows: list[Row], names: list[str], min_width: int) -> _Candidate:
    """Return the table below the header with the most of the wanted `names`, or else the one of the commonest width."""
    numeric_rows = [index for index, (_, cells) in enumerate(rows) if len(cells) >= min_width and _is_numeric(cells)]
    text_rows = sorted(set(range(len(rows))) - set(numeric_rows))
    widths = [len(rows[index][1]) for index in numeric_rows]
    numeric_cells = sum(widths)

    named = _find_named_header(rows, text_rows[:_MAX_HEADER_CANDIDATES], names)
    if named is not None:
        rows_below = rows[named.position + 1 :]
        return _Candidate(named.matched_names, numeric_cells, named.cells, len(named.cells), rows_below)
    if not numeric_rows:
        return _Candidate(matched_names=0, numeric_cells=0, header=[], width=0, rows=[])

    row_counts = Counter(widths)
    width = max(row_counts, key=lambda width: (row_counts[width], width))
    start = numeric_rows[widths.index(width)]
    # Overflowed rows just above belong to the table. Left out, they would go unreported.
    while start > 0 and _is_overflowed(rows[start - 1][1]):
        start -= 1
    return _Candidate(0, numeric_cells, _header_above(rows, start, width), width, rows[start:])


def _find_named_header(rows: list[Row], positions: list[int], names: list[str]) -> _NamedHeader | None:
    """Return the first of the rows at `positions` that holds the most of the names and has values just below it."""
    best = None
    most_matched = 0
    for position in positions:
        cells = _without_comment_sign(rows[position][1])
        matched_names = sum(1 for name in names if matching_columns(name, cells))
        if matched_names > most_matched and _has_values_below(rows, position, len(cells)):
            best = _NamedHeader(position, cells, matched_names)
            most_matched = matched_names
    return best


def _has_values_below(rows: list[Row], position: int, width: int) -> bool:
    """Return whether one of the next few rows has `width` cells, among them a number or a mark such as NaN or ****."""
    for _, cells in rows[position + 1 : position + 1 + _LINES_BELOW_HEADER]:
        if is_comment(cells) or len(cells) != width:
            continue
        if any(is_number(cell) or is_breakdown(cell) for cell in cells):
            return True
    return False


def _header_above(rows: list[Row], start: int, width: int) -> list[str]:
    """Return the topmost of the few lines above row `start` that has `width` cells and no number; or else no names."""
    for _, cells in rows[max(start - _LINES_ABOVE_TABLE, 0) : start]:
        if _is_rule(cells):
            continue
        names = _without_comment_sign(cells)
        if len(names) == width and not any(map(is_number, names)):
            return names
    return []


def _body(candidate: _Candidate, path: Path) -> list[Row]:
    """Return the table's rows without the solver's remarks among them, or raise `RunFailure` for a damaged row.

    A line that starts like a number must be a whole row. Under a header, a row may also start with a label.
    """
    header = candidate.header
    width = candidate.width
    body: list[Row] = []
    line_of_stars: int | None = None
    for line, cells in candidate.rows:
        if is_comment(cells) or cells == header:
            continue
        if width > 1 and len(cells) == 1 and set(cells[0]) == {"*"}:
            # Above or below the table, a line of stars is a banner. Between two rows, it is a row that overflowed.
            if body and line_of_stars is None:
                line_of_stars = line
            continue

        is_labelled_row = len(cells) == width and bool(header) and any(map(is_number, cells))
        if not (_NUMBER_START.match(cells[0]) or is_breakdown(cells[0]) or is_labelled_row):
            continue
        if line_of_stars is not None:
            raise RunFailure(f"{path}, line {line_of_stars}: an overflowed row")
        if len(cells) != width:
            last_line, _ = candidate.rows[-1]
            hint = "; the file may be cut short" if line == last_line else ""
            raise RunFailure(f"{path}, line {line}: {len(cells)} values in a table of {width} columns{hint}")
        body.append((line, cells))

    return _without_false_labels(body)


def _without_false_labels(body: list[Row]) -> list[Row]:
    """Drop the rows that start with a word if the first row starts with a number.

    The first column then holds no labels, so those rows were remarks too.
    """
    if not body:
        return body
    _, first_cells = body[0]
    if not _NUMBER_START.match(first_cells[0]):
        return body
    return [(line, cells) for line, cells in body if _NUMBER_START.match(cells[0]) or is_value(cells[0])]


def _is_numeric(cells: list[str]) -> bool:
    """Return whether a row holds a number, and otherwise only missing values and marks such as NaN or ****."""
    return any(map(is_number, cells)) and all(map(is_value, cells))


def _is_overflowed(cells: list[str]) -> bool:
    """Return whether a row starts like a number and holds stars, which Fortran writes for a number too wide to fit."""
    return bool(_NUMBER_START.match(cells[0])) and "*" in "".join(cells)


def _is_rule(cells: list[str]) -> bool:
    """Return whether a row is only a line of dashes or the like."""
    return not re.search(r"\w", "".join(cells))


def _without_comment_sign(cells: list[str]) -> list[str]:
    """Return the cells without the comment sign that a header may start with, alone or joined to the first name."""
    first_cell = cells[0].lstrip("#%! ")
    if cells[0] and not first_cell:
        return cells[1:]
    return [first_cell, *cells[1:]]


def _without_trailing_blank(cells: list[str]) -> list[str]:
    """Return the cells without the empty one that a delimiter at the end of the line leaves."""
    if len(cells) > 1 and not cells[-1]:
        return cells[:-1]
    return cells


def _is_last_number_cut(cells: list[str]) -> bool:
    """Return whether a column's last number lacks what all others end with: so many decimals, a point, an exponent."""
    if len(cells) < _MIN_CELLS_FOR_FORMAT:
        return False
    *earlier_endings, last_ending = map(_ending_pattern, cells)
    if any(len(ending) <= len(last_ending) for ending in earlier_endings):
        return False

    has_fixed_format = len(set(map(len, earlier_endings))) == 1
    lacks_point = not last_ending
    lacks_exponent = "-" in earlier_endings[-1] and "-" not in last_ending
    return has_fixed_format or lacks_point or lacks_exponent


def _ending_pattern(cell: str) -> str:
    """Return the form of what follows a number's whole part, with 0 for digits and - for signs: ".00E-00"."""
    ending = re.sub(r"^[+-]?\d*", "", cell)
    return re.sub(r"\d", "0", ending).replace("+", "-")
