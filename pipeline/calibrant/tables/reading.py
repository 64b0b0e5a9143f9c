"""Finding the table in a file that a person has saved, among titles, comments and rows of units.

A file offers several *sheets*: a workbook its worksheets, and a text file one way of splitting its lines for each
delimiter that it may have. Each reader here chooses the sheet that suits it best. A row is a pair of its line's number
and its cells.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError, suggest
from calibrant.tables.cells import is_comment, is_number, is_value, matching_columns
from calibrant.tables.sheets import Row, Sheet, sheets
from calibrant.tables.table import MOST_SUGGESTED_COLUMNS, Table

_ROWS_EXAMINED = 200
"""How many rows a sheet is judged by. More would allow a longer preamble, but every sheet is split that far."""
_UNITS_WITHIN_LINES = 3
"""How far below the header a row of units may stand. Further down, words among numbers are an error to report."""


class _Header(NamedTuple):
    """A row that may be a table's header."""

    sheet: Sheet
    line: int
    cells: list[str]
    match_count: int
    """How many of the wanted columns it names."""


class _BlockGuess(NamedTuple):
    """How a sheet looks as a block of numbers."""

    sheet: Sheet
    width: int
    """The commonest width of its first rows that hold a number."""
    score: int
    """Higher for a sheet that splits those rows into more numbers."""


def read_table(path: Path, columns: Sequence[str]) -> Table:
    """Read a table whose columns go by name. Its header is the line that names most of `columns`.

    The table need not have all of `columns`, but it is an `InputError` if it has none.
    """
    header = _find_header(path, columns)
    body = _rows_under(header)
    if not body:
        raise InputError(f"{path}: there are no rows under the header on line {header.line}. Add some.")
    return _make_table(path, header.cells, body, header.sheet, frozenset(columns))


def read_block(path: Path) -> Table:
    """Read a table whose columns go by position, and so all have the name "".

    If the numbers have a line of names above them, that is the table's first row.
    """
    guess = _find_block(path)
    rows = list(guess.sheet.rows())
    start = next(index for index, (_, cells) in enumerate(rows) if _starts_block(cells, guess.width))
    body = [(line, cells) for line, cells in rows[start:] if not is_comment(cells)]

    for line, cells in rows[:start]:
        names = _uncommented(cells, guess.sheet)
        if _width(names) == guess.width:
            body.insert(0, (line, names))
            break

    _, first_cells = body[0]
    column_count = max(guess.width, _width(first_cells))
    return _make_table(path, [""] * column_count, body, guess.sheet, frozenset())


def read_matrix(path: Path) -> Array:
    """Read a square table of numbers, skipping a header line, or that and a column of labels, if it has them."""
    for sheet in sheets(path):
        rows = [(line, cells) for line, cells in sheet.rows() if not is_comment(cells)]
        for header_rows, label_columns in ((0, 0), (1, 0), (1, 1)):
            matrix = _square_matrix(path, rows[header_rows:], label_columns)
            if matrix is not None:
                return matrix
    raise InputError(f"{path}: this is not a square table of numbers. Give as many rows as columns.")


def _find_header(path: Path, columns: Sequence[str]) -> _Header:
    """Return the row, of any sheet, that names most of `columns`. Raise `InputError` if none does, or two sheets do."""
    candidates = []
    for sheet in sheets(path):
        for line, cells in _possible_headers(sheet):
            match_count = sum(1 for name in columns if matching_columns(name, cells))
            candidates.append(_Header(sheet, line, cells, match_count))
    if not candidates:
        raise InputError(f"{path}: the file is empty. It needs a header line, then rows of values.")

    header = max(candidates, key=_header_rank)
    if columns and header.match_count == 0:
        hint = suggest(columns[0], header.cells[:MOST_SUGGESTED_COLUMNS])
        raise InputError(f"{path}, line {header.line}: there is no column '{columns[0]}'. {hint}")

    # A text file's sheets all have the same, empty title, so only a workbook's can tie.
    tied_titles = [candidate.sheet.title for candidate in candidates if candidate.match_count == header.match_count]
    titles = list(dict.fromkeys(tied_titles))
    if len(titles) > 1:
        raise InputError(
            f"{path}: the sheets '{titles[0]}' and '{titles[1]}' both have these columns. "
            f'Name one, like "{path.name}#{titles[0]}".'
        )
    return header


def _possible_headers(sheet: Sheet) -> list[Row]:
    """Return a sheet's first row, and those after it until one of plain numbers, without repeats or comment marks."""
    candidates: list[Row] = []
    for line, cells in islice(sheet.rows(), _ROWS_EXAMINED):
        if candidates and _is_plain_numbers(cells):
            break
        names = _uncommented(cells, sheet)
        is_repeat = any(names == earlier_names for _, earlier_names in candidates)
        if not is_repeat:
            candidates.append((line, names))
    return candidates


def _header_rank(header: _Header) -> tuple[int, bool, int]:
    """Return a key by which the likeliest header is the greatest: first of all, the one that names most columns.

    A title may mention a column's name too. So among equals, a row that is parted by something other than spaces wins,
    and then the later line. Among rows that name no column, the earlier line wins.
    """
    has_real_delimiter = header.sheet.delimiter != " " and len(header.cells) > 1
    line_rank = header.line if header.match_count else -header.line
    return header.match_count, has_real_delimiter, line_rank


def _rows_under(header: _Header) -> list[Row]:
    """Return the rows of values under a header, without comments, repeats of the header, and rows of units."""
    rows = [(line, cells) for line, cells in header.sheet.rows() if line > header.line]

    # If every row is whole and begins like a comment, then its first cell is a label, like "#1".
    column_count = len(header.cells)
    are_labelled = column_count > 1 and all(is_comment(cells) and len(cells) == column_count for _, cells in rows)
    if not are_labelled:
        rows = [(line, cells) for line, cells in rows if not is_comment(cells) and cells != header.cells]

    while len(rows) > 1:
        line, first_cells = rows[0]
        _, last_cells = rows[-1]
        is_near_header = line <= header.line + _UNITS_WITHIN_LINES
        if not (is_near_header and _is_unit_row(first_cells, last_cells)):
            break
        rows = rows[1:]
    return rows


def _is_unit_row(cells: list[str], later_cells: list[str]) -> bool:
    """Return whether a row holds units: it has no number, and some text stands above a number of a later row.

    A cell that merely starts with a digit counts as a number here, unless it is like "1/s".
    """
    for cell in cells:
        looks_numeric = is_number(cell) or cell[:1].isdigit()
        if looks_numeric and not cell.startswith("1/"):
            return False
    return any(cell != "" and is_number(below) for cell, below in zip(cells, later_cells, strict=False))


def _find_block(path: Path) -> _BlockGuess:
    """Return the sheet whose first rows hold the most numbers, or raise `InputError` if no sheet's hold any."""
    guesses = []
    for sheet in sheets(path):
        first_rows = islice(sheet.rows(), _ROWS_EXAMINED)
        numeric_rows = [cells for _, cells in first_rows if any(map(is_number, cells))]
        if not numeric_rows:
            continue

        width_counts = Counter(_width(cells) for cells in numeric_rows)
        commonest_width, _ = width_counts.most_common(1)[0]
        score = sum(_count_numbers(cells) for cells in numeric_rows)
        if sheet.delimiter == ",":
            score -= 1  # A comma may be a decimal mark, so it loses a tie with another delimiter.
        guesses.append(_BlockGuess(sheet, commonest_width, score))

    if not guesses:
        raise InputError(f"{path}: there are no numbers in it. Check the file.")
    return max(guesses, key=lambda guess: guess.score)


def _starts_block(cells: list[str], block_width: int) -> bool:
    """Return whether a row can be a block's first: no comment, at least half numbers, and at least half as wide."""
    if is_comment(cells):
        return False
    width = _width(cells)
    is_half_numbers = 2 * _count_numbers(cells) >= max(width, 1)
    return is_half_numbers and width >= block_width / 2


def _square_matrix(path: Path, rows: list[Row], label_columns: int) -> Array | None:
    """Return the numbers to the right of the first `label_columns`, or None if they are no square, or hold text."""
    size = len(rows)
    is_square = size > 0 and all(len(cells) == label_columns + size for _, cells in rows)
    if not is_square:
        return None

    header = [str(column + 1) for column in range(size)]
    unlabelled_rows = [cells[label_columns:] for _, cells in rows]
    lines = [line for line, _ in rows]
    table = Table(path, header, unlabelled_rows, lines)
    if any(table.is_text(name) for name in header):
        return None
    return np.column_stack([table.numbers(column) for column in range(size)])


def _make_table(path: Path, header: list[str], body: list[Row], sheet: Sheet, claimed: frozenset[str]) -> Table:
    """Return a `Table` of the rows in `body`, each padded or cut to the header's length.

    `claimed` holds the names of the columns that the campaign uses.
    """
    column_count = len(header)
    is_workbook = bool(sheet.title)
    if not is_workbook:  # A note beside a workbook's table shifts no value.
        _require_aligned(path, body, column_count, sheet.delimiter)

    rows = []
    for _, cells in body:
        if len(cells) == column_count:
            rows.append(cells)
        else:
            padded = cells + [""] * column_count
            rows.append(padded[:column_count])
    lines = [line for line, _ in body]
    return Table(path, header, rows, lines, claimed)


def _require_aligned(path: Path, body: list[Row], column_count: int, delimiter: str) -> None:
    """Raise `InputError` at the first row of a text file whose values may have slipped into other columns.

    That is a row with a value past the last column, or a short row parted by spaces, which cannot show an empty cell.
    """
    for line, cells in body:
        has_too_many = any(cells[column_count:])
        has_too_few = delimiter == " " and len(cells) < column_count
        if has_too_many or has_too_few:
            raise InputError(
                f"{path}, line {line}: {len(cells)} values under {column_count} column names. Give each row "
                "one value a column (NA if it is missing), and use decimal points in a comma-separated file."
            )


def _uncommented(cells: list[str], sheet: Sheet) -> list[str]:
    """Return a row without the comment mark that numpy and Dakota put before a header."""
    if not is_comment(cells):
        return cells
    first_cell = cells[0].lstrip("#% ")
    if sheet.delimiter == " " and not first_cell:
        return cells[1:]  # The mark stood apart, as in "# time y", and is no column.
    return [first_cell, *cells[1:]]


def _is_plain_numbers(cells: list[str]) -> bool:
    """Return whether a row has a number, and nothing else but missing values and marks like `****`."""
    return any(is_number(cell) for cell in cells) and all(is_value(cell) for cell in cells)


def _count_numbers(cells: list[str]) -> int:
    return sum(is_number(cell) for cell in cells)


def _width(cells: list[str]) -> int:
    """Return how many cells a row has, up to the last that is not empty."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
