"""Reading tables that have no names along their top: a block of numbers, a square matrix, or a transposed table."""

from collections.abc import Collection, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.io.tables.account import Account
from calibrant.io.tables.alignment import aligned, filled_width
from calibrant.io.tables.cells import Row, is_comment, is_number, looks_numeric, matching_columns
from calibrant.io.tables.form import PLAIN, Form
from calibrant.io.tables.header import MOST_PREAMBLE_ROWS, find_block, uncommented
from calibrant.io.tables.limits import require_room
from calibrant.io.tables.sheets import sheets
from calibrant.io.tables.table import Table


def read_block(path: Path, form: Form = PLAIN) -> Table:
    """Read a table whose columns go by position, and so all have the name "".

    If the numbers have a line of names above them, that is the table's first row. Its account is not registered.
    """
    block = find_block(sheets(path, form), lambda cells: any(map(is_number, cells)), form)
    if block is None:
        raise InputError(f"{path}: there are no numbers in it. Check the file.")
    sheet = block.sheet
    account = Account(path, sheet.facts)

    body: list[Row] = []
    has_values = False
    for line, cells in sheet.rows():
        names = uncommented(cells, sheet)
        if form.skips(line):
            account.leave_out(line, "named in `skip_lines`")
        elif not is_comment(cells) and (has_values or _starts_block(cells, block.width)):
            body.append((line, cells))
            has_values = True
        elif not body and block.width in (filled_width(names), len(names)):
            body.append((line, names))
        else:
            account.leave_out(line, "a comment" if has_values else "preamble")
    if not has_values:
        raise InputError(f"{path}: no line of it is mostly numbers. Check the file.")

    width = max(block.width, filled_width(body[0][1]))
    require_room(path, len(body), width * len(body))
    rows = [aligned(path, row, width, sheet) for row in body]
    return Table(path, [""] * width, rows, [line for line, _ in body], form=form, account=account)


def _starts_block(cells: list[str], block_width: int) -> bool:
    """Say whether a row can be a block's first: it is at least half numbers, and at least half as wide."""
    width = filled_width(cells)
    return 2 * sum(map(is_number, cells)) >= width >= block_width / 2


def read_matrix(path: Path) -> Array:
    """Read a square table of numbers, skipping a header line, or that and a column of labels, if it has them."""
    for sheet in sheets(path):
        all_rows = [(line, cells) for line, cells in sheet.rows() if not is_comment(cells)]
        for header_rows, label_columns in ((0, 0), (1, 0), (1, 1)):
            rows = [cells[label_columns:] for _, cells in all_rows[header_rows:]]
            header = [str(column + 1) for column in range(len(rows))]
            table = Table(path, header, rows, [line for line, _ in all_rows[header_rows:]])
            is_square = set(map(len, rows)) == {len(rows)}
            if is_square and not any(map(table.is_text, header)):
                return np.column_stack([table.numbers(column) for column in range(len(rows))])
    raise InputError(f"{path}: this is not a square table of numbers. Give as many rows as columns.")


def read_transposed(
    path: Path, names: Sequence[str], form: Form, needed: Collection[str], titles: Sequence[str]
) -> Table | None:
    """Return a table with its names down the first column, or None unless each `needed` name begins a row of values.

    `names` are all that the campaign uses. A row that begins with one of the `titles` only heads the rows below it.
    """
    for sheet in sheets(path, form):
        top = [cells for _, cells in islice(sheet.rows(), MOST_PREAMBLE_ROWS)]
        of_values = [cells for cells in top if 2 * sum(map(looks_numeric, cells[1:])) >= len(cells) - 1 > 0]
        matches = [matching_columns(name, [cells[0] for cells in of_values]) for name in needed]
        if matches and all(matches):
            width = len(of_values[matches[0][0]])
            break
    else:
        return None

    account = Account(path, [*sheet.facts, "names down the first column"])
    kept: list[list[str]] = []
    for line, cells in sheet.rows():
        is_wanted = any(matching_columns(name, cells[:1]) for name in names)
        if form.skips(line):
            account.leave_out(line, "named in `skip_lines`")
        elif is_comment(cells):
            account.leave_out(line, "a comment")
        elif any(matching_columns(title, cells[:1]) for title in titles):
            account.leave_out(line, "a heading")
        elif not kept and not is_wanted and len(cells) != width:
            account.leave_out(line, "preamble")
        else:
            kept.append(aligned(path, (line, cells), width, sheet))
    require_room(path, width, width * len(kept))

    header, *rows = map(list, zip(*kept, strict=True))
    account.headings = header
    account.register()
    numbers = list(range(2, width + 1))
    table = Table(path, header, rows, numbers, frozenset(names), form, {}, account, sheet.delimiter, is_transposed=True)
    return table.take([row for row, cells in enumerate(rows) if any(cells)])
