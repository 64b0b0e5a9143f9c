"""Sorting the lines below a header into data and the rest: comments, units, further headers, summaries and notes.

No line that looks like data is left out without a record in the account, and one that could be either is refused.
A *section* is the rows under one header. Most files have a single one.
"""

import re
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

from calibrant.errors import InputError
from calibrant.tables.account import Account
from calibrant.tables.alignment import aligned, require_no_parted_numbers
from calibrant.tables.cells import (
    Row,
    folded,
    is_breakdown,
    is_comment,
    is_datum,
    is_missing,
    is_number,
    matching_columns,
    stands_for_value,
    without_unit,
)
from calibrant.tables.dates import is_date
from calibrant.tables.form import BESIDE_FILE, Form
from calibrant.tables.header import Header, Wanted, uncommented
from calibrant.tables.limits import require_room
from calibrant.tables.summaries import without_summaries
from calibrant.tables.unit_rows import could_be_measurement, is_commented_unit_row, is_known_unit, is_unit_row
from calibrant.tables.units import disagree, unit_in

# How far below a header a row of units may stand. Further down, words among numbers are an error to report.
_UNITS_WITHIN_LINES = 3
_DIGITS = frozenset("0123456789")
_DITTO_MARKS = {'"', "''", "\u3003", "\u201d", "\u2033"}


@dataclass
class Body:
    """A table's data: a section of it, or all its sections joined."""

    header_line: int
    names: list[str]
    rows: list[Row] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)
    """From its row of units, by the columns' indices."""

    def unit(self, column: int) -> str:
        return self.units.get(column) or unit_in(self.names[column])


class BodyReader:
    """Reads the lines below a header, and records in an account those that are no data."""

    def __init__(self, path: Path, header: Header, wanted: Wanted, form: Form, account: Account) -> None:
        self._path = path
        self._header = header
        self._sheet = header.sheet
        self._wanted = wanted
        self._form = form
        self._account = account

    def read(self) -> Body:
        """Return the rows of data, each with a cell for every name. Raise `InputError` for a line that is unclear."""
        sections = self._sections()
        for section in sections:
            commented_units = self._drop_commented_units(section)
            self._drop_comments(section)
            self._keep_units(section, [*commented_units, *self._drop_units(section)])
            self._drop_notes(section, is_last=section is sections[-1])
            section.rows = without_summaries(self._path, section.rows, self._form, self._account)
            self._align(section)
            self._resolve_ditto_marks(section)

        body = sections[0]
        for section in sections[1:]:
            self._append(body, section)
        return body

    def _sections(self) -> list[Body]:
        """Cut the lines at each further header."""
        header = self._header
        section = Body(header.line, header.cells)
        sections = [section]
        has_skips = bool(self._form.skip_lines)

        for row in self._sheet.rows():
            line, cells = row
            if line <= header.line:
                if line < header.line or not header.is_in_file:
                    self._account.leave_out(line, "preamble")
            elif has_skips and self._form.skips(line):
                self._account.leave_out(line, "named in `skip_lines`")
            elif cells == header.cells or (
                cells[0][:1] not in _DIGITS and cells[-1][:1] not in _DIGITS and self._is_header(row, section)
            ):
                self._account.leave_out(line, "a further header")
                section = Body(line, uncommented(cells, self._sheet))
                sections.append(section)
            else:
                section.rows.append(row)
        return sections

    def _is_header(self, row: Row, section: Body) -> bool:
        """Say whether a row below the first header names the columns anew."""
        line, cells = row
        if not self._header.is_in_file or any(map(is_datum, cells)) or self._form.insists_on(line):
            return False
        names = uncommented(cells, self._sheet)
        named = self._wanted.named_in(names)
        if is_comment(cells):  # A remark may mention the columns too.
            return _bare_names(names) == _bare_names(self._header.cells)
        if not section.rows:  # So may a row of units, as "t" for tonnes.
            return named >= self._header.named
        return bool(named) and 2 * len(named) >= len(self._header.named) and len(names) >= len(self._header.named)

    def _drop_comments(self, section: Body) -> None:
        """Leave out the lines that begin with # or %, unless that is the start of a label like "#1"."""
        marked = [row for row in section.rows if row[1][0][:1] in ("#", "%") and is_comment(row[1])]
        if not marked:
            return
        first_cells = {cells[0] for _, cells in section.rows if not is_comment(cells) and any(map(is_datum, cells))}

        comment_lines = set()
        for line, cells in marked:
            may_lack_cells = self._sheet.delimiter != " " and " " not in cells[0]
            is_like_row = (len(cells) == len(section.names) or may_lack_cells) and any(map(is_datum, cells[1:]))
            if self._form.insists_on(line) or (is_like_row and self._is_label(line, cells[0], first_cells)):
                continue
            comment_lines.add(line)
            self._account.leave_out(line, "a row that is commented out" if is_like_row else "a comment")
        section.rows = [row for row in section.rows if row[0] not in comment_lines]

    def _is_label(self, line: int, marked_cell: str, first_cells: set[str]) -> bool:
        """Say whether a whole row's first cell, which begins with a comment mark, is a label like the `first_cells`."""
        if not first_cells:
            return True
        bare = marked_cell.lstrip("#%")
        is_set_apart = bare[:1] in ("", " ")
        if is_set_apart or bare in first_cells or all(is_datum(cell) or not cell for cell in first_cells):
            return False
        if bare.isdigit() and not any(map(is_number, first_cells)):
            return True
        raise InputError(
            f"{self._path}, line {line}: '{marked_cell}' could be a label, or the row could be commented out. "
            f"Give data_lines = [{line}] or skip_lines = [{line}] {BESIDE_FILE}."
        )

    def _drop_commented_units(self, section: Body) -> list[list[str]]:
        """Leave out the comments just below a header that give its columns' units, and return their cells."""
        unit_rows = []
        for row in list(takewhile(lambda row: is_comment(row[1]), section.rows[:_UNITS_WITHIN_LINES])):
            line, cells = row
            units = uncommented(cells, self._sheet)
            if len(units) == len(section.names) and not self._form.insists_on(line) and is_commented_unit_row(units):
                self._account.leave_out(line, "units")
                section.rows.remove(row)
                unit_rows.append(units)
        return unit_rows

    def _drop_units(self, section: Body) -> list[list[str]]:
        """Leave out the rows of units or rules just below a header, and return their cells."""
        rows = section.rows
        unit_rows = []
        while len(rows) > 1 and self._header.is_in_file:
            line, cells = rows[0]
            is_near_header = line <= section.header_line + _UNITS_WITHIN_LINES
            later_rows = [later for _, later in (*rows[1:20], rows[-1])]
            if not is_near_header or self._form.insists_on(line) or not is_unit_row(cells, later_rows):
                break

            self._account.leave_out(line, "units")
            if could_be_measurement(cells, later_rows):
                self._notify_of_words(line, cells, "a row of units")
            unit_rows.append(cells)
            del rows[0]
        return unit_rows

    def _keep_units(self, section: Body, unit_rows: list[list[str]]) -> None:
        """Note the units in some rows. Others may name channels or sensors, so the row with most known units leads."""
        width = len(section.names)
        if len(unit_rows) > 1:
            unit_rows = sorted(unit_rows, key=lambda cells: sum(map(is_known_unit, cells)), reverse=True)
        for cells in unit_rows:
            if self._sheet.delimiter == " " and len(cells) != width:
                continue
            for column, cell in enumerate(cells[:width]):
                yields_to_heading = bool(unit_in(section.names[column])) and not is_known_unit(cell)
                if re.search(r"[\w%°℃℉]", cell) and not is_missing(cell) and not yields_to_heading:
                    section.units.setdefault(column, unit_in(cell) or cell)

    def _drop_notes(self, section: Body, is_last: bool) -> None:
        """Leave out the lines of words at a section's end: a footer, or the next section's title."""
        rows = section.rows
        starts_with_values = bool(rows) and is_datum(rows[0][1][0])
        while rows and not self._form.insists_on(rows[-1][0]):
            line, cells = rows[-1]
            words = [cell for cell in cells if cell]
            if any(is_datum(cell) or is_date(cell) or is_breakdown(cell) or is_missing(cell) for cell in words):
                return

            is_whole_row = len(words) == len(section.names)
            is_phrase = len(words) == 1 and " " in words[0]
            is_title = len(words) == 1 and not is_last
            is_in_wrong_column = starts_with_values and bool(cells[0]) and len(section.names) > 1
            is_after_gap = len(rows) > 1 and line > rows[-2][0] + 1
            is_misshapen = self._sheet.delimiter == " " and (not is_whole_row or is_after_gap)
            has_values_above = any(any(map(is_datum, earlier)) for _, earlier in rows[:2])
            if not (has_values_above or is_title) or not (is_phrase or is_title or is_in_wrong_column or is_misshapen):
                return
            could_be_row = not is_after_gap and not is_in_wrong_column and len(words) >= len(section.names)
            if is_last and could_be_row:
                if stands_for_value(" ".join(words[len(section.names) - 1 :])):
                    return
                self._notify_of_words(line, cells, "a note")
            if not is_last:
                self._account.notify(
                    f"{self._path}: the rows on both sides of '{' '.join(words)}' on line {line} are read as one "
                    f"table. If they are two, give `header` or `skip_lines` {BESIDE_FILE}; else skip_lines = [{line}]."
                )
            self._account.leave_out(line, "a note")
            rows.pop()

    def _notify_of_words(self, line: int, cells: list[str], taken_for: str) -> None:
        """Give a notice of a line of words that is left out, though it could be a measurement without a number."""
        self._account.notify(
            f"{self._path}, line {line}: left out '{' '.join(cells)}' as {taken_for}. If it is a measurement beyond a "
            f"limit, write that, like <0.05; else give skip_lines = [{line}] {BESIDE_FILE}."
        )

    def _align(self, section: Body) -> None:
        """Pad or cut each row to the header's length."""
        width = len(section.names)
        require_room(self._path, len(section.rows), width * len(section.rows))
        if self._sheet.delimiter == ",":
            require_no_parted_numbers(self._path, section.rows, width)
        for index, row in enumerate(section.rows):
            if len(row[1]) != width:
                section.rows[index] = row[0], aligned(self._path, row, width, self._sheet)

    def _resolve_ditto_marks(self, section: Body) -> None:
        """Replace each ditto mark by the cell above it."""
        text = self._sheet.text
        if text and not any(mark in text for mark in _DITTO_MARKS):
            return
        for index in range(1, len(section.rows)):
            line, cells = section.rows[index]
            if not _DITTO_MARKS.isdisjoint(cells):
                pairs = zip(cells, section.rows[index - 1][1], strict=True)
                section.rows[index] = line, [above if cell in _DITTO_MARKS else cell for cell, above in pairs]

    def _append(self, body: Body, section: Body) -> None:
        """Add a later section's rows to the body, each cell under its own name."""
        places = list(range(len(body.names)))
        if section.names != body.names:
            places = self._places_of_columns(body, section)

        for column, place in enumerate(places):
            if disagree(body.unit(place), section.unit(column)):
                raise InputError(
                    f"{self._path}, line {section.header_line}: '{without_unit(section.names[column])}' is in "
                    f"'{section.unit(column)}' from here on, but in '{body.unit(place)}' above. Use one unit."
                )

        for line, cells in section.rows:
            placed = [""] * len(body.names)
            for place, cell in zip(places, cells, strict=True):
                placed[place] = cell
            body.rows.append((line, placed))

    def _places_of_columns(self, body: Body, section: Body) -> list[int]:
        """Return the body's column for each of a section's, and add those that it lacks.

        Raise `InputError` unless the one header has all the names of the other, since they may be two tables.
        """
        earlier, later = (
            [folded(without_unit(name)) for name in names if name] for names in (body.names, section.names)
        )
        is_nested = set(earlier) <= set(later) or set(later) <= set(earlier)
        if not is_nested or len(set(later)) < len(later) or len(set(earlier)) < len(earlier):
            last_line = section.rows[-1][0] if section.rows else section.header_line
            raise InputError(
                f"{self._path}: the headers on lines {body.header_line} and {section.header_line} name different "
                f"columns. Make them alike; or to read one table alone, give header = {section.header_line} or "
                f'skip_lines = ["{section.header_line}-{last_line}"] {BESIDE_FILE}.'
            )

        places = []
        for name in section.names:
            matches = matching_columns(without_unit(name), body.names) if name else []
            if not matches:
                matches = [len(body.names)]
                body.names = [*body.names, name]
                body.rows = [(line, [*cells, ""]) for line, cells in body.rows]
            places.append(matches[0])
        return places


def _bare_names(headings: list[str]) -> list[str]:
    """Return what headings have in common with the same ones in another order, letter case or unit."""
    return sorted(folded(without_unit(heading)) for heading in headings)
