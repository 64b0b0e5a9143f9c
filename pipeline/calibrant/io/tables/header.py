"""Finding where a table begins: by the names in its header, or else by the shape of its rows.

Measurements, tables of runs and solvers' logs are all searched in these two ways, on every sheet of their file.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrant.errors import InputError
from calibrant.io.tables.alignment import filled_width, words_as_cells
from calibrant.io.tables.cells import (
    Row,
    folded,
    is_comment,
    is_failed_number,
    is_number,
    is_value,
    looks_numeric,
    matching_columns,
    number_in,
)
from calibrant.io.tables.dates import is_date
from calibrant.io.tables.form import BESIDE_FILE, PLAIN, Form
from calibrant.io.tables.numbers import is_printed_number
from calibrant.io.tables.sheets import Sheet
from calibrant.io.tables.table import no_column_error
from calibrant.io.tables.units import is_unit, unit_in
from calibrant.io.tables.wide import has_wide_columns

HEADER_REACH = 3
"""How many lines above a table's first row its header may lie, to leave room for a rule or a line of units."""
LINES_TO_VALUES = 4
"""In a log, values begin within this many lines of their header. Other files get twice the room for remarks."""
MOST_PREAMBLE_ROWS = 20_000
"""A header is looked for in this many rows, except in a log."""

# The search for a better header ends this many rows below one that has values.
_ROWS_AFTER_A_HEADER = 200
# A table without names is judged by this many rows.
_ROWS_OF_BLOCK = 2000
# Steps count as even if they differ by less than this share of their mean, which allows for rounding.
_EVEN_STEPS = 0.02
# What a comment may say before it lists the columns.
_INTRODUCTION = re.compile(r"(columns?|cols|fields|variables|format) ?:\s*", re.IGNORECASE)
_AGAINST = ("vs", "vs.", "versus", "against")


@dataclass(frozen=True)
class Wanted:
    """The columns that a reader looks for, by the names that they should have in the file."""

    names: Sequence[str]
    measured: Sequence[str] = ()
    """Those of them that hold measured values. The others say where a value belongs."""
    in_log: bool = False
    """Whether the file is a solver's output, where a table may begin on any line and every row is whole."""

    def named_in(self, cells: Sequence[str]) -> set[str]:
        """Return the names that a row has as headings."""
        row_text = folded(" ".join(cells))
        candidates = [name for name in self.names if folded(name) in row_text]
        named = {name for name in candidates if matching_columns(name, cells)}
        return named | {name for name in candidates if name in self.measured and has_wide_columns(name, cells)}

    def is_title(self, cells: Sequence[str]) -> bool:
        """Say whether a row is like "y vs t", which names the columns but not in their order."""
        for index, cell in enumerate(cells):
            if cell.casefold() in _AGAINST and not matching_columns(cell, self.names):
                named_before = self.named_in(cells[:index])
                named_after = self.named_in(cells[index + 1 :])
                return bool(named_before and named_after) and named_before <= set(self.measured)
        return False


@dataclass(frozen=True)
class Header:
    """A row that may be a table's header."""

    sheet: Sheet
    line: int
    """The table's rows begin below this line."""
    cells: list[str]
    named: frozenset[str] = frozenset()
    """The wanted names among its cells."""
    first_row: Sequence[str] = ()
    """The cells of the row just below it that has values under those names, if there is one."""
    is_in_file: bool = True
    """False for the names that a file without a header is given."""
    first_line: int = 0
    """That of the table's first row, if the header was found from there."""


class Block(NamedTuple):
    """A sheet's first rows, as a table whose columns go by position."""

    sheet: Sheet
    rows: list[Row]
    width: int
    """The commonest width of its rows of values."""

    def header_above(self, start: int, width: int, wanted: Wanted) -> Header:
        """Return the topmost line of names just above the row `start`, or else a header of empty names."""
        first_line = self.rows[start][0]
        for line, cells in self.rows[max(start - HEADER_REACH, 0) : start]:
            names = uncommented(cells, self.sheet)
            if not re.search(r"\w", "".join(names)) or wanted.is_title(names):
                continue
            if wanted.in_log:
                is_note = names[0].endswith(":") and not names[-1].endswith(":")  # Like "Table: Probe".
                fits = filled_width(names) == width and not is_note and not any(map(is_number, names))
            else:
                fits = len(names) == width or (width == 1 and not is_comment(cells))
            if fits:
                return Header(self.sheet, line, names, first_line=first_line)
        return Header(self.sheet, first_line - 1, [""] * width, is_in_file=False, first_line=first_line)


def find_header(path: Path, sheets: list[Sheet], wanted: Wanted, form: Form) -> Header:
    """Return the header of a table that a person or a logger has saved. Raise `InputError` if it is unclear."""
    if form.header is not None:
        return _header_on_line(path, sheets, wanted, form.header)
    header = find_named_header(path, sheets, wanted, form)
    if header is None:
        return _header_without_names(path, sheets, wanted, form)

    for line, cells in header.sheet.rows():
        if line >= header.line:
            break
        if len(cells) == len(header.cells) > 1 and all(map(looks_numeric, cells)) and not form.skips(line):
            raise InputError(
                f"{path}, line {line}: this looks like a row of values, but stands above the header on line "
                f"{header.line}. Move the header up; or if all above it is preamble, give header = {header.line} "
                f"{BESIDE_FILE}."
            )
    return header


def find_named_header(path: Path, sheets: list[Sheet], wanted: Wanted, form: Form = PLAIN) -> Header | None:
    """Return the first header of the table that has most of the wanted names, or None if none has any."""
    candidates = [header for sheet in sheets if wanted.names for header in _candidates(sheet, wanted, form)]
    with_values = [header for header in candidates if header.first_row]
    if wanted.in_log and with_values:
        most_named = max(len(header.named) for header in with_values)
        tied = [header for header in with_values if len(header.named) == most_named]
        tied_sheets = [sheet for sheet in sheets if any(header.sheet is sheet for header in tied)]
        block = find_block(tied_sheets, lambda cells: True, in_log=True) if len(tied_sheets) > 1 else None
        sheet = block.sheet if block else tied_sheets[0]
        return min((header for header in tied if header.sheet is sheet), key=lambda header: header.line)
    if not candidates or (not with_values and (wanted.in_log or form.numbers_columns)):
        return None

    best = _best(path, candidates)
    best = next((header for header in candidates if _keeps_phrases_of(header, best)), best)
    return next((header for header in candidates if _begins_same_table(header, best, wanted)), best)


def find_block(
    sheets: list[Sheet], is_row: Callable[[list[str]], bool], form: Form = PLAIN, in_log: bool = False
) -> Block | None:
    """Return the sheet that has most numbers in rows of one shape, or None if none has a row of values."""
    best = None
    best_score = -1
    # A comma may be a decimal mark, so it loses a tie. In a log it wins, and keeps an only column's heading whole.
    for sheet in sheets if in_log else sorted(sheets, key=lambda sheet: sheet.delimiter == ","):
        rows = [row for row in islice(sheet.rows(), None if in_log else _ROWS_OF_BLOCK) if not form.skips(row[0])]
        of_values = [cells for _, cells in rows if not is_comment(cells) and is_row(cells)]
        shapes = Counter((filled_width(cells), sum(map(is_printed_number, cells))) for cells in of_values)
        score = max((count * numbers for (_, numbers), count in shapes.items()), default=-1)
        if score > best_score:
            _, width = max((count, width) for width, count in Counter(map(filled_width, of_values)).items())
            best = Block(sheet, rows, width)
            best_score = score
    return best


def uncommented(cells: list[str], sheet: Sheet) -> list[str]:
    """Return a row without the comment mark that programs put before a header, and any "Columns:" after it."""
    if not is_comment(cells) and not cells[0].startswith("!"):
        return cells
    first_cell = cells[0].lstrip("#%! ")
    names = [first_cell, *cells[1:]]
    if sheet.delimiter == " " and not first_cell:
        del names[0]  # The mark stood apart, as in "# time y", and is no column.

    introduction = _INTRODUCTION.match(names[0]) if names else None
    if introduction is None:
        return names
    first_name = names[0][introduction.end() :]
    return [first_name, *names[1:]] if first_name or sheet.delimiter != " " else names[1:]


def _candidates(sheet: Sheet, wanted: Wanted, form: Form) -> list[Header]:
    """Return a sheet's rows that name a wanted column, down to the first that names all and has values."""
    headers: list[Header] = []
    waiting: dict[int, Header] = {}  # Those that have no values yet, by their rows' indices.
    reach = LINES_TO_VALUES if wanted.in_log else 2 * LINES_TO_VALUES
    stop = math.inf if wanted.in_log else MOST_PREAMBLE_ROWS
    for index, (line, cells) in enumerate(row for row in sheet.rows() if not form.skips(row[0])):
        if index >= stop:
            break
        names = uncommented(cells, sheet)
        named = wanted.named_in(names)
        if not (named or waiting) or (named and sheet.delimiter == " " and wanted.is_title(names)):
            continue

        waiting = {start: header for start, header in waiting.items() if index - start <= reach}
        fuller = [header for header in waiting.values() if len(header.named) > len(named)]
        # A row with a number may have a label that is spelled like a column's name.
        above = waiting.values() if any(map(is_number, cells)) else fuller
        with_values = [header for header in above if _are_values_under(header, cells, wanted)]
        headers += [replace(header, first_row=cells) for header in with_values]
        if with_values:
            waiting = {start: it for start, it in waiting.items() if it not in with_values}
            if any(header.named == set(wanted.names) for header in with_values):
                stop = min(stop, index + (reach if waiting else 0))
            elif not wanted.in_log:
                stop = index + _ROWS_AFTER_A_HEADER
        elif named and (wanted.in_log or not fuller):
            headers.append(Header(sheet, line, names, frozenset(named)))
            if not wanted.in_log:  # An earlier one that still has no values was a title.
                waiting = {}
                stop = MOST_PREAMBLE_ROWS
            waiting[index] = headers[-1]
    return headers


def _are_values_under(header: Header, cells: list[str], wanted: Wanted) -> bool:
    """Say whether a row has a value under one of the names that a header was found by; or in a log, under any."""
    width = len(header.cells)
    if header.sheet.delimiter == " ":
        cells = words_as_cells(cells, width)
    if wanted.in_log:
        fits = filled_width(cells) <= filled_width(header.cells) <= len(cells) and not is_comment(cells)
        return fits and any(is_printed_number(cell) or is_failed_number(cell) for cell in cells)

    must_be_whole = is_comment(cells) or (header.sheet.delimiter == " " and not any(map(is_date, cells)))
    if must_be_whole and len(cells) != width:
        return False
    columns = [column for name in header.named for column in matching_columns(name, header.cells)]
    under_names = [cells[column] for column in columns if column < len(cells)] if columns else cells
    return any(looks_numeric(cell) or is_date(cell) for cell in under_names)


def _best(path: Path, headers: list[Header]) -> Header:
    """Return the likeliest header. Raise `InputError` if several worksheets have one with as many wanted names."""
    best = max(headers, key=_rank)
    titles = list(dict.fromkeys(header.sheet.title for header in headers if len(header.named) == len(best.named)))
    if len(titles) > 1:
        raise InputError(
            f"{path}: the sheets '{titles[0]}' and '{titles[1]}' both have these columns. "
            f'Name one, like "{path.name}#{titles[0]}".'
        )
    return best


def _rank(header: Header) -> tuple[int, bool, bool, int]:
    """Return a key by which the likeliest header is the greatest: first of all, the one that names most columns.

    A title may mention a column's name too. So among equals, a row with values below it wins; then one that is parted
    by something other than spaces; and then the later line.
    """
    has_real_delimiter = header.sheet.delimiter != " " and len(header.cells) > 1
    return len(header.named), bool(header.first_row), has_real_delimiter, header.line


def _keeps_phrases_of(header: Header, best: Header) -> bool:
    """Say whether a header is the best one's line, split only at its wide gaps, and that puts other values under it.

    A heading like "Air Temp" and a cell like "A 1" each add a word. The counts then agree, but not the columns.
    """
    are_split_at_spaces = header.sheet.delimiter == best.sheet.delimiter == " "
    if not are_split_at_spaces or _rank(header) != _rank(best) or len(header.cells) >= len(best.cells):
        return False
    return _first_values_under(header) not in ([], _first_values_under(best))


def _first_values_under(header: Header) -> list[str]:
    """Return the first row's cells under the wanted names, or nothing if it has not one for each heading."""
    cells = words_as_cells(list(header.first_row), len(header.cells))
    if len(cells) != len(header.cells):
        return []
    return [cells[column] for name in sorted(header.named) for column in matching_columns(name, header.cells)]


def _begins_same_table(header: Header, best: Header, wanted: Wanted) -> bool:
    """Say whether a header on the best one's sheet stands over its values too, and not over a preamble's summary."""
    if header.sheet is not best.sheet or header.line > best.line:
        return False
    places_values = best.named - set(wanted.measured) <= header.named
    has_measured = not wanted.measured or not header.named.isdisjoint(wanted.measured)
    is_all_words = header.cells == best.cells or not any(map(is_number, header.cells))
    return bool(header.first_row) and places_values and has_measured and is_all_words


def _header_on_line(path: Path, sheets: list[Sheet], wanted: Wanted, header_line: int) -> Header:
    """Return the line that the user has named as the header, split in the way that finds most wanted names."""
    headers = []
    for sheet in sheets:
        line, cells = next(((line, cells) for line, cells in sheet.rows() if line >= header_line), (0, []))
        if line == header_line:
            names = uncommented(cells, sheet)
            headers.append(Header(sheet, line, names, frozenset(wanted.named_in(names))))
    if not headers:
        raise InputError(f"{path}: there is nothing on line {header_line}. Correct `header`.")
    return _best(path, headers)


def _header_without_names(path: Path, sheets: list[Sheet], wanted: Wanted, form: Form) -> Header:
    """Return a header for a table in which no wanted name stands, or raise `InputError` if its columns are unclear."""

    def is_row(cells: list[str]) -> bool:
        value_count = sum(looks_numeric(cell) or (bool(cell) and is_value(cell)) for cell in cells)
        return 2 * value_count >= len(cells) or bool(form.columns and any(map(is_number, cells)))

    block = find_block(sheets, is_row, form)
    if block is None:
        first_row = next((row for sheet in sheets for row in sheet.rows()), None)
        if first_row is None:
            raise InputError(f"{path}: the file is empty. It needs a header line, then rows of values.")
        raise no_column_error(f"{path}, line {first_row[0]}", wanted.names[0], first_row[1])

    # The values begin at the first row that is followed by one as wide, by a comment, or by nothing.
    rows = [cells for _, cells in block.rows]
    starts = [index for index, cells in enumerate(rows) if not is_comment(cells) and is_row(cells)]
    below = [*rows[1:], rows[-1]]
    start = next((row for row in starts if len(below[row]) == len(rows[row]) or is_comment(below[row])), starts[0])
    line, values = block.rows[start]

    header = block.header_above(start, len(values), wanted)
    if form.wide:  # Without a line of words, the headings are numbers.
        return replace(header, first_line=0) if header.is_in_file else Header(block.sheet, line, values)
    if form.numbers_columns:
        if header.is_in_file and any(unit_in(cell) or is_unit(cell) for cell in header.cells):
            return replace(header, first_line=0)
        return Header(block.sheet, line - 1, [""] * len(values), is_in_file=False)
    if header.is_in_file:
        raise no_column_error(f"{path}, line {header.line}", wanted.names[0], header.cells)

    # One output's values need no header, alone or after a coordinate that rises.
    layout = [name for name in wanted.names if name not in wanted.measured]
    names = [*layout, *wanted.measured]
    first_column = [cells[0] for cells in rows[start:] if not is_comment(cells)][:_ROWS_AFTER_A_HEADER]
    has_one_output = len(wanted.measured) == 1 and len(values) == len(names)
    if has_one_output and (not layout or (len(layout) == 1 and _rises_evenly(first_column))):
        return replace(header, cells=names)
    listed = ", ".join(f'"{name}"' for name in names)
    raise InputError(
        f"{path}, line {line}: the values begin here, with no header that names a column like "
        f"'{wanted.names[0]}'. Add one, or list the columns in their order, like columns = [{listed}] {BESIDE_FILE}."
    )


def _rises_evenly(cells: list[str]) -> bool:
    """Say whether cells hold dates, or numbers that rise in even steps as no measurement would."""
    if all(is_date(cell.replace(",", ".")) for cell in cells):
        return True
    steps = np.diff(np.array([number_in(cell) for cell in cells], dtype=float))
    return len(steps) > 1 and bool((steps > 0).all()) and bool(np.ptp(steps) <= _EVEN_STEPS * steps.mean())
