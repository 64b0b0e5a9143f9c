"""The one reader of users' tables. It keeps line numbers, so that every complaint can name its place."""

import csv
import io
import re
import shlex
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.text import read_text
from calibrant.errors import InputError, suggest

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014", "<na>"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def has(self, name: str) -> bool:
        return bool(_matches(name, self.header))

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def text(self, name: str) -> list[str]:
        found = _matches(name, self.header)
        if not found:
            raise InputError(f"{self.path}: there is no column '{name}'. {suggest(name, self.header)}")
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are named '{name}'. Rename all but one.")
        return [row[found[0]] for row in self.rows]

    def is_text(self, name: str) -> bool:
        """Whether most of a column's cells are words. One slip among numbers stays an error."""
        cells = {cell for cell in self.text(name) if cell.casefold() not in _MISSING}
        return 2 * sum(not _is_number(cell) for cell in cells) >= max(len(cells), 1)

    def numbers(self, name: str) -> Array:
        """A column of numbers, with NaN for its missing values."""
        cells = self.text(name)
        return np.array([self._number(cell, row, name) for row, cell in enumerate(cells)], dtype=float)

    def _number(self, cell: str, row: int, name: str) -> float:
        if cell.casefold() in _MISSING:
            return np.nan
        plain = cell.replace("\u2212", "-")
        if _COMMA_NUMBER.fullmatch(plain) and self._decimal_marks == {","}:
            plain = plain.replace(",", ".")
        unclear = _GROUPED.fullmatch(plain) and "." in cell and "," in self._decimal_marks
        if _NUMBER.fullmatch(plain) and not unclear:
            value = float(plain.lower().replace("d", "e"))
            if np.isfinite(value):
                return value
        if _is_number(cell) and (unclear or "," in cell):
            raise InputError(
                f"{self.place(row)}: '{cell}' in column '{name}' could hold a decimal mark or a thousands "
                "separator. Save the file with decimal points and no thousands separators."
            )
        raise InputError(
            f"{self.place(row)}: '{cell}' in column '{name}' is not a number. "
            "Correct it, or leave the cell empty if the value is missing."
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell shows to be decimal. "1,234" shows nothing; "0,5" does."""
        cells = (cell.replace("\u2212", "-") for row in self.rows for cell in row)
        return {
            "," if "," in cell else "."
            for cell in cells
            if ("," in cell or "." in cell) and _is_number(cell) and not _GROUPED.fullmatch(cell)
        }


def read_table(path: Path, columns: Sequence[str]) -> Table:
    """Read a delimited table. Its header is the first line that names most of `columns`."""
    text = read_text(path)
    head = "\n".join(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    candidates = [
        (sum(bool(_matches(name, cells)) for name in columns), line, cells, delimiter)
        for delimiter in _DELIMITERS
        for line, cells in _header_candidates(head, delimiter, path)
    ]
    if not candidates:
        raise InputError(f"{path}: the file is empty. It needs a header line, then rows of values.")
    # A title may mention a column's name, so prefer real delimiters, and among equals the later line.
    found, start, header, delimiter = max(
        candidates, key=lambda c: (c[0], c[3] != " ", c[1]) if c[0] else (0, c[3] != " " and len(c[2]) > 1, -c[1])
    )
    if not found and columns:
        raise InputError(f"{path}, line {start}: there is no column '{columns[0]}'. {suggest(columns[0], header)}")
    body = [(line, cells) for line, cells in _split(text, delimiter, path) if line > start]
    if not all(_is_comment(cells) and len(cells) == len(header) > 1 for _, cells in body):  # Else labels, like #1.
        body = [(line, cells) for line, cells in body if not _is_comment(cells) and cells != header]
    if len(body) > 1 and _is_unit_row(body[0][1], body[1][1]):
        body = body[1:]
    if not body:
        raise InputError(f"{path}: there are no rows under the header on line {start}. Add some.")
    for line, cells in body:
        if any(cells[len(header) :]) or (delimiter == " " and len(cells) < len(header)):
            raise InputError(
                f"{path}, line {line}: {len(cells)} values under {len(header)} column names. Give each row "
                "one value a column (NA if it is missing), and use decimal points in a comma-separated file."
            )
    rows = [(cells + [""] * len(header))[: len(header)] for _, cells in body]
    return Table(path, header, rows, [line for line, _ in body])


def read_matrix(path: Path) -> Array:
    """Read a square table of numbers, skipping a header line and a column of labels if it has them."""
    text = read_text(path)
    for delimiter in _DELIMITERS:
        body = [row for row in _split(text, delimiter, path) if not _is_comment(row[1])]
        for rows, skip in ((body, 0), (body[1:], 0), (body[1:], 1)):
            if rows and all(len(cells) - skip == len(rows) for _, cells in rows):
                header = [str(column + 1) for column in range(len(rows))]
                table = Table(path, header, [cells[skip:] for _, cells in rows], [line for line, _ in rows])
                if not any(table.is_text(name) for name in header):
                    return np.column_stack([table.numbers(name) for name in header])
    raise InputError(f"{path}: this is not a square table of numbers. Give as many rows as columns.")


def _split(text: str, delimiter: str, path: Path) -> list[Row]:
    """The rows that hold anything, with their line numbers."""
    if delimiter == " ":
        rows = [(number, _words(line)) for number, line in enumerate(text.split("\n"), 1)]
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Look for a stray quote.") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _words(line: str) -> list[str]:
    return shlex.split(line) if '"' in line and line.count('"') % 2 == 0 and "'" not in line else line.split()


def _header_candidates(head: str, delimiter: str, path: Path) -> list[Row]:
    """Rows up to the first of plain numbers, without the comment mark that numpy puts before a header."""
    candidates: list[Row] = []
    for line, cells in _split(head, delimiter, path):
        if candidates and any(_is_number(cell) for cell in cells) and all(map(_is_value, cells)):
            break
        if _is_comment(cells):
            cells = [cells[0].lstrip("#% "), *cells[1:]]
            cells = cells[1:] if delimiter == " " and not cells[0] else cells
        if all(cells != seen for _, seen in candidates):
            candidates.append((line, cells))
    return candidates


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is a cell, and not a comment."""
    return cells[0].startswith(("#", "%")) and not re.fullmatch(r"#([A-Z/0]+[!?]|N/A)", cells[0].upper())


def _is_number(cell: str) -> bool:
    plain = cell.replace("\u2212", "-")
    return bool(_NUMBER.fullmatch(plain) or _COMMA_NUMBER.fullmatch(plain))


def _is_value(cell: str) -> bool:
    return _is_number(cell) or cell.casefold() in _MISSING


def _is_unit_row(first: list[str], second: list[str]) -> bool:
    """A row with no number in it, whose words stand above numbers."""
    if any(_is_number(cell) or cell[:1].isdigit() for cell in first if not cell.startswith("1/")):
        return False
    return any(a and _is_number(b) for a, b in zip(first, second, strict=False))


def _matches(name: str, header: Sequence[str]) -> list[int]:
    """The columns called `name`: exactly, else but for case and spaces, else but for a bracketed unit."""
    if exact := [i for i, cell in enumerate(header) if cell == name]:
        return exact
    wanted = _folded(name)
    if folded := [i for i, cell in enumerate(header) if _folded(cell) == wanted]:
        return folded
    return [i for i, cell in enumerate(header) if _folded(re.sub(r"[(\[].*[)\]]$", "", cell)) == wanted]


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()
