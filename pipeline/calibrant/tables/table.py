"""A table's cells, and their reading as numbers."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError, suggest
from calibrant.tables.cells import has_decimal_comma, is_breakdown, is_missing, is_number, matches, number, ungrouped

_GROUPED = re.compile(r"[+\u2212-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_SPACES = re.compile("[\u00a0\u2009\u202f]")
_PLAIN = re.compile(r"[0-9eE.+-]*")


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    claimed: frozenset[str] = field(default_factory=frozenset)
    """Names that the campaign uses. A column called exactly `T` is never taken for `t` as well."""

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def index(self, name: str) -> int:
        found = self._matches(name)
        if not found:
            raise InputError(f"{self.path}: there is no column '{name}'. {suggest(name, self.header[:40])}")
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are named '{name}'. Rename all but one.")
        return found[0]

    def text(self, column: str | int) -> list[str]:
        """With one spelling of what looks the same: plain spaces, and accents joined to their letters."""
        index = column if isinstance(column, int) else self.index(column)
        cells = (row[index] for row in self.rows)
        return [cell if cell.isascii() else unicodedata.normalize("NFC", _SPACES.sub(" ", cell)) for cell in cells]

    def is_text(self, name: str) -> bool:
        """Whether most of a column's cells are words. One slip among numbers stays an error."""
        cells = {cell for cell in self.text(name) if not is_missing(cell)}
        return 2 * sum(not is_number(cell) for cell in cells) >= max(len(cells), 1)

    def numbers(self, column: str | int, breakdowns: bool = False) -> Array:
        """A column of numbers, with NaN for its missing values; and, with `breakdowns`, for `****` and its like."""
        cells = self.text(column)
        if not self._has_commas and _PLAIN.fullmatch("".join(cells)):
            with suppress(ValueError):
                if np.isfinite(values := np.array(cells, dtype=float)).all():
                    return values
        name = self.header[column] if isinstance(column, int) else column
        return np.array(
            [
                np.nan if breakdowns and is_breakdown(cell) else self._number(cell, row, name)
                for row, cell in enumerate(cells)
            ],
            dtype=float,
        )

    def _matches(self, name: str) -> list[int]:
        return [i for i in matches(name, self.header) if self.header[i] == name or self.header[i] not in self.claimed]

    def _number(self, cell: str, row: int, name: str) -> float:
        if is_missing(cell):
            return np.nan
        if (value := ungrouped(cell)) is not None:
            return value
        plain = cell.replace(",", ".") if has_decimal_comma(cell) and self._decimal_marks == {","} else cell
        unclear = _GROUPED.fullmatch(cell) and "." in cell and "," in self._decimal_marks
        if not unclear and (value := number(plain)) is not None and np.isfinite(value):
            return value
        if is_number(cell) and (unclear or "," in cell):
            raise InputError(
                f"{self.place(row)}: '{cell}' in column '{name}' could hold a decimal mark or a thousands "
                "separator. Save the file with decimal points and no thousands separators."
            )
        raise InputError(
            f"{self.place(row)}: '{cell}' in column '{name}' is not a number. "
            "Correct it, or leave the cell empty if the value is missing."
        )

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in "".join(row) for row in self.rows)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell shows to be decimal. "1,234" shows nothing; "0,5" does."""
        return {
            "," if "," in cell else "."
            for row in (self.rows if self._has_commas else [])
            for cell in row
            if ("," in cell or "." in cell) and is_number(cell) and not _GROUPED.fullmatch(cell)
        }
