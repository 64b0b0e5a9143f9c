"""Reading the cells of an .xlsx workbook as text."""

import io
import math
import re
import warnings
import zipfile
from contextlib import closing
from datetime import timedelta
from functools import partial
from itertools import compress, count, repeat
from operator import is_not
from pathlib import Path
from typing import Any

from calibrant.errors import InputError, suggest
from calibrant.io.tables.cells import Row, StoredNumber, StoredShare
from calibrant.io.tables.limits import require_room
from calibrant.io.tables.text import MAX_BYTES, MIB

# Empty columns keep their places up to this one, so that numbers in `columns` count them. Later ones are closed up,
# since one stray cell far to the right would otherwise widen every row.
_COLUMNS_KEPT_IN_PLACE = 52


def read_worksheets(file: Path, content: bytes, title: str) -> dict[str, list[Row]]:
    """Return the rows of a workbook's worksheet `title`, or of all its visible ones if that is empty, by title."""
    import openpyxl  # Here, so that only those who read a workbook wait for it.

    load_workbook = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    try:
        _require_small_when_unpacked(file)
        awaits_calculation = _awaits_calculation(content)
        # openpyxl gives either the values that were last calculated or the formulas, so the file is opened twice.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(load_workbook(io.BytesIO(content), data_only=True)) as value_book,
            closing(load_workbook(io.BytesIO(content))) as formula_book,
        ):
            worksheets = {}
            for chosen_title in _chosen_titles(file, value_book, title):
                cells_by_line = _filled_cells(value_book[chosen_title], formula_book[chosen_title], awaits_calculation)
                worksheets[chosen_title] = _as_rows(file, cells_by_line)
            return worksheets
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl answers a foreign or damaged file with a dozen kinds of error
        raise InputError(f"{file}: this is no readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None


def _require_small_when_unpacked(file: Path) -> None:
    """Raise `InputError` if a workbook unpacks to more than `MAX_BYTES`."""
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_BYTES:
        raise InputError(
            f"{file}: it unpacks to {size // MIB} MiB, over the limit of {MAX_BYTES // MIB}. Save it as CSV."
        )


def _awaits_calculation(content: bytes) -> bool:
    """Say whether a workbook asks to be calculated when it is opened. Its writer has then stored 0 for each formula."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        books = [archive.read(name) for name in archive.namelist() if name.endswith("/workbook.xml")]
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)


def _chosen_titles(file: Path, workbook: Any, wanted_title: str) -> list[str]:
    """Return the titles of the worksheets to read: `wanted_title`, which must exist, or without one all visible."""
    titles = [worksheet.title for worksheet in workbook.worksheets]
    if not wanted_title:
        return [title for title in titles if workbook[title].sheet_state == "visible"]
    if wanted_title not in titles:
        raise InputError(f"{file}: there is no sheet '{wanted_title}'. {suggest(wanted_title, titles)}")
    return [wanted_title]


def _filled_cells(value_sheet: Any, formula_sheet: Any, awaits_calculation: bool) -> dict[int, dict[int, str]]:
    """Return the text of each cell that has any, by its row's number and its column's index.

    The arguments are one openpyxl worksheet, as opened for its values and for its formulas.
    """
    # Some programs record too small a range.
    value_sheet.reset_dimensions()
    formula_sheet.reset_dimensions()

    cells_by_line = {}
    row_pairs = zip(value_sheet.iter_rows(), formula_sheet.iter_rows(values_only=True), strict=True)
    for line, (value_row, formula_row) in enumerate(row_pairs, start=1):
        filled_columns = compress(count(), map(is_not, formula_row, repeat(None)))
        texts = {
            column: _cell_text(value_row[column], formula_row[column], awaits_calculation) for column in filled_columns
        }
        if any(texts.values()):
            cells_by_line[line] = texts
    return cells_by_line


def _as_rows(file: Path, cells_by_line: dict[int, dict[int, str]]) -> list[Row]:
    """Return each line's cells as a list, up to its last."""
    far_columns = sorted(
        {column for cells in cells_by_line.values() for column in cells if column >= _COLUMNS_KEPT_IN_PLACE}
    )
    places = {column: place for place, column in enumerate(far_columns, start=_COLUMNS_KEPT_IN_PLACE)}
    widths = [places.get(max(cells), max(cells)) + 1 for cells in cells_by_line.values()]
    require_room(file, len(widths), sum(widths))

    rows = []
    for (line, cells), width in zip(cells_by_line.items(), widths, strict=True):
        row = [""] * width
        for column, text in cells.items():
            row[places.get(column, column)] = text
        rows.append((line, row))
    return rows


def _cell_text(cell: Any, formula: Any, awaits_calculation: bool) -> str:
    """Return the value of an openpyxl cell as text.

    A formula that was never calculated stands for itself, so that it is refused and not taken as missing.
    """
    value = cell.value
    if value is None and cell.data_type == "n":  # A formula whose result is empty text has another type.
        value = formula
    if awaits_calculation and value == 0:
        value = formula
    if type(value) in (int, float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return StoredShare(value)
    if isinstance(value, float) and math.isfinite(value):
        return StoredNumber(value)
    if isinstance(value, timedelta) and value.days > 0:
        hours, _, rest = str(value - timedelta(days=value.days)).partition(":")
        return f"{24 * value.days + int(hours)}:{rest}"
    return "" if value is None else str(value).strip()
