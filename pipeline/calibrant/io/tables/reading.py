"""Reading a table whose columns go by name, from a file as a person or a logger has saved it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from calibrant import spelling
from calibrant.errors import InputError
from calibrant.io.tables.body import BodyReader
from calibrant.io.tables.cells import looks_numeric, matching_columns
from calibrant.io.tables.form import PLAIN, Form
from calibrant.io.tables.header import Header, Wanted, find_header
from calibrant.io.tables.limits import MOST_MEASURED_VALUES, making_many_rows, require_room
from calibrant.io.tables.sheets import sheets
from calibrant.io.tables.table import Table


def read_table(path: Path, columns: Sequence[str], form: Form = PLAIN, measured: Sequence[str] = ()) -> Table:
    """Read a table whose header is the line that names most of `columns`. It need not have them all, but one.

    `measured` are those of them that hold measured values, if the table is one of measurements.
    """

    def headings(names: Sequence[str]) -> list[str]:
        in_file = (form.columns.get(name, name) for name in names)
        return [heading for heading in in_file if isinstance(heading, str)]

    wanted = Wanted(headings(columns), headings(measured))
    with making_many_rows():
        candidates = sheets(path, form)
        path = spelling.file(path)  # From here on, it serves only for messages.
        header = find_header(path, candidates, wanted, form)
        _require_within_limits(path, header, wanted)
        table = BodyReader(path, header, wanted, form).read(columns)
    if not table.rows:
        raise InputError(f"{path}: there are no rows under the header on line {header.line}. Add some.")

    numbered = [f"column {index + 1}" for index in range(len(header.cells))]
    table.account.headings = table.header if header.is_in_file else numbered
    table.account.register()
    return _renamed(table)


def _renamed(table: Table) -> Table:
    """Give the columns that the key `columns` points at the campaign's names for them."""
    indices = {}
    for name, column in table.form.columns.items():
        if isinstance(column, int) and column > len(table.header):
            raise InputError(f"{table.place(0)}: it has {len(table.header)} columns, so there is no column {column}.")
        indices[name] = column - 1 if isinstance(column, int) else table.index(column, name)

    header = list(table.header)
    units = dict(table.units)
    for name in indices:
        for other in matching_columns(name, table.header):
            header[other] = ""  # It would be a second column of that name.
    for name, index in indices.items():
        header[index] = name
        units[index] = table.unit(index)
    return replace(table, header=header, units=units)


def _require_within_limits(path: Path, header: Header, wanted: Wanted) -> None:
    """Raise `InputError`, before any row is kept, if a text file has too many measured values or too many cells."""
    sheet = header.sheet
    row_count = sheet.text.count("\n", 0, -1) + 1 - header.line
    columns = [column for name in wanted.measured for column in matching_columns(name, header.cells)]

    if row_count * len(columns) > MOST_MEASURED_VALUES:
        value_count = 0
        for _, cells in sheet.rows():
            for column in columns:
                if column < len(cells) and looks_numeric(cells[column]):
                    value_count += 1
            if value_count > MOST_MEASURED_VALUES + header.line * len(columns):
                raise InputError(
                    f"{path}: its {row_count:,} rows hold more than the limit of {MOST_MEASURED_VALUES:,} measured "
                    "values. Thin or average them."
                )

    cell_count = row_count * len(header.cells)
    if sheet.delimiter.strip():
        cell_count = row_count + sheet.text.count(sheet.delimiter)
    require_room(path, row_count, min(cell_count, len(sheet.text)))
