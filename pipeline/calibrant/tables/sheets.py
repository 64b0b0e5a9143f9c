"""The ways in which a file may fall into rows of cells: one for each delimiter, or for each sheet of a workbook."""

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
from calibrant.tables.text import MAX_BYTES, read_text, require_file

DELIMITERS = (",", ";", "\t", "|", " ")

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


@dataclass(frozen=True)
class Sheet:
    rows: Callable[[], Iterator[Row]]
    """Those that hold anything."""
    delimiter: str = ""
    title: str = ""


def sheets(path: Path) -> list[Sheet]:
    """`book.xlsx#NAME` is one sheet of a workbook."""
    file = file_of(path)
    require_file(file)
    with file.open("rb") as opened:
        start = opened.read(8)
    if start.startswith(b"PK\x03\x04"):
        return _worksheets(file, path.name.removeprefix(file.name).removeprefix("#"))
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file}: this workbook is in the old .xls format, or has a password. Save it as plain .xlsx.")
    return delimited(read_text(file), file)


def file_of(path: Path) -> Path:
    return path.with_name(re.sub(r"(\.xls[xm])#.*", r"\1", path.name, flags=re.IGNORECASE)) if path.name else path


def delimited(text: str, path: Path) -> list[Sheet]:
    return [Sheet(partial(_split, text, one, path), one) for one in DELIMITERS if one in text or one == ","]


def _split(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    if delimiter == " ":
        numbered = enumerate(io.StringIO(text), 1)
        yield from ((line, cells) for line, content in numbered if (cells := _words(content)))
        return
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Look for a stray quote.") from None


def _words(line: str) -> list[str]:
    """A unit in brackets stays with the name before it."""
    if '"' in line and line.count('"') % 2 == 0 and "'" not in line and "\\" not in line:
        return shlex.split(line)
    if "(" in line or "[" in line:
        return re.findall(r"[^\s(\[]+ (?:\([^()]*\)|\[[^\[\]]*\])(?!\S)|\S+", line)
    return line.split()


def _worksheets(file: Path, title: str) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(file) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > MAX_BYTES:
                raise InputError(
                    f"{file}: it unpacks to {size >> 20} MiB, over the limit of {MAX_BYTES >> 20}. Save it as CSV."
                )
        load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        with (
            warnings.catch_warnings(action="ignore"),
            closing(load(io.BytesIO(content := file.read_bytes()), data_only=True)) as values,
            closing(load(io.BytesIO(content))) as formulas,
        ):
            titles = [sheet.title for sheet in values.worksheets]
            if title and title not in titles:
                raise InputError(f"{file}: there is no sheet '{title}'. {suggest(title, titles)}")
            chosen = [title] if title else [one for one in titles if values[one].sheet_state == "visible"]
            return [Sheet(list(_cells(values[one], formulas[one])).__iter__, title=one) for one in chosen]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl answers a foreign or damaged file with a dozen kinds of error
        raise InputError(f"{file}: this is no readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None


def _cells(values: Any, formulas: Any) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs record too small a range.
    for line, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True), 1):
        if any(cells := [_shown(cell, formula) for cell, formula in zip(*pair, strict=True)]):
            yield line, cells


def _shown(cell: Any, formula: Any) -> str:
    """A formula that was never calculated stands for itself, so that it is refused and not taken as missing."""
    value = formula if cell.value is None and cell.data_type == "n" else cell.value
    return "" if value is None else str(value).strip()
