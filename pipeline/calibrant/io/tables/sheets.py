"""Splitting a file into rows of cells, in each way that may be the right one.

Each way is called a sheet. A workbook has one for each worksheet, and a text file one for each delimiter in it.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from calibrant.errors import InputError
from calibrant.io.tables.cells import Row
from calibrant.io.tables.form import PLAIN, Form
from calibrant.io.tables.splitting import split_at_delimiter, split_at_spaces
from calibrant.io.tables.text import decode, read_bytes
from calibrant.io.tables.workbooks import read_worksheets

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
"""What may part the cells of a text file, with its name. The space stands for any stretch of white space."""

# The first bytes of an .xlsx workbook, which is a zip archive; and those of an .xls one, or one with a password.
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"

# Like the end of "book.xlsx#Sheet2".
_WORKBOOK_AND_SHEET = re.compile(r"(?P<suffix>\.xls[xm])#.*", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """One way to read a file as rows of cells."""

    rows: Callable[[], Iterator[Row]]
    """Yields the rows that hold anything, from the top at each call. Text is split only as far as it is read."""
    delimiter: str = ""
    """What parts the cells of a text file. Empty for a worksheet."""
    title: str = ""
    """A worksheet's name. Empty for a text file."""
    text: str = ""
    """All of a text file."""
    encoding: str = ""

    @property
    def facts(self) -> list[str]:
        """Phrases on how the file is read, for its account."""
        if self.title:
            return [f"worksheet '{self.title}'"]
        separator = f"separated by {DELIMITERS[self.delimiter]}"
        return [self.encoding, separator] if self.encoding else [separator]


def sheets(path: Path, form: Form = PLAIN) -> list[Sheet]:
    """Return the sheets of a text file or a workbook. The path `book.xlsx#NAME` gives only the worksheet NAME."""
    file = file_of(path)
    content = read_bytes(file)
    if content.startswith(_ZIP_SIGNATURE):
        worksheets = read_worksheets(file, content, title=path.name.removeprefix(file.name).removeprefix("#"))
        return [Sheet(rows.__iter__, title=title) for title, rows in worksheets.items()]
    if content.startswith(_OLE_SIGNATURE):
        raise InputError(f"{file}: this workbook is in the old .xls format, or has a password. Save it as plain .xlsx.")

    decoded = decode(content, file, form.encoding)
    return text_sheets(decoded.text, file, form.quotes, decoded.encoding)


def file_of(path: Path) -> Path:
    """Return a table's path without any worksheet's name: `book.xlsx` for `book.xlsx#Sheet2`."""
    if not path.name:
        return path
    file_name = _WORKBOOK_AND_SHEET.sub(r"\g<suffix>", path.name)
    return path.with_name(file_name)


def text_sheets(text: str, path: Path, quotes: bool | None = None, encoding: str = "") -> list[Sheet]:
    """Return a sheet for each delimiter that occurs in `text`. `path` is only for messages.

    There is always one for the comma, since a table of one column holds no delimiter at all. Columns that are aligned
    by spaces get a second sheet, in which a heading may have several words.
    """
    splits: list[tuple[str, Callable[[], Iterator[Row]]]] = []
    for delimiter in DELIMITERS:
        if delimiter == " " and delimiter in text:
            splits.append((delimiter, partial(split_at_spaces, text, keeps_phrases=False)))
        elif delimiter == "," or delimiter in text:
            splits.append((delimiter, partial(split_at_delimiter, text, delimiter, path, quotes)))
    if "  " in text:
        splits.append((" ", partial(split_at_spaces, text, keeps_phrases=True)))
    return [Sheet(rows, delimiter, text=text, encoding=encoding) for delimiter, rows in splits]
