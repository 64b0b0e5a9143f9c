"""Finding the table in a file that a person has saved."""

from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError, suggest
from calibrant.tables.cells import is_comment, is_number, is_value, matches
from calibrant.tables.sheets import Row, Sheet, sheets
from calibrant.tables.table import Table

_HEADER_WITHIN = 200


def read_table(path: Path, columns: Sequence[str]) -> Table:
    """Its header is the line that names most of `columns`."""
    candidates = [
        (sum(bool(matches(name, cells)) for name in columns), line, cells, sheet)
        for sheet in sheets(path)
        for line, cells in _header_candidates(sheet)
    ]
    if not candidates:
        raise InputError(f"{path}: the file is empty. It needs a header line, then rows of values.")
    # A title may mention a column's name, so prefer real delimiters, and among equals the later line.
    found, start, header, sheet = max(
        candidates, key=lambda c: (c[0], _is_parted(c[3], c[2]), c[1]) if c[0] else (0, _is_parted(c[3], c[2]), -c[1])
    )
    if not found and columns:
        raise InputError(f"{path}, line {start}: there is no column '{columns[0]}'. {suggest(columns[0], header[:40])}")
    if len(titles := list(dict.fromkeys(c[3].title for c in candidates if c[0] == found))) > 1:
        raise InputError(
            f"{path}: the sheets '{titles[0]}' and '{titles[1]}' both have these columns. "
            f'Name one, like "{path.name}#{titles[0]}".'
        )
    body = [(line, cells) for line, cells in sheet.rows() if line > start]
    if not all(is_comment(cells) and len(cells) == len(header) > 1 for _, cells in body):  # Else labels, like #1.
        body = [(line, cells) for line, cells in body if not is_comment(cells) and cells != header]
    while len(body) > 1 and _is_unit_row(body[0][1], body[-1][1]) and body[0][0] <= start + 3:
        body = body[1:]
    if not body:
        raise InputError(f"{path}: there are no rows under the header on line {start}. Add some.")
    return _table(path, header, body, sheet, frozenset(columns))


def read_block(path: Path) -> Table:
    """A table whose columns go by position. Its header is empty, and any line of names is its first row."""
    best: tuple[int, Sheet, int] | None = None
    for sheet in sheets(path):
        head = [cells for _, cells in islice(sheet.rows(), _HEADER_WITHIN) if any(map(is_number, cells))]
        for width, _ in Counter(_width(cells) for cells in head).most_common(1):
            numbers = sum(sum(map(is_number, cells)) for cells in head)
            score = numbers if sheet.delimiter != "," else numbers - 1
            best = max(best or (-1, sheet, 0), (score, sheet, width), key=lambda one: one[0])
    if best is None:
        raise InputError(f"{path}: there are no numbers in it. Check the file.")
    _, sheet, width = best
    rows = list(sheet.rows())
    first = next(i for i, (_, cells) in enumerate(rows) if _is_data(cells) and _width(cells) >= width / 2)
    body = [row for row in rows[first:] if not is_comment(row[1])]
    names = [(line, _uncommented(cells, sheet)) for line, cells in rows[:first]]
    body = [row for row in names if _width(row[1]) == width][:1] + body
    return _table(path, [""] * max(width, _width(body[0][1])), body, sheet, frozenset())


def read_matrix(path: Path) -> Array:
    """Read a square table of numbers, skipping a header line and a column of labels if it has them."""
    for sheet in sheets(path):
        body = [row for row in sheet.rows() if not is_comment(row[1])]
        for rows, skip in ((body, 0), (body[1:], 0), (body[1:], 1)):
            if rows and all(len(cells) - skip == len(rows) for _, cells in rows):
                header = [str(column + 1) for column in range(len(rows))]
                table = Table(path, header, [cells[skip:] for _, cells in rows], [line for line, _ in rows])
                if not any(table.is_text(name) for name in header):
                    return np.column_stack([table.numbers(index) for index in range(len(header))])
    raise InputError(f"{path}: this is not a square table of numbers. Give as many rows as columns.")


def _table(path: Path, header: list[str], body: list[Row], sheet: Sheet, claimed: frozenset[str]) -> Table:
    for line, cells in body:
        if any(cells[len(header) :]) or (sheet.delimiter == " " and len(cells) < len(header)):
            if sheet.title:  # A note beside a workbook's table shifts no value.
                continue
            raise InputError(
                f"{path}, line {line}: {len(cells)} values under {len(header)} column names. Give each row "
                "one value a column (NA if it is missing), and use decimal points in a comma-separated file."
            )
    rows = [cells if len(cells) == len(header) else (cells + [""] * len(header))[: len(header)] for _, cells in body]
    return Table(path, header, rows, [line for line, _ in body], claimed)


def _header_candidates(sheet: Sheet) -> list[Row]:
    """Rows up to the first of plain numbers."""
    candidates: list[Row] = []
    for line, cells in islice(sheet.rows(), _HEADER_WITHIN):
        if candidates and any(map(is_number, cells)) and all(map(is_value, cells)):
            break
        cells = _uncommented(cells, sheet)
        if all(cells != seen for _, seen in candidates):
            candidates.append((line, cells))
    return candidates


def _uncommented(cells: list[str], sheet: Sheet) -> list[str]:
    """Without the comment mark that numpy and Dakota put before a header."""
    if not is_comment(cells):
        return cells
    first = cells[0].lstrip("#% ")
    return cells[1:] if sheet.delimiter == " " and not first else [first, *cells[1:]]


def _is_parted(sheet: Sheet, cells: list[str]) -> bool:
    return sheet.delimiter != " " and len(cells) > 1


def _is_data(cells: list[str]) -> bool:
    return not is_comment(cells) and 2 * sum(map(is_number, cells)) >= max(_width(cells), 1)


def _width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _is_unit_row(first: list[str], later: list[str]) -> bool:
    """A row with no number in it, whose words stand above numbers."""
    if any(is_number(cell) or cell[:1].isdigit() for cell in first if not cell.startswith("1/")):
        return False
    return any(a and is_number(b) for a, b in zip(first, later, strict=False))
