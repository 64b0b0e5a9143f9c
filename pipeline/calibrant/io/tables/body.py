"""Sorting the lines of a table that a person or a logger has saved: into data, comments, units, summaries and notes.

A line that could be either data or not is refused.
"""

from collections.abc import Sequence
from itertools import takewhile

from calibrant.errors import InputError
from calibrant.io.tables.alignment import aligned, require_no_parted_numbers
from calibrant.io.tables.cells import (
    Row,
    folded,
    is_comment,
    is_failed_number,
    is_missing,
    is_number,
    looks_numeric,
    stands_for_value,
    without_unit,
)
from calibrant.io.tables.dates import is_date
from calibrant.io.tables.form import BESIDE_FILE
from calibrant.io.tables.header import uncommented
from calibrant.io.tables.limits import require_room
from calibrant.io.tables.sections import Section, TableReader
from calibrant.io.tables.summaries import without_summaries
from calibrant.io.tables.unit_rows import could_be_measurement, is_commented_unit_row, is_unit_row

# How far below a header a row of units may stand. Further down, words among numbers are an error to report.
_UNITS_WITHIN_LINES = 3
_DIGITS = frozenset("0123456789")
_DITTO_MARKS = {'"', "''", "\u3003", "\u201d", "\u2033"}


class BodyReader(TableReader):
    """Reads a table in which every line among the values is a row, unless it is marked as a comment."""

    mend_for_units = "Use one unit."

    def is_header(self, rows: list[Row], index: int, section: Section) -> bool:
        line, cells = rows[index]
        if cells[0][:1] in _DIGITS or cells[-1][:1] in _DIGITS:  # This spares most rows the slower tests.
            return False
        if any(map(looks_numeric, cells)) or self.form.is_data_line(line):
            return False
        names = uncommented(cells, self.sheet)
        named = self.wanted.named_in(names)
        if is_comment(cells):  # A remark may mention the columns too.
            return sorted(_bare_names(names)) == sorted(_bare_names(self.header.cells))
        if not section.rows:  # So may a row of units, as "t" for tonnes.
            return named >= self.header.named
        return bool(named) and 2 * len(named) >= len(self.header.named) and len(names) >= len(self.header.named)

    def keep_data(self, section: Section, is_last: bool) -> None:
        commented_units = self._drop_commented_units(section)
        self._drop_comments(section)
        section.note_units([*commented_units, *self._drop_units(section)])
        self._drop_notes(section, is_last)
        section.rows = without_summaries(self.path, section.rows, self.form, self.account)
        self._align(section)
        self._resolve_ditto_marks(section)

    def shared_columns(self, first: Section, section: Section) -> Sequence[int]:
        """Give the first section the columns that it lacks, and return all. One header must have all the other's."""
        if section.names != first.names:
            earlier, later = _bare_names(first.names), _bare_names(section.names)
            is_nested = set(earlier) <= set(later) or set(later) <= set(earlier)
            if not is_nested or len(set(later)) < len(later) or len(set(earlier)) < len(earlier):
                last_line = section.rows[-1][0] if section.rows else section.header_line
                raise InputError(
                    f"{self.path}: the headers on lines {first.header_line} and {section.header_line} name different "
                    f"columns. Make them alike; or to read one table alone, give header = {section.header_line} or "
                    f'skip_lines = ["{section.header_line}-{last_line}"] {BESIDE_FILE}.'
                )
            added = [name for name in section.names if name and first.column_of(name) is None]
            if added:
                first.names = first.names + added
                first.rows = [(line, cells + [""] * len(added)) for line, cells in first.rows]
        return range(len(first.names))

    def _drop_comments(self, section: Section) -> None:
        """Leave out the lines that begin with # or %, unless that is the start of a label like "#1"."""
        marked = [row for row in section.rows if row[1][0][:1] in ("#", "%") and is_comment(row[1])]
        if not marked:
            return
        first_cells = {
            cells[0] for _, cells in section.rows if not is_comment(cells) and any(map(looks_numeric, cells))
        }

        comment_lines = set()
        for line, cells in marked:
            may_lack_cells = self.sheet.delimiter != " " and " " not in cells[0]
            is_like_row = (len(cells) == len(section.names) or may_lack_cells) and any(map(looks_numeric, cells[1:]))
            if self.form.is_data_line(line) or (is_like_row and self._is_label(line, cells[0], first_cells)):
                continue
            comment_lines.add(line)
            self.account.leave_out(line, "a row that is commented out" if is_like_row else "a comment")
        section.rows = [row for row in section.rows if row[0] not in comment_lines]

    def _is_label(self, line: int, marked_cell: str, first_cells: set[str]) -> bool:
        """Say whether a whole row's first cell, which begins with a comment mark, is a label like the `first_cells`."""
        if not first_cells:
            return True
        bare = marked_cell.lstrip("#%")
        is_set_apart = bare[:1] in ("", " ")
        if is_set_apart or bare in first_cells or all(looks_numeric(cell) or not cell for cell in first_cells):
            return False
        if bare.isdigit() and not any(map(is_number, first_cells)):
            return True
        raise InputError(
            f"{self.path}, line {line}: '{marked_cell}' could be a label, or the row could be commented out. "
            f"Give data_lines = [{line}] or skip_lines = [{line}] {BESIDE_FILE}."
        )

    def _drop_commented_units(self, section: Section) -> list[list[str]]:
        """Leave out the comments just below a header that give its columns' units, and return their cells."""
        unit_rows = []
        for row in list(takewhile(lambda row: is_comment(row[1]), section.rows[:_UNITS_WITHIN_LINES])):
            line, cells = row
            units = uncommented(cells, self.sheet)
            if len(units) == len(section.names) and not self.form.is_data_line(line) and is_commented_unit_row(units):
                self.account.leave_out(line, "units")
                section.rows.remove(row)
                unit_rows.append(units)
        return unit_rows

    def _drop_units(self, section: Section) -> list[list[str]]:
        """Leave out the rows of units or rules just below a header, and return their cells."""
        rows = section.rows
        unit_rows = []
        while len(rows) > 1 and self.header.is_in_file:
            line, cells = rows[0]
            is_near_header = line <= section.header_line + _UNITS_WITHIN_LINES
            later_rows = [later for _, later in (*rows[1:20], rows[-1])]
            if not is_near_header or self.form.is_data_line(line) or not is_unit_row(cells, later_rows):
                break

            self.account.leave_out(line, "units")
            if could_be_measurement(cells, later_rows):
                self._notify_of_words(line, cells, "a row of units")
            if self.sheet.delimiter != " " or len(cells) == len(section.names):
                unit_rows.append(cells)
            del rows[0]
        return unit_rows

    def _drop_notes(self, section: Section, is_last: bool) -> None:
        """Leave out the lines of words at a section's end: a footer, or the next section's title."""
        rows = section.rows
        starts_with_values = bool(rows) and looks_numeric(rows[0][1][0])
        while rows and not self.form.is_data_line(rows[-1][0]):
            line, cells = rows[-1]
            words = [cell for cell in cells if cell]
            if any(
                looks_numeric(cell) or is_date(cell) or is_failed_number(cell) or is_missing(cell) for cell in words
            ):
                return

            is_whole_row = len(words) == len(section.names)
            is_phrase = len(words) == 1 and " " in words[0]
            is_title = len(words) == 1 and not is_last
            is_in_wrong_column = starts_with_values and bool(cells[0]) and len(section.names) > 1
            is_after_gap = len(rows) > 1 and line > rows[-2][0] + 1
            is_misshapen = self.sheet.delimiter == " " and (not is_whole_row or is_after_gap)
            has_values_above = any(any(map(looks_numeric, earlier)) for _, earlier in rows[:2])
            if not (has_values_above or is_title) or not (is_phrase or is_title or is_in_wrong_column or is_misshapen):
                return
            could_be_row = not is_after_gap and not is_in_wrong_column and len(words) >= len(section.names)
            if is_last and could_be_row:
                if stands_for_value(" ".join(words[len(section.names) - 1 :])):
                    return
                self._notify_of_words(line, cells, "a note")
            if not is_last:
                self.account.notify(
                    f"{self.path}: the rows on both sides of '{' '.join(words)}' on line {line} are read as one "
                    f"table. If they are two, give `header` or `skip_lines` {BESIDE_FILE}; else skip_lines = [{line}]."
                )
            self.account.leave_out(line, "a note")
            rows.pop()

    def _notify_of_words(self, line: int, cells: list[str], taken_for: str) -> None:
        """Give a notice of a line of words that is left out, though it could be a measurement without a number."""
        self.account.notify(
            f"{self.path}, line {line}: left out '{' '.join(cells)}' as {taken_for}. If it is a measurement beyond a "
            f"limit, write that, like <0.05; else give skip_lines = [{line}] {BESIDE_FILE}."
        )

    def _align(self, section: Section) -> None:
        """Pad or cut each row to the header's length."""
        width = len(section.names)
        require_room(self.path, len(section.rows), width * len(section.rows))
        if self.sheet.delimiter == ",":
            require_no_parted_numbers(self.path, section.rows, width)
        for index, row in enumerate(section.rows):
            if len(row[1]) != width:
                section.rows[index] = row[0], aligned(self.path, row, width, self.sheet)

    def _resolve_ditto_marks(self, section: Section) -> None:
        """Replace each ditto mark by the cell above it."""
        text = self.sheet.text
        if text and not any(mark in text for mark in _DITTO_MARKS):
            return
        for index in range(1, len(section.rows)):
            line, cells = section.rows[index]
            if not _DITTO_MARKS.isdisjoint(cells):
                pairs = zip(cells, section.rows[index - 1][1], strict=True)
                section.rows[index] = line, [above if cell in _DITTO_MARKS else cell for cell, above in pairs]


def _bare_names(headings: list[str]) -> list[str]:
    """Return what headings have in common with the same ones in another letter case or unit."""
    return [folded(without_unit(heading)) for heading in headings if heading]
