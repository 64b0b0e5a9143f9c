"""Reading a table that lies on its side, with its names down the first column."""

from collections.abc import Collection, Sequence
from itertools import islice
from pathlib import Path

from calibrant.tables.account import Account
from calibrant.tables.alignment import aligned
from calibrant.tables.cells import Row, is_comment, is_datum, matching_columns
from calibrant.tables.form import Form
from calibrant.tables.limits import require_room
from calibrant.tables.sheets import Sheet, sheets
from calibrant.tables.table import Table

# The needed names are looked for in this many rows.
_ROWS_EXAMINED = 20_000


def read_transposed(
    path: Path, names: Sequence[str], form: Form, needed: Collection[str], titles: Sequence[str]
) -> Table | None:
    """Return such a table turned upright, or None unless each of the `needed` names begins a row of values.

    `names` are all that the campaign uses. A row that begins with one of the `titles` only heads the rows below it.
    """
    for sheet in sheets(path, form):
        rows_of_values = [cells for _, cells in islice(sheet.rows(), _ROWS_EXAMINED) if _is_named_row(cells)]
        first_cells = [cells[0] for cells in rows_of_values]
        matches = [matching_columns(name, first_cells) for name in needed]
        if matches and all(matches):
            width = len(rows_of_values[matches[0][0]])
            return _upright(path, sheet, width, names, form, titles)
    return None


def _is_named_row(cells: list[str]) -> bool:
    """Say whether a row is a name, and then mostly values."""
    return 2 * sum(map(is_datum, cells[1:])) >= len(cells) - 1 > 0


def _upright(path: Path, sheet: Sheet, width: int, names: Sequence[str], form: Form, titles: Sequence[str]) -> Table:
    """Return a sheet's columns as rows. Each of its lines is a named row of that `width`, or is accounted for."""
    account = Account(path, [*sheet.facts, "names down the first column"])
    kept: list[Row] = []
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
            kept.append((line, aligned(path, (line, cells), width, sheet)))
    require_room(path, width, width * len(kept))

    header, *rows = map(list, zip(*(cells for _, cells in kept), strict=True))
    numbered = [(number, row) for number, row in enumerate(rows, start=2) if any(row)]
    account.headings = header
    account.hand_in()
    return Table(
        path,
        header,
        [row for _, row in numbered],
        [number for number, _ in numbered],
        frozenset(names),
        form,
        account=account,
        delimiter=sheet.delimiter,
        is_transposed=True,
    )
