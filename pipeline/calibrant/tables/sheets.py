"""Splitting a file into rows of cells, in each way that may be the right one.

Each way is called a sheet. A workbook has one for each worksheet, and a text file one for each delimiter in it.
"""

import csv
import io
import re
import shlex
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from calibrant.errors import InputError, suggest
from calibrant.tables.text import MAX_BYTES, MIB, read_text, require_file

DELIMITERS = (",", ";", "\t", "|", " ")
"""What may part the cells of a text file. The space stands for any stretch of white space."""

# The first bytes of an .xlsx workbook, which is a zip archive; and those of an .xls one, or one with a password.
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"

# Like the end of "book.xlsx#Sheet2".
_WORKBOOK_AND_SHEET = re.compile(r"(?P<suffix>\.xls[xm])#.*", re.IGNORECASE)
# A name with its unit, like "time (s)" or "y [m]", or else any one word.
_WORD_WITH_UNIT = re.compile(r"[^\s(\[]+ (?:\([^()]*\)|\[[^\[\]]*\])(?!\S)|\S+")

Row = tuple[int, list[str]]
"""A line's number, from 1, and its cells."""


@dataclass(frozen=True)
class Sheet:
    """One way to read a file as rows of cells."""

    rows: Callable[[], Iterator[Row]]
    """Yields the rows that hold anything, from the top at each call. Text is split only as far as it is read."""
    delimiter: str = ""
    """What parts the cells of a text file. Empty for a worksheet."""
    title: str = ""
    """A worksheet's name. Empty for a text file."""


def sheets(path: Path) -> list[Sheet]:
    """Return the sheets of a text file or a workbook. The path `book.xlsx#NAME` gives only the worksheet NAME."""
    file = file_of(path)
    require_file(file)
    with file.open("rb") as stream:
        first_bytes = stream.read(8)

    if first_bytes.startswith(_ZIP_SIGNATURE):
        title = path.name.removeprefix(file.name).removeprefix("#")
        return _worksheets(file, title)
    if first_bytes.startswith(_OLE_SIGNATURE):
        raise InputError(f"{file}: this workbook is in the old .xls format, or has a password. Save it as plain .xlsx.")
    return text_sheets(read_text(file), file)


def file_of(path: Path) -> Path:
    """Return a table's path without any worksheet's name: `book.xlsx` for `book.xlsx#Sheet2`."""
    if not path.name:
        return path
    file_name = _WORKBOOK_AND_SHEET.sub(r"\g<suffix>", path.name)
    return path.with_name(file_name)


def text_sheets(text: str, path: Path) -> list[Sheet]:
    """Return a sheet for each delimiter that occurs in `text`. `path` is only for messages.

    There is always one for the comma, since a table of one column holds no delimiter at all.
    """
    sheets = []
    for delimiter in DELIMITERS:
        if delimiter == " " and delimiter in text:
            sheets.append(Sheet(partial(_split_at_spaces, text), delimiter))
        elif delimiter == "," or delimiter in text:
            sheets.append(Sheet(partial(_split_as_csv, text, delimiter, path), delimiter))
    return sheets


def _split_as_csv(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    """Yield the rows that hold anything, split by the rules of CSV, with the spaces around each cell removed."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw_cells in reader:
            cells = [cell.strip() for cell in raw_cells]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Look for a stray quote.") from None


def _split_at_spaces(text: str) -> Iterator[Row]:
    """Yield the rows that hold anything, with a cell for each word."""
    for line, content in enumerate(io.StringIO(text), start=1):
        cells = _words(content)
        if cells:
            yield line, cells


def _words(content: str) -> list[str]:
    """Split a line at white space. Text in double quotes stays whole, and a unit in brackets stays with its name."""
    has_paired_quotes = '"' in content and content.count('"') % 2 == 0
    # shlex would take an apostrophe for a quote, and a backslash for an escape.
    if has_paired_quotes and "'" not in content and "\\" not in content:
        return shlex.split(content)
    if "(" in content or "[" in content:
        return _WORD_WITH_UNIT.findall(content)
    return content.split()


def _worksheets(file: Path, title: str) -> list[Sheet]:
    """Return a workbook's worksheet `title`, or all its visible ones if `title` is empty."""
    import openpyxl  # Here, so that only those who read a workbook wait for it.

    load_workbook = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    try:
        _require_small_when_unpacked(file)
        content = file.read_bytes()
        # openpyxl gives either the values that were last calculated or the formulas, so the file is opened twice.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(load_workbook(io.BytesIO(content), data_only=True)) as value_book,
            closing(load_workbook(io.BytesIO(content))) as formula_book,
        ):
            worksheets = []
            for chosen_title in _chosen_titles(file, value_book, title):
                rows = list(_worksheet_rows(value_book[chosen_title], formula_book[chosen_title]))
                worksheets.append(Sheet(rows.__iter__, title=chosen_title))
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


def _chosen_titles(file: Path, workbook: Any, wanted_title: str) -> list[str]:
    """Return the titles of the worksheets to read: `wanted_title`, which must exist, or without one all visible."""
    titles = [worksheet.title for worksheet in workbook.worksheets]
    if not wanted_title:
        return [title for title in titles if workbook[title].sheet_state == "visible"]
    if wanted_title not in titles:
        raise InputError(f"{file}: there is no sheet '{wanted_title}'. {suggest(wanted_title, titles)}")
    return [wanted_title]


def _worksheet_rows(value_sheet: Any, formula_sheet: Any) -> Iterator[Row]:
    """Yield the rows that hold anything, given one openpyxl worksheet as opened for its values and for its formulas."""
    # Some programs record too small a range.
    value_sheet.reset_dimensions()
    formula_sheet.reset_dimensions()

    row_pairs = zip(value_sheet.iter_rows(), formula_sheet.iter_rows(values_only=True), strict=True)
    for line, (value_row, formula_row) in enumerate(row_pairs, start=1):
        cells = [_cell_text(cell, formula) for cell, formula in zip(value_row, formula_row, strict=True)]
        if any(cells):
            yield line, cells


def _cell_text(cell: Any, formula: Any) -> str:
    """Return the value of an openpyxl cell as text.

    A formula that was never calculated stands for itself, so that it is refused and not taken as missing.
    """
    value = cell.value
    if value is None and cell.data_type == "n":  # A formula whose result is empty text has another type.
        value = formula
    return "" if value is None else str(value).strip()
