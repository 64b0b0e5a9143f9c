"""Reading tables whose columns go by position: a block of numbers, or a square matrix."""

from collections import Counter
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.tables.account import Account
from calibrant.tables.alignment import aligned
from calibrant.tables.cells import Row, is_comment, is_number
from calibrant.tables.form import PLAIN, Form
from calibrant.tables.header import uncommented
from calibrant.tables.limits import require_room
from calibrant.tables.sheets import Sheet, sheets
from calibrant.tables.table import Table

_ROWS_EXAMINED = 200
"""How many rows a sheet is judged by. More would allow a longer preamble, but every sheet is split that far."""


class _BlockGuess(NamedTuple):
    """How a sheet looks as a block of numbers."""

    sheet: Sheet
    width: int
    """The commonest width of its first rows that hold a number."""
    score: int
    """Higher for a sheet that splits those rows into more numbers."""


def read_block(path: Path, form: Form = PLAIN) -> Table:
    """Read a table whose columns go by position, and so all have the name "".

    If the numbers have a line of names above them, that is the table's first row. Its account is not handed in.
    """
    guess = _find_block(path, form)
    sheet = guess.sheet
    rows = [(line, cells) for line, cells in sheet.rows() if not form.skips(line)]
    start = next((index for index, (_, cells) in enumerate(rows) if _starts_block(cells, guess.width)), None)
    if start is None:
        raise InputError(f"{path}: no line of it is mostly numbers. Check the file.")
    body = [(line, cells) for line, cells in rows[start:] if not is_comment(cells)]

    for line, cells in rows[:start]:
        names = uncommented(cells, sheet)
        if guess.width in (_width(names), len(names)):
            body.insert(0, (line, names))
            break

    account = Account(path, sheet.facts)
    kept_lines = {line for line, _ in body}
    for index, (line, _) in enumerate(rows):
        if line not in kept_lines:
            account.leave_out(line, "preamble" if index < start else "a comment")

    width = max(guess.width, _width(body[0][1]))
    require_room(path, len(body), width * len(body))
    rows_of_width = [aligned(path, row, width, sheet) for row in body]
    return Table(path, [""] * width, rows_of_width, [line for line, _ in body], form=form, account=account)


def read_matrix(path: Path) -> Array:
    """Read a square table of numbers, skipping a header line, or that and a column of labels, if it has them."""
    for sheet in sheets(path):
        rows = [(line, cells) for line, cells in sheet.rows() if not is_comment(cells)]
        for header_rows, label_columns in ((0, 0), (1, 0), (1, 1)):
            matrix = _square_matrix(path, rows[header_rows:], label_columns)
            if matrix is not None:
                return matrix
    raise InputError(f"{path}: this is not a square table of numbers. Give as many rows as columns.")


def _find_block(path: Path, form: Form) -> _BlockGuess:
    """Return the sheet whose first rows hold the most numbers, or raise `InputError` if no sheet's hold any."""
    guesses = []
    for sheet in sheets(path, form):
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


def _count_numbers(cells: list[str]) -> int:
    return sum(is_number(cell) for cell in cells)


def _width(cells: list[str]) -> int:
    """Return how many cells a row has, up to the last that is not empty."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
