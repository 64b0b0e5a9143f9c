"""Picking a run's outputs out of a text that a solver printed: from its table, or from lines of a name and a value."""

from pathlib import Path

import numpy as np

from calibrant.errors import InputError
from calibrant.io.tables.cells import folded, is_number, number_in
from calibrant.simulators.external.curves import rival_of_coordinate
from calibrant.simulators.external.formats.dialects import as_plain_table
from calibrant.simulators.external.formats.labelled_lines import from_labelled_lines
from calibrant.simulators.external.formats.table import PrintedTable
from calibrant.simulators.external.positions import PLOT_TITLE, by_position, require_positions_not_contradicted
from calibrant.simulators.external.reader import Extracted, Request
from calibrant.simulators.outputs import RunFailure

# Two numbers that differ by less than this share may be one, rounded to three digits.
_SAME_BUT_ROUNDED = 5e-3


def from_text(text: str, path: Path, request: Request) -> Extracted:
    """Return the wanted columns of the table in a file's text; or if it has none with them, its labelled values."""
    text, dialect = as_plain_table(text, path, request)
    try:
        printed = PrintedTable.find(text, path, request)
    except (RunFailure, InputError):
        labelled = from_labelled_lines(text, path, request)
        if labelled is None:
            raise
        return labelled

    if dialect:
        printed.table.account.facts.insert(0, dialect)
    header = printed.table.header
    names_outputs = any(printed.table.has(str(request.columns[name])) for name in request.shapes)
    is_by_position = not header and any(
        isinstance(column, int) for column in by_position(request, printed.width).values()
    )
    if is_by_position:
        return _labelled_or_by_position(text, printed, request)
    if not names_outputs or any(map(is_number, header)):
        labelled = from_labelled_lines(text, path, request)
        if labelled is not None:
            return labelled
    return _from_table(printed, request)


def _labelled_or_by_position(text: str, printed: PrintedTable, request: Request) -> Extracted:
    """Return the columns of a table without names, unless lines further down give all the scalars other values.

    Raises `RunFailure` if such lines stand above the table, since then either may be the result.
    """
    is_numbered = any(isinstance(column, int) for column in request.columns.values())
    if is_numbered or any(shape != "scalar" for shape in request.shapes.values()):
        return _from_table(printed, request)
    labelled = from_labelled_lines(text, printed.table.path, request)
    if labelled is None or not request.shapes.keys() <= labelled.values.keys():
        return _from_table(printed, request)

    last_cells = printed.table.rows[-1][-len(request.shapes) :]
    in_table = np.array([number_in(cell) for cell in last_cells], dtype=float)
    by_name = np.array([labelled.values[name][-1] for name in request.shapes])
    if np.allclose(in_table, by_name, rtol=_SAME_BUT_ROUNDED, atol=0):
        return _from_table(printed, request)
    if labelled.lines[-1] > printed.table.lines[0]:
        return labelled
    raise RunFailure(
        f"{printed.table.place(0)}: these numbers have no names, and differ from those that are given by name above. "
        "To take these, give their columns' numbers in `columns`; to take those, give a `pattern`"
    )


def _from_table(printed: PrintedTable, request: Request) -> Extracted:
    """Return the wanted columns of a table."""
    printed = printed.selected(request.reader.select or {})
    table = printed.table
    columns = request.columns
    if table.header:
        _require_true_header(printed, request)
    else:
        columns = by_position(request, printed.width)
        if columns != request.columns:
            require_positions_not_contradicted(table.path, printed.lines_above, list(columns), request)

    def hint(name: str) -> str:
        return printed.hint(str(columns.get(name, name)))

    extracted = Extracted({}, hint, table.account, lines=table.lines)
    used = set()
    for name, column in columns.items():
        index = printed.index(column)
        if index is None:
            continue
        used.add(index)
        extracted.headings[name] = table.header[index] if table.header else f"column {index + 1}"
        if name == request.dated and table.holds_datetimes(index):
            extracted.values[name] = table.datetimes(index)
            continue
        if name == request.dated and not is_number(table.rows[0][index]) and table.rows[0][index]:
            raise RunFailure(
                f"{table.place(0)}: '{table.rows[0][index]}' in column {column!r} is no number, nor a date of a known "
                'form. Give its `date_format` under `results`, like "%m/%d". One without a year takes that of `origin`'
            )

        # A scalar may stand on only some rows. But a row that stops before its last cell may be the one `row` means.
        may_be_cut = index == printed.width - 1 and request.reader.row is not None
        skip_blanks = request.shapes.get(name) == "scalar" and not may_be_cut
        extracted.values[name] = printed.numbers(index, column, skip_blanks)
        extracted.units[name] = table.unit(column if isinstance(column, str) else index)
        extracted.possible_units[name] = table.possible_units(index)

    extracted.unused = lambda: printed.other_columns(used)
    return extracted


def _require_true_header(printed: PrintedTable, request: Request) -> None:
    """Raise `RunFailure` if the heading that a coordinate has matched may well be something else.

    That is so in a title like "y vs t", and for "T" beside "time".
    """
    table = printed.table
    outputs = [printed.index(request.columns[name]) for name in request.shapes]
    for name in request.coordinates:
        index = printed.index(request.columns[name])
        if index is None or name in request.reader.columns:
            continue

        is_after_title_word = index >= 2 and PLOT_TITLE.fullmatch(folded(table.header[index - 1]).rstrip("."))
        if is_after_title_word and index - 2 in outputs and index - 1 not in outputs:
            raise RunFailure(
                f"{table.place(0)}: '{' '.join(table.header)}' above it seems to be a title, and not the columns' "
                "names. Give their numbers in `columns`"
            )
        others = [heading for column, heading in enumerate(table.header) if column not in outputs]
        rival = rival_of_coordinate(name, table.header[index], others)
        if rival is not None:
            raise RunFailure(
                f"{table.place(0)}: '{name}' could be the column '{table.header[index]}' or '{rival}'. Say which, like "
                f'columns = {{ {name} = "{rival}" }} under `results`'
            )
