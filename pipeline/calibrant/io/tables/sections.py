"""Reading the lines below a header as one table. A *section* is the rows under one header; most files have just one.

Every section is read by its own names and units. What counts as a row depends on who wrote the file, so `body.py` says
that for people and loggers, and `formats/printed_rows.py` for solvers. No line is left out without a record.
"""

import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from calibrant.errors import InputError
from calibrant.io.tables.account import Account
from calibrant.io.tables.cells import Row, is_missing, matching_columns, without_unit
from calibrant.io.tables.form import Form
from calibrant.io.tables.header import Header, Wanted, uncommented
from calibrant.io.tables.table import Table
from calibrant.io.tables.unit_rows import is_known_unit
from calibrant.io.tables.units import disagree, unit_in

# So many of the lines above a table are searched for its units.
_PREAMBLE_LINES = 200


@dataclass
class Section:
    """A header and the rows under it."""

    header_line: int
    names: list[str]
    rows: list[Row] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)
    """From its rows of units, by the columns' indices."""

    def unit(self, column: int) -> str:
        return self.units.get(column) or unit_in(self.names[column])

    def column_of(self, heading: str) -> int | None:
        """Return the index of the one column that has this heading, with any unit; or else None."""
        matches = matching_columns(heading, self.names) or matching_columns(without_unit(heading), self.names)
        return matches[0] if len(matches) == 1 else None

    def note_units(self, unit_rows: list[list[str]]) -> None:
        """Keep the units in some rows. Others may name channels or sensors, so the row with most known units leads."""
        if len(unit_rows) > 1:
            unit_rows = sorted(unit_rows, key=lambda cells: sum(map(is_known_unit, cells)), reverse=True)
        for cells in unit_rows:
            for column, (name, cell) in enumerate(zip(self.names, cells, strict=False)):
                yields_to_heading = bool(unit_in(name)) and not is_known_unit(cell)
                if re.search(r"[\w%°℃℉]", cell) and not is_missing(cell) and not yields_to_heading:
                    self.units.setdefault(column, unit_in(cell) or cell)


class TableReader(ABC):
    """Reads the lines below a header. It raises `InputError` for one that is unclear."""

    mend_for_units: str
    """The advice for a column whose unit changes."""

    def __init__(self, path: Path, header: Header, wanted: Wanted, form: Form) -> None:
        self.path = path
        self.header = header
        self.sheet = header.sheet
        self.wanted = wanted
        self.form = form
        place = f"header on line {header.line}" if header.is_in_file else "no header"
        self.account = Account(path, [*header.sheet.facts, place])
        self._preamble: deque[list[str]] = deque(maxlen=_PREAMBLE_LINES)

    @abstractmethod
    def is_header(self, rows: list[Row], index: int, section: Section) -> bool:
        """Say whether one of the sheet's rows names the columns anew, and so ends the section."""

    @abstractmethod
    def keep_data(self, section: Section, is_last: bool) -> None:
        """Note a section's units, and leave it only its rows of data, each with a cell for every name."""

    @abstractmethod
    def shared_columns(self, first: Section, section: Section) -> Sequence[int]:
        """Return the first section's columns whose unit a later one must keep. Refuse one that is another table."""

    def read(self, claimed: Sequence[str]) -> Table:
        """Return the table, which may have no rows. `claimed` are the names that the campaign uses."""
        first, *later = sections = self._sections()
        for section in sections:
            self.keep_data(section, is_last=section is sections[-1])
        for section in later:
            self._append(first, section)

        rows = [cells for _, cells in first.rows]
        lines = [line for line, _ in first.rows]
        # A program that writes points parts no thousands with them, whatever its delimiter.
        delimiter = "" if self.wanted.in_log else self.sheet.delimiter
        names = frozenset(claimed)
        table = Table(self.path, first.names, rows, lines, names, self.form, first.units, self.account, delimiter)
        return replace(table, preamble=tuple(self._preamble))

    def _sections(self) -> list[Section]:
        """Cut the lines at each further header."""
        header = self.header
        section = Section(header.line, header.cells)
        sections = [section]
        has_skips = bool(self.form.skip_lines)

        rows = list(self.sheet.rows())
        for index, row in enumerate(rows):
            line, cells = row
            if line <= header.line or line < header.first_line:
                if line != header.line or not header.is_in_file:
                    self.account.leave_out(line, "preamble")
                    self._preamble.append(cells)
            elif has_skips and self.form.skips(line):
                self.account.leave_out(line, "named in `skip_lines`")
            elif cells == header.cells or (header.is_in_file and self.is_header(rows, index, section)):
                self.account.leave_out(line, "a further header")
                section = Section(line, uncommented(cells, self.sheet))
                sections.append(section)
            else:
                section.rows.append(row)
        return sections

    def _append(self, first: Section, section: Section) -> None:
        """Add a later section's rows to the first's, each cell under its own name."""
        shared = self.shared_columns(first, section)
        sources: Sequence[int | None] = range(len(first.names))
        if section.names != first.names:
            sources = [section.column_of(name) for name in first.names]

        for column in shared:
            source = sources[column]
            if source is not None and disagree(first.unit(column), section.unit(source)):
                raise InputError(
                    f"{self.path}, line {section.header_line}: '{without_unit(section.names[source])}' is in "
                    f"'{section.unit(source)}' from here on, but in '{first.unit(column)}' above. {self.mend_for_units}"
                )
            if source is not None and section.unit(source) and not first.rows:
                first.units.setdefault(column, section.unit(source))
        for line, cells in section.rows:
            first.rows.append((line, ["" if source is None else cells[source] for source in sources]))
