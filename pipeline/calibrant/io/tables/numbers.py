"""Telling a decimal mark from a thousands separator, which takes more than the one cell.

"1,234" and "1.234" are *ambiguous*. Other cells may show what their mark is: "0,5" does, and so does "1.234.567".
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.io.tables.cells import BOUND_SIGNS, StoredNumber, is_number, parse_number, split_bound

_AMBIGUOUS = re.compile(r"[+\u2212-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# Like 1,234.5 or 1.234.567 or 1'234 or 1 234,5.
_GROUPED = re.compile(
    r"(?P<whole>[+\u2212-]?[1-9]\d{0,2}(?P<separator>[., '\u2019])\d{3}(?:(?P=separator)\d{3})*)"
    r"(?:(?!(?P=separator))(?P<decimal_mark>[.,])(?P<fraction>\d+))?",
    re.ASCII,
)
_SHORT_WHOLE_NUMBER = re.compile(r"[+\u2212-]?[1-9]\d{1,2}", re.ASCII)
_PLAIN_CHARACTERS = re.compile(r"[0-9eE.+-]*")
_OTHER_MARK = {".": ",", ",": "."}


class AmbiguousNumber(ValueError):
    """A cell's mark could be a decimal mark or a thousands separator."""


class NumberFormat:
    """The decimal mark and the thousands separator of one table, as declared or as its cells show them."""

    def __init__(self, rows: Sequence[Sequence[str]], decimal: str | None, delimiter: str = "") -> None:
        """`decimal` is the mark that the user has declared, if any.

        `delimiter` parts the cells. Countries where points part thousands use a semicolon for it, and hardly a comma.
        """
        self._rows = rows
        self._declared = decimal
        self._delimiter = delimiter

    def parse_if_plain(self, cells: list[str]) -> Array | None:
        """Return the cells as floats if all are finite numbers like -1.5e3 beyond doubt, and else None. It is quick."""
        joined = "".join(cells)
        if not _PLAIN_CHARACTERS.fullmatch(joined):
            return None
        if "." in joined and self.doubts_points(cells):
            return None
        try:
            values = np.array(cells, dtype=float)
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    def doubts_points(self, cells: list[str]) -> bool:
        """Say whether the point of an ambiguous number in this column may part thousands.

        It may if the table has decimal commas. If no cell shows the mark, it may between semicolons, and beside
        whole numbers like 412, which a writer of three decimals would not have left bare. Between commas, those must
        also be of a size with the thousands.
        """
        if self._declared:
            return self._declared == ","
        if "," in self._shown_marks:
            return True
        if any("." in cell and _shown_mark(cell) == "." for cell in self._cells()):
            return False
        if self._delimiter == ",":
            return _are_nearer_as_thousands(cells)
        return self._delimiter == ";" or any(map(_SHORT_WHOLE_NUMBER.fullmatch, cells))

    def parse(self, cell: str, doubts_points: bool) -> float | None:
        """Return a cell's number, or None if it is none. Raises `AmbiguousNumber` if the table leaves it open."""
        grouped = _GROUPED.fullmatch(cell)
        if self._declared:
            return _parse_with(self._declared, cell, grouped)
        if grouped and not _AMBIGUOUS.fullmatch(cell):
            return _ungrouped(grouped)

        if grouped and self._parts_thousands(grouped["separator"]):
            return _ungrouped(grouped)
        if "," in cell and is_number(cell):
            if self._shown_marks != {","}:
                raise AmbiguousNumber
            return parse_number(cell.replace(",", "."))
        if grouped and doubts_points:
            raise AmbiguousNumber
        return parse_number(cell)

    def _parts_thousands(self, mark: str) -> bool:
        """Say whether some cell shows the mark as a thousands separator, and none as a decimal mark."""
        return mark in self._shown_separators and self._shown_marks == {_OTHER_MARK[mark]}

    @cached_property
    def _shown_marks(self) -> set[str]:
        """The marks that some cell shows to be decimal. A table without commas needs no search, and gives none."""
        if not any("," in "".join(row) for row in self._rows):
            return set()
        marks = {_shown_mark(cell) for cell in self._distinct_cells_with_marks}
        return marks - {""}

    @cached_property
    def _shown_separators(self) -> set[str]:
        clear_cells = (cell for cell in self._distinct_cells_with_marks if not _AMBIGUOUS.fullmatch(cell))
        return {match["separator"] for match in map(_GROUPED.fullmatch, clear_cells) if match}

    @cached_property
    def _distinct_cells_with_marks(self) -> Iterable[str]:
        typed_cells = (cell for cell in self._cells() if not isinstance(cell, StoredNumber))
        return {cell for cell in typed_cells if "," in cell or "." in cell}

    def _cells(self) -> Iterator[str]:
        """Yield every cell, and the limit in place of one like "<0,05"."""
        for row in self._rows:
            for cell in row:
                yield split_bound(cell)[1] if cell.startswith(BOUND_SIGNS) else cell


def is_grouped(cell: str) -> bool:
    """Say whether a cell can be read as a number whose thousands are parted."""
    return bool(_GROUPED.fullmatch(cell))


def is_printed_number(cell: str) -> bool:
    """Say whether a cell is a number, perhaps like "1,234.5". One like "1 234" is more likely two cells."""
    return is_number(cell) or ("," in cell and is_grouped(cell))


def _are_nearer_as_thousands(cells: list[str]) -> bool:
    """Say whether the numbers like 1.234 are a smaller factor from the whole ones as thousands than as decimals."""
    wholes = [abs(parse_number(cell) or 0) for cell in cells if _SHORT_WHOLE_NUMBER.fullmatch(cell)]
    decimals = [abs(parse_number(cell) or 0) for cell in cells if "." in cell and _AMBIGUOUS.fullmatch(cell)]
    if not wholes or not decimals:
        return False
    return bool(np.median(wholes) > np.sqrt(1000) * np.median(decimals))


def _shown_mark(cell: str) -> str:
    """Return the decimal mark that a cell with a point or a comma shows to be in use, or "" if it shows none."""
    if _AMBIGUOUS.fullmatch(cell):
        return ""
    grouped = _GROUPED.fullmatch(cell)
    if grouped:
        return grouped["decimal_mark"] or _OTHER_MARK.get(grouped["separator"], "")
    if is_number(cell):
        return "," if "," in cell else "."
    return ""


def _parse_with(decimal: str, cell: str, grouped: re.Match[str] | None) -> float | None:
    """Return the number in a cell whose decimal mark is known, or None if it is no such number."""
    if grouped and grouped["separator"] != decimal and grouped["decimal_mark"] in (None, decimal):
        return _ungrouped(grouped)
    if _OTHER_MARK[decimal] in cell:
        return None
    return parse_number(cell.replace(",", "."))


def _ungrouped(grouped: re.Match[str]) -> float | None:
    whole = grouped["whole"].replace(grouped["separator"], "")
    return parse_number(f"{whole}.{grouped['fraction'] or 0}")
