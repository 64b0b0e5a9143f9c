"""Finding a table's header among its titles and the lines of its preamble, or finding that it has none."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from calibrant.errors import InputError, suggest
from calibrant.tables.alignment import words_as_cells
from calibrant.tables.cells import folded, is_comment, is_datum, is_number, is_value, matching_columns, parse_number
from calibrant.tables.dates import is_date
from calibrant.tables.form import BESIDE_FILE, Form
from calibrant.tables.sheets import Sheet
from calibrant.tables.table import MOST_SUGGESTED_COLUMNS
from calibrant.tables.wide import has_wide_columns

# The header is looked for in this many rows, and no further than the second number below a likely one.
_ROWS_EXAMINED = 20_000
_ROWS_AFTER_A_HEADER = 200
# Values must begin within this many rows of a header, which leaves room for units, rules and remarks.
_ROWS_TO_FIRST_VALUE = 8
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
    has_values: bool = False
    """Whether values stand just below it, under those names."""
    is_in_file: bool = True
    """False for the names that a file without a header is given."""
    first_row: Sequence[str] = ()
    """The cells of the row that holds those values."""


def find_header(path: Path, sheets: list[Sheet], wanted: Wanted, form: Form) -> Header:
    """Return the header of a file's table. Raise `InputError` if it has none that names a wanted column."""
    if form.header is not None:
        return _header_on_line(path, sheets, wanted, form.header)

    candidates = [header for sheet in sheets for header in _candidates(sheet, wanted, form)]
    is_numbered = any(isinstance(column, int) for column in form.columns.values())
    if not candidates or (is_numbered and not any(header.has_values for header in candidates)):
        return _header_without_names(path, sheets, wanted, form)

    best = max(candidates, key=_rank)
    best = next((header for header in candidates if _keeps_phrases_of(header, best)), best)
    _require_one_worksheet(path, [header for header in candidates if len(header.named) == len(best.named)])
    first = next((header for header in candidates if _begins_same_table(header, best, wanted)), best)
    _require_no_rows_above(path, first, form)
    return first


def uncommented(cells: list[str], sheet: Sheet) -> list[str]:
    """Return a row without the comment mark that numpy and Dakota put before a header, and any "Columns:" after it."""
    if not is_comment(cells):
        return cells
    first_cell = cells[0].lstrip("#% ")
    names = [first_cell, *cells[1:]]
    if sheet.delimiter == " " and not first_cell:
        del names[0]  # The mark stood apart, as in "# time y", and is no column.

    introduction = _INTRODUCTION.match(names[0]) if names else None
    if introduction is None:
        return names
    first_name = names[0][introduction.end() :]
    return [first_name, *names[1:]] if first_name or sheet.delimiter != " " else names[1:]


def _candidates(sheet: Sheet, wanted: Wanted, form: Form) -> list[Header]:
    """Return the rows near a sheet's top that name a wanted column."""
    headers: list[Header] = []
    rows_since = 0
    for line, cells in islice(sheet.rows(), _ROWS_EXAMINED):
        if form.skips(line):
            continue
        rows_since += 1
        last = headers[-1] if headers else None
        if (
            last
            and last.has_values
            and (len(last.named) == len(set(wanted.names)) or rows_since > _ROWS_AFTER_A_HEADER)
        ):
            break

        names = uncommented(cells, sheet)
        named = wanted.named_in(names)
        if named and sheet.delimiter == " " and wanted.is_title(names):
            continue
        awaits_values = last is not None and not last.has_values and rows_since <= _ROWS_TO_FIRST_VALUE
        if last and awaits_values and len(named) < len(last.named):
            if _are_values_under(last, cells):
                headers[-1] = replace(last, has_values=True, first_row=cells)
        elif last and awaits_values and any(map(is_number, cells)) and _are_values_under(last, cells):
            # A label is spelled like a column's name.
            headers[-1] = replace(last, has_values=True, first_row=cells)
        elif named:
            headers.append(Header(sheet, line, names, frozenset(named)))
            rows_since = 0
    return headers


def _are_values_under(header: Header, cells: list[str]) -> bool:
    """Say whether a row has a value under one of the names that a header was found by."""
    if is_comment(cells) and len(cells) != len(header.cells):
        return False
    if header.sheet.delimiter == " ":
        cells = words_as_cells(cells, len(header.cells))
        if len(cells) != len(header.cells) and not any(map(is_date, cells)):
            return False
    columns = [column for name in header.named for column in matching_columns(name, header.cells)]
    under_names = [cells[column] for column in columns if column < len(cells)] if columns else cells
    return any(is_datum(cell) or is_date(cell) for cell in under_names)


def _rank(header: Header) -> tuple[int, bool, bool, int]:
    """Return a key by which the likeliest header is the greatest: first of all, the one that names most columns.

    A title may mention a column's name too. So among equals, a row with values below it wins; then one that is parted
    by something other than spaces; and then the later line.
    """
    has_real_delimiter = header.sheet.delimiter != " " and len(header.cells) > 1
    return len(header.named), header.has_values, has_real_delimiter, header.line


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
    """Say whether a header on the best one's sheet stands over measurements too, and not over a preamble's summary."""
    if header.sheet is not best.sheet or header.line > best.line:
        return False
    places_values = best.named - set(wanted.measured) <= header.named
    has_measured = not wanted.measured or not header.named.isdisjoint(wanted.measured)
    is_all_words = header.cells == best.cells or not any(map(is_number, header.cells))
    return header.has_values and places_values and has_measured and is_all_words


def _require_one_worksheet(path: Path, tied: list[Header]) -> None:
    """Raise `InputError` if headers that are equally good lie on several worksheets."""
    titles = list(dict.fromkeys(header.sheet.title for header in tied))
    if len(titles) > 1:
        raise InputError(
            f"{path}: the sheets '{titles[0]}' and '{titles[1]}' both have these columns. "
            f'Name one, like "{path.name}#{titles[0]}".'
        )


def _require_no_rows_above(path: Path, header: Header, form: Form) -> None:
    """Raise `InputError` if a line above the header would pass for a row of its table."""
    for line, cells in header.sheet.rows():
        if line >= header.line:
            return
        is_row = len(cells) == len(header.cells) > 1 and all(map(is_datum, cells))
        if is_row and not form.skips(line):
            raise InputError(
                f"{path}, line {line}: this looks like a row of values, but stands above the header on line "
                f"{header.line}. Move the header up; or if all above it is preamble, give header = {header.line} "
                f"{BESIDE_FILE}."
            )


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

    best = max(headers, key=_rank)
    _require_one_worksheet(path, [header for header in headers if len(header.named) == len(best.named)])
    return best


def _header_without_names(path: Path, sheets: list[Sheet], wanted: Wanted, form: Form) -> Header:
    """Return a header for a table in which no wanted name stands, or raise `InputError` if its columns are unclear."""
    starts = [start for start in (_first_values(sheet, wanted, form) for sheet in sheets) if start is not None]
    if not starts:
        first_row = next((row for sheet in sheets for row in sheet.rows()), None)
        if first_row is None:
            raise InputError(f"{path}: the file is empty. It needs a header line, then rows of values.")
        raise _no_column_error(path, first_row[0], first_row[1], wanted)

    # A comma may be a decimal mark, so it loses a tie with another delimiter.
    start = max(starts, key=lambda start: (sum(map(is_number, start.values)), start.sheet.delimiter != ","))
    width = len(start.values)
    if form.wide and start.names_above:
        return Header(start.sheet, start.line_above, start.names_above)
    if form.wide and start.line_above == 0:  # The headings are numbers.
        return Header(start.sheet, start.line, start.values)

    names = [""] * width
    is_numbered = any(isinstance(column, int) for column in form.columns.values())
    if not is_numbered:
        if start.names_above:
            raise _no_column_error(path, start.line_above, start.names_above, wanted)
        names = _implied_names(path, start, wanted)
    return Header(start.sheet, start.line - 1, names, is_in_file=False)


@dataclass(frozen=True)
class _Start:
    """The first row of values on a sheet, and what stands above it."""

    sheet: Sheet
    line: int
    values: list[str]
    line_above: int
    names_above: list[str]
    """The first of the rows just above it that have as many cells, or else nothing."""


def _first_values(sheet: Sheet, wanted: Wanted, form: Form) -> _Start | None:
    """Return the first row that is at least half values and is followed by one as wide, or is the last; or None."""
    rows = [(line, cells) for line, cells in islice(sheet.rows(), _ROWS_EXAMINED // 10) if not form.skips(line)]
    for index, (line, cells) in enumerate(rows):
        values = [cell for cell in cells if is_datum(cell) or (cell and is_value(cell))]
        is_continued = index + 1 == len(rows) or len(rows[index + 1][1]) == len(cells) or is_comment(rows[index + 1][1])
        if is_comment(cells) or not values or not is_continued:
            continue
        if 2 * len(values) < len(cells) and not (form.columns and any(map(is_number, cells))):
            continue

        line_above = 0
        names_above: list[str] = []
        for earlier_line, earlier in reversed(rows[max(index - 3, 0) : index]):
            names = uncommented(earlier, sheet)
            if wanted.is_title(names):
                continue
            if len(names) == len(cells) or (len(cells) == 1 and not is_comment(earlier)):
                line_above, names_above = earlier_line, names
        return _Start(sheet, line, cells, line_above, names_above)
    return None


def _implied_names(path: Path, start: _Start, wanted: Wanted) -> list[str]:
    """Name the columns of a file without a header: one output's values alone, or after a coordinate that rises."""
    layout = [name for name in wanted.names if name not in wanted.measured]
    names = [*layout, *wanted.measured]
    has_one_output = len(wanted.measured) == 1 and len(start.values) == len(names)
    if has_one_output and (not layout or (len(layout) == 1 and _first_column_rises(start))):
        return names

    listed = ", ".join(f'"{name}"' for name in names)
    raise InputError(
        f"{path}, line {start.line}: the values begin here, with no header that names a column like "
        f"'{wanted.names[0]}'. Add one, or list the columns in their order, like columns = [{listed}] {BESIDE_FILE}."
    )


def _first_column_rises(start: _Start) -> bool:
    """Say whether the first column holds dates, or numbers that rise in even steps as no measurement would."""
    rows = (cells for line, cells in start.sheet.rows() if line >= start.line and not is_comment(cells))
    cells = [row[0].replace(",", ".") for row in islice(rows, _ROWS_AFTER_A_HEADER)]
    if all(map(is_date, cells)):
        return True
    values = np.array([parse_number(cell) for cell in cells], dtype=float)
    steps = np.diff(values)
    return len(steps) > 1 and bool((steps > 0).all()) and bool(np.ptp(steps) <= _EVEN_STEPS * steps.mean())


def _no_column_error(path: Path, line: int, cells: list[str], wanted: Wanted) -> InputError:
    hint = suggest(wanted.names[0], cells[:MOST_SUGGESTED_COLUMNS])
    return InputError(f"{path}, line {line}: there is no column '{wanted.names[0]}'. {hint}")
