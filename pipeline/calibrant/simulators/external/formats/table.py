"""Finding a table of numbers in what a solver printed, among its banners, messages and page headers."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.io.tables.alignment import filled_width
from calibrant.io.tables.cells import is_number, is_value, matching_columns, number_in
from calibrant.io.tables.dates import is_clock_time, is_date
from calibrant.io.tables.header import Header, Wanted, find_block, find_named_header, uncommented
from calibrant.io.tables.limits import making_many_rows, require_room
from calibrant.io.tables.numbers import is_grouped, is_printed_number
from calibrant.io.tables.sheets import Sheet, text_sheets
from calibrant.io.tables.table import Table
from calibrant.simulators.external.formats.printed_rows import NUMBER_START, LogReader
from calibrant.simulators.external.formats.remarks import require_no_lost_row, require_one_table
from calibrant.simulators.external.formats.variables import is_selected
from calibrant.simulators.external.positions import by_position
from calibrant.simulators.external.reader import Request
from calibrant.simulators.outputs import RunFailure

# Fixed formats leave no space before a minus sign, as in "1.-0.25". This matches the place where one belongs.
_MISSING_SPACE = re.compile(r"(?<=[\d.])(?=-\d*\.\d)")
# A comment mark that a delimiter follows is no column.
_MARK_AS_CELL = re.compile(r"^([#%!]+) *[,;\t|]", re.MULTILINE)
# This many lines above a table are kept, for what they may say of its columns.
_MOST_LINES_ABOVE = 100
# With fewer values than this, a column shows no fixed format by which its last number could be judged.
_MIN_CELLS_FOR_FORMAT = 3
# Fewer rows of numbers above a table are taken for a banner.
_FEWEST_ROWS_OF_RIVAL = 3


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
        wanted = Wanted([column for column in columns if isinstance(column, str)], in_log=True)
        min_width = max((column for column in columns if isinstance(column, int)), default=1)
        of_width = f" with {min_width} columns" if min_width > 1 else ""
        no_table = RunFailure(f"{path}: it holds no table of numbers{of_width}")

        line_count = text.count("\n")
        require_room(path, line_count, 2 * line_count)
        # Only delimiters that occur in the text are tried. The added space makes sure that the space is among them.
        spaced = _MISSING_SPACE.sub(" ", _MARK_AS_CELL.sub(r"\1 ", text)) + " "
        versions = dict.fromkeys([spaced, _without_quotes(spaced)])
        sheets = [sheet for version in versions for sheet in text_sheets(version, path, quotes=False)]
        with making_many_rows():
            header = find_named_header(path, sheets, wanted) or _header_of_numbers(path, sheets, wanted, min_width)
            if header is None:
                raise no_table
            reader = LogReader(path, header, wanted, request.form)
            table = reader.read(wanted.names)
        if not table.rows:
            raise no_table
        if not header.is_in_file:
            table = replace(table, header=[])
        elif _is_positional(table, wanted.names):
            table = replace(table, header=[], rows=[cells[:-1] for cells in table.rows])
        table.account.headings = table.header
        _require_mere_remarks(table, reader, request)

        above = list(enumerate(text.split("\n", table.lines[0])[: table.lines[0] - 1], start=1))
        return cls(table, is_closed=table.lines[-1] <= line_count, lines_above=above[-_MOST_LINES_ABOVE:])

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
            is_closed = printed.is_closed or rows[-1] + 1 < len(table.rows)
            printed = replace(printed, table=table.take(rows), is_closed=is_closed)
        return printed

    def other_columns(self, used: Collection[int]) -> dict[str, Array]:
        """Return the named columns whose indices are not `used`: as numbers where they are such, and else as text."""
        columns = {}
        for index, heading in enumerate(self.table.header):
            if index not in used:
                cells = self.table.text(index)
                numbers = [number_in(cell) for cell in cells]
                columns[heading] = np.array(cells if None in numbers else numbers)
        return columns

    def hint(self, name: str) -> str:
        """Return advice for a user who asked for a column that the table lacks."""
        return suggest(name, self.table.header) or f"Its {self.width} columns have no names: number them in `columns`."


def _header_of_numbers(path: Path, sheets: list[Sheet], wanted: Wanted, min_width: int) -> Header | None:
    """Return the header above the first row of numbers that has the commonest width, or None if there is no row.

    Raises `RunFailure` if another table stands above that, which is wide enough too and at least half as long.
    """
    block = find_block(sheets, lambda cells: len(cells) >= min_width and _is_numeric(cells), in_log=True)
    if block is None:
        return None
    rows = [cells for _, cells in block.rows]
    start = next(index for index, cells in enumerate(rows) if filled_width(cells) == block.width and _is_numeric(cells))
    counts = Counter(filled_width(cells) for cells in rows if _is_numeric(cells))
    for line, cells in block.rows[:start]:
        count = counts[filled_width(cells)] if _is_numeric(cells) and len(cells) >= max(min_width, 2) else 0
        if count >= max(_FEWEST_ROWS_OF_RIVAL, counts[block.width] / 2):
            raise RunFailure(
                f"{path}: tables begin on lines {line} and {block.rows[start][0]}, and no name tells which is meant. "
                "Choose one with `after` and `before` under `results`"
            )

    # Fortran writes stars for a number too wide to fit. Such rows belong to the table, or they would go unreported.
    while start > 0 and NUMBER_START.match(rows[start - 1][0]) and "*" in "".join(rows[start - 1]):
        start -= 1
    return block.header_above(start, block.width, wanted)


def _is_positional(table: Table, names: Sequence[str]) -> bool:
    """Say whether a table like "time,y,note" has no notes, and so just the wanted columns, of which some are named."""
    places = [table.index(name) == place for place, name in enumerate(names) if table.has(name)]
    has_one_more = 0 < len(places) < len(names) == len(table.header) - 1
    return has_one_more and all(places) and not any(table.text(len(names)))


def _require_mere_remarks(table: Table, reader: LogReader, request: Request) -> None:
    """Raise `RunFailure` if a line that was left out as a remark seems to be a row, or to head another table."""
    width = len(table.rows[0])
    indices = {}
    for name, column in (request.columns if table.header else by_position(request, width)).items():
        matches = [column - 1] if isinstance(column, int) else matching_columns(column, table.header)
        if matches and matches[0] < width:
            indices[name] = matches[0]

    coordinate_column = indices.get(request.coordinates[0]) if len(request.coordinates) == 1 else None
    if coordinate_column is not None:
        require_no_lost_row(table, reader.remarks, coordinate_column)
    if coordinate_column is not None or 0 not in indices.values():
        remarks = [(line, uncommented(cells, reader.sheet)) for line, cells in reader.remarks]
        require_one_table(table, remarks, coordinate_column or 0)


def _without_quotes(text: str) -> str:
    """Return a text without its quotes, but for those that keep the comma of a number like "1,234.5" in its cell."""

    def unquoted(match: re.Match[str]) -> str:
        content = match[0].strip('"')
        starts_line = text[match.start() - 1 : match.start()] in ("", "\n")
        is_whole_line = starts_line and text[match.end() : match.end() + 1] in ("\n", " ")
        is_one_number = "," in content and is_printed_number(content) and not is_whole_line
        return match[0] if is_one_number else content

    return re.sub(r'"[^"\n]*"|"', unquoted, text)


def _is_numeric(cells: list[str]) -> bool:
    """Return whether a row holds a number, and otherwise only dates, missing values and marks like NaN or ****."""
    others = [cell for cell in cells if not is_printed_number(cell)]
    return len(others) < len(cells) and all(is_value(cell) or is_date(cell) or is_clock_time(cell) for cell in others)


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
