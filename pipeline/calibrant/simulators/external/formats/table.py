"""Finding a table of numbers in what a solver printed, among its banners, messages and page headers.

The text is split at each delimiter in turn, and the split that gives the best table is used. A `Row` is a pair of a
line's number and its cells.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.simulators.external.formats.printed_rows import (
    NUMBER_START,
    PrintedRows,
    is_printed_number,
    without_comment_sign,
)
from calibrant.simulators.external.formats.remarks import require_no_lost_row, require_one_table
from calibrant.simulators.external.formats.variables import is_selected
from calibrant.simulators.external.positions import HEADER_REACH, by_position
from calibrant.simulators.external.reader import Request
from calibrant.simulators.outputs import RunFailure
from calibrant.tables.account import Account
from calibrant.tables.alignment import with_dates_whole
from calibrant.tables.cells import Row, is_breakdown, is_comment, is_number, is_value, matching_columns, parse_number
from calibrant.tables.dates import is_clock_time, is_date
from calibrant.tables.form import Form
from calibrant.tables.limits import making_many_rows, require_room
from calibrant.tables.numbers import is_grouped
from calibrant.tables.sheets import Sheet, text_sheets
from calibrant.tables.table import Table

# Fixed formats leave no space before a minus sign, as in "1.-0.25". This matches the place where one belongs.
_MISSING_SPACE = re.compile(r"(?<=[\d.])(?=-\d*\.\d)")

# Only this many lines of text are tried as the header, which bounds the time that a long log takes.
_MAX_HEADER_CANDIDATES = 5000
# Values are searched for in this many lines below one that holds a wanted name, to leave room for a rule or a line of
# units. Further off, a remark would more often pass for a header.
_LINES_BELOW_HEADER = 4
# This many lines above a table are kept, for what they may say of its columns.
_MOST_LINES_ABOVE = 100
# With fewer values than this, a column shows no fixed format by which its last number could be judged.
_MIN_CELLS_FOR_FORMAT = 3


@dataclass(frozen=True)
class PrintedTable:
    """The table of numbers in a solver's output."""

    table: Table
    """Its cells. Without a line of names, its header is empty."""
    is_closed: bool
    """Whether anything, if only a line end, follows its last value."""
    lines_above: list[tuple[int, str]]
    """The number and the text of the lines above its first row."""

    @classmethod
    def find(cls, text: str, path: Path, request: Request) -> "PrintedTable":
        """Find the table in the text of the file `path`, or raise `RunFailure`.

        The wanted columns' names and numbers guide the search, but the table need not have all the names.
        """
        columns = request.columns.values()
        names = [column for column in columns if isinstance(column, str)]
        min_width = max((column for column in columns if isinstance(column, int)), default=1)

        line_count = text.count("\n")
        require_room(path, line_count, 2 * line_count)
        with making_many_rows():
            splits = _splits(text, path, names, has_dates=request.dated is not None)
            candidates = ((_locate_table(rows, names, min_width), sheet) for rows, sheet in splits)
            best, sheet = max(candidates, key=lambda pair: (pair[0].matched_names, pair[0].numeric_cells))

        header_place = f"header on line {best.header_line}" if best.header else "no header"
        account = Account(path, [*sheet.facts, header_place], headings=best.header)
        body = PrintedRows(path, best.header, best.width, names, account)
        body.read(best.rows)
        if not body.rows:
            of_width = f" with {min_width} columns" if min_width > 1 else ""
            raise RunFailure(f"{path}: it holds no table of numbers{of_width}")
        _require_mere_remarks(path, best.header, body, request)

        lines = [line for line, _ in body.rows]
        above = list(enumerate(text.split("\n", lines[0])[: lines[0] - 1], start=1))
        for line, content in above[: best.rows[0][0] - 1]:
            if content.strip() and line != best.header_line:
                account.leave_out(line, "preamble")

        form = Form(decimal=request.reader.decimal, date_format=request.reader.date_format)
        cells = [cells for _, cells in body.rows]
        table = Table(path, best.header, cells, lines, frozenset(names), form, body.units, account)
        return cls(table, is_closed=lines[-1] <= line_count, lines_above=above[-_MOST_LINES_ABOVE:])

    @property
    def width(self) -> int:
        return len(self.table.rows[0])

    def index(self, column: str | int) -> int | None:
        """Return the index of the column with this name or number from 1, or None if there is no such name."""
        if isinstance(column, str):
            return self.table.index(column) if self.table.has(column) else None
        if column > self.width:
            raise RunFailure(f"{self.table.place(0)}: it has {self.width} columns, so there is no column {column}")
        return column - 1

    def numbers(self, index: int, label: str | int, skip_blanks: bool = False) -> Array:
        """Return the values of a column, which messages call by its `label`.

        A cell that holds no finite number, or only the start of one, raises `RunFailure`. With `skip_blanks`, empty
        cells are left out.
        """
        table = self.table
        rows = [row for row, cells in enumerate(table.rows) if cells[index] or not skip_blanks]
        if not rows:
            rows = [0]  # A column of nothing but blanks is reported at its first cell.
        cells = [table.rows[row][index] for row in rows]

        for row, cell in zip(rows, cells, strict=True):
            if not is_number(cell) and not is_grouped(cell):
                problem = "overflowed its field" if "*" in cell else "is not a finite number"
                raise RunFailure(f"{table.place(row)}: '{cell}' in column {label!r} {problem}")

        is_last_column = index == self.width - 1
        if is_last_column and not self.is_closed and not table.rows[-1][index]:
            raise RunFailure(f"{table.place(-1)}: the file ends before this row's last value; it may be cut short")
        if is_last_column and not self.is_closed and _is_last_number_cut(cells):
            raise RunFailure(f"{table.place(-1)}: the file ends in the middle of the number '{cells[-1]}'")
        return np.asarray(table.numbers(index)[rows])

    def selected(self, select: Mapping[str, str | float]) -> "PrintedTable":
        """Return the table of the rows that have the selected value in each of some columns."""
        printed = self
        for name, value in select.items():
            table = printed.table
            index = printed.index(int(name) if name.isdigit() and int(name) else name)
            if index is None:
                raise RunFailure(f"{table.path}: there is no '{name}' in it to select by. {printed.hint(name)}")
            labels = np.array(table.text(index)) if isinstance(value, str) else printed.numbers(index, name)
            try:
                rows = np.flatnonzero(is_selected(labels, name, value)).tolist()
            except RunFailure as failure:
                raise RunFailure(f"{table.path}: {failure}") from None

            for line in sorted(set(table.lines) - {table.lines[row] for row in rows}):
                table.account.leave_out(line, "not selected")
            chosen = replace(table, rows=[table.rows[row] for row in rows], lines=[table.lines[row] for row in rows])
            printed = replace(printed, table=chosen, is_closed=printed.is_closed or rows[-1] + 1 < len(table.rows))
        return printed

    def other_columns(self, used: Collection[int]) -> dict[str, Array]:
        """Return the named columns whose indices are not `used`: as numbers where they are such, and else as text."""
        columns = {}
        for index, heading in enumerate(self.table.header):
            if index not in used:
                cells = self.table.text(index)
                numbers = [parse_number(cell.replace(",", ".")) for cell in cells]
                columns[heading] = np.array(cells if None in numbers else numbers)
        return columns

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
    header_line: int
    width: int
    rows: list[Row]
    """The rows from the table's start to the text's end, with any remarks among them."""


class _NamedHeader(NamedTuple):
    """A line that holds some of the wanted names, and its position among the rows."""

    position: int
    cells: list[str]
    matched_names: int


def _require_mere_remarks(path: Path, header: list[str], body: PrintedRows, request: Request) -> None:
    """Raise `RunFailure` if a line that was left out as a remark seems to be a row, or to head another table."""
    width = len(body.rows[0][1])
    indices = {}
    for name, column in (request.columns if header else by_position(request, width)).items():
        matches = [column - 1] if isinstance(column, int) else matching_columns(column, header)
        if matches and matches[0] < width:
            indices[name] = matches[0]

    coordinate_column = indices.get(request.coordinates[0]) if len(request.coordinates) == 1 else None
    if coordinate_column is not None:
        require_no_lost_row(path, body.rows, body.remarks, coordinate_column)
        require_one_table(path, body.rows, body.remarks, coordinate_column)
    elif 0 not in indices.values():
        require_one_table(path, body.rows, body.remarks, count_column=0)


def _splits(text: str, path: Path, names: list[str], has_dates: bool) -> Iterator[tuple[list[Row], Sheet]]:
    """Yield the text's rows under each way of splitting it. Quotes are first respected, and then ignored."""
    # Only delimiters that occur in the text are tried. The added space makes sure that the space is among them.
    spaced = _MISSING_SPACE.sub(" ", text) + " "
    for version in dict.fromkeys([spaced, _without_quotes(spaced)]):
        for sheet in text_sheets(version, path, quotes=False):
            rows = _without_trailing_blanks(list(sheet.rows()), names)
            if has_dates and sheet.delimiter == " ":
                yield [(line, with_dates_whole(cells)) for line, cells in rows], sheet
            yield rows, sheet


def _without_quotes(text: str) -> str:
    """Return a text without its quotes, but for those that keep the comma of a number like "1,234.5" in its cell."""

    def unquoted(match: re.Match[str]) -> str:
        content = match[0].strip('"')
        starts_line = text[match.start() - 1 : match.start()] in ("", "\n")
        is_whole_line = starts_line and text[match.end() : match.end() + 1] in ("\n", " ")
        is_one_number = "," in content and is_printed_number(content) and not is_whole_line
        return match[0] if is_one_number else content

    return re.sub(r'"[^"\n]*"|"', unquoted, text)


def _locate_table(rows: list[Row], names: list[str], min_width: int) -> _Candidate:
    """Return the table below the header with the most of the wanted `names`, or else the one of the commonest width."""
    numeric_rows = [index for index, (_, cells) in enumerate(rows) if len(cells) >= min_width and _is_numeric(cells)]
    text_rows = sorted(set(range(len(rows))) - set(numeric_rows))
    widths = [len(rows[index][1]) for index in numeric_rows]
    numeric_cells = sum(widths)

    named = _find_named_header(rows, text_rows[:_MAX_HEADER_CANDIDATES], names)
    if named is not None:
        rows_below = rows[named.position + 1 :]
        return _Candidate(
            named.matched_names, numeric_cells, named.cells, rows[named.position][0], len(named.cells), rows_below
        )
    if not numeric_rows:
        return _Candidate(matched_names=0, numeric_cells=0, header=[], header_line=0, width=0, rows=[])

    row_counts = Counter(widths)
    width = max(row_counts, key=lambda width: (row_counts[width], width))
    start = numeric_rows[widths.index(width)]
    # Overflowed rows just above belong to the table. Left out, they would go unreported.
    while start > 0 and _is_overflowed(rows[start - 1][1]):
        start -= 1
    header_line, header = _header_above(rows, start, width)
    return _Candidate(0, numeric_cells, header, header_line, width, rows[start:])


def _find_named_header(rows: list[Row], positions: list[int], names: list[str]) -> _NamedHeader | None:
    """Return the first of the rows at `positions` that holds the most of the names and has values just below it."""
    best = None
    most_matched = 0
    for position in positions:
        cells = without_comment_sign(rows[position][1])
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
        if any(is_printed_number(cell) or is_breakdown(cell) for cell in cells):
            return True
    return False


def _header_above(rows: list[Row], start: int, width: int) -> Row:
    """Return the topmost of the few lines above row `start` that has `width` cells and no number; or else no names."""
    for line, cells in rows[max(start - HEADER_REACH, 0) : start]:
        if _is_rule(cells):
            continue
        names = without_comment_sign(cells)
        is_note = bool(names) and names[0].endswith(":") and not names[-1].endswith(":")  # Like "Table: Probe".
        if len(names) == width and not any(map(is_number, names)) and not is_note:
            return line, names
    return 0, []


def _is_numeric(cells: list[str]) -> bool:
    """Return whether a row holds a number, and otherwise only dates, missing values and marks like NaN or ****."""
    if not any(map(is_printed_number, cells)):
        return False
    return all(is_value(cell) or is_printed_number(cell) or is_date(cell) or is_clock_time(cell) for cell in cells)


def _is_overflowed(cells: list[str]) -> bool:
    """Return whether a row starts like a number and holds stars, which Fortran writes for a number too wide to fit."""
    return bool(NUMBER_START.match(cells[0])) and "*" in "".join(cells)


def _is_rule(cells: list[str]) -> bool:
    """Return whether a row is only a line of dashes or the like."""
    return not re.search(r"\w", "".join(cells))


def _without_trailing_blanks(rows: list[Row], names: list[str]) -> list[Row]:
    """Return the rows without the empty cell that a delimiter at the end of a line leaves.

    It stays as an empty last cell if a header names that column. Such a header is as wide, and has all of the `names`;
    or it has some, and another line fills that column too.
    """
    open_widths = {len(cells) for _, cells in rows if not cells[-1]}
    full_rows = [cells for _, cells in rows if cells[-1] and len(cells) in open_widths]
    full_row_counts = Counter(map(len, full_rows))
    for cells in full_rows[:_MAX_HEADER_CANDIDATES]:
        are_present = [bool(matching_columns(name, without_comment_sign(cells))) for name in names]
        if any(are_present) and (all(are_present) or full_row_counts[len(cells)] > 1):
            open_widths.discard(len(cells))
    return [(line, cells[:-1] if not cells[-1] and len(cells) in open_widths else cells) for line, cells in rows]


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
