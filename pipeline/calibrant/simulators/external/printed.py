"""Finding a table of numbers in what a solver printed, among its banners, messages and page headers."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.simulators.outputs import RunFailure
from calibrant.tables.cells import is_breakdown, is_comment, is_number, is_value, matches, number
from calibrant.tables.sheets import Row, delimited
from calibrant.tables.table import Table

# Fixed formats leave no space before a minus sign.
_RUN_TOGETHER = re.compile(r"(?<=[\d.])(?=-\d*\.\d)")
_NUMBER_START = re.compile(r"[+-]?\.?\d|\*+\.?\d")


@dataclass(frozen=True)
class Printed:
    table: Table
    """Without a line of names, its header is empty."""
    is_closed: bool
    """Whether anything, if only a line end, follows its last value."""

    @classmethod
    def find(cls, text: str, path: Path, columns: Mapping[str, str | int]) -> "Printed":
        """`columns` are names or numbers, which the table need not all have."""
        names = [column for column in columns.values() if isinstance(column, str)]
        fewest = max((column for column in columns.values() if isinstance(column, int)), default=1)
        sheets = delimited(_RUN_TOGETHER.sub(" ", text).replace('"', "") + " ", path)
        readings = [_reading([(line, _trimmed(cells)) for line, cells in one.rows()], names, fewest) for one in sheets]
        _, header, width, rows = max(readings, key=lambda reading: reading[0])
        body = _body(rows, header, width, path)
        if not body:
            raise RunFailure(f"{path}: it holds no table of numbers" + f" with {fewest} columns" * (fewest > 1))
        table = Table(path, header, [cells for _, cells in body], [line for line, _ in body], frozenset(names))
        return cls(table, body[-1][0] <= text.count("\n"))

    @property
    def width(self) -> int:
        return len(self.table.rows[0])

    def column(self, column: str | int, may_be_blank: bool = False) -> tuple[Array, list[int]] | None:
        """Its values and their lines; None if there is no such name."""
        table = self.table
        if isinstance(column, str) and not table.has(column):
            return None
        index = table.index(column) if isinstance(column, str) else column - 1
        if index >= self.width:
            raise RunFailure(f"{table.place(0)}: it has {self.width} columns, so there is no column {column}")
        rows = [row for row, cells in enumerate(table.rows) if cells[index] or not may_be_blank] or [0]
        cells = [table.rows[row][index] for row in rows]
        values = [number(cell.replace(",", ".")) for cell in cells]
        for row, cell, value in zip(rows, cells, values, strict=True):
            if value is None or not np.isfinite(value):
                why = "overflowed its field" if "*" in cell else "is not a finite number"
                raise RunFailure(f"{table.place(row)}: '{cell}' in column {column!r} {why}")
        if not self.is_closed and index == self.width - 1 and _is_cut(cells):
            raise RunFailure(f"{table.place(-1)}: the file ends in the middle of the number '{cells[-1]}'")
        return np.array(values), [table.lines[row] for row in rows]

    def hint(self, name: str) -> str:
        return suggest(name, self.table.header) or f"Its {self.width} columns have no names: number them in `columns`."


def _reading(rows: list[Row], names: list[str], fewest: int) -> tuple[tuple[int, int], list[str], int, list[Row]]:
    """How well this way of splitting suits; and the header, the width and the rows from the table's first on."""
    numeric = [i for i, (_, cells) in enumerate(rows) if len(cells) >= fewest and _is_numeric(cells)]
    wordy = sorted(set(range(len(rows))) - set(numeric))
    score = sum(len(rows[i][1]) for i in numeric)
    best = 0, 0, list[str]()
    for index in wordy[:5000]:
        cells = _uncommented(rows[index][1])
        found = sum(bool(matches(name, cells)) for name in names)
        below = (cells for _, cells in rows[index + 1 : index + 5] if not is_comment(cells))
        if found > best[0] and any(len(one) == len(cells) and any(map(_is_solved, one)) for one in below):
            best = found, index, cells
    if best[0]:
        return (best[0], score), best[2], len(best[2]), rows[best[1] + 1 :]
    if not numeric:
        return (0, 0), [], 0, []
    counts = Counter(len(rows[i][1]) for i in numeric)
    width = max(counts, key=lambda width: (counts[width], width))
    first = next(i for i in numeric if len(rows[i][1]) == width)
    while first and _NUMBER_START.match(rows[first - 1][1][0]) and "*" in "".join(rows[first - 1][1]):
        first -= 1
    above = [_uncommented(cells) for _, cells in rows[max(first - 3, 0) : first] if not _is_rule(cells)]
    header = next((cells for cells in above if len(cells) == width and not any(map(is_number, cells))), [])
    return (0, score), header, width, rows[first:]


def _body(rows: list[Row], header: list[str], width: int, path: Path) -> list[Row]:
    """A line that starts like a number must be a whole row. Other lines are the solver's remarks."""
    body: list[Row] = []
    stars: int | None = None
    for line, cells in rows:
        if is_comment(cells) or cells == header:
            continue
        if len(cells) == 1 < width and set(cells[0]) == {"*"}:
            stars = stars or (line if body else None)
            continue
        is_labelled = len(cells) == width and bool(header) and any(map(is_number, cells))
        if _NUMBER_START.match(cells[0]) or is_breakdown(cells[0]) or is_labelled:
            if len(cells) != width or stars:
                what = "an overflowed row" if stars else f"{len(cells)} values in a table of {width} columns"
                short = "; the file may be cut short" * (line == rows[-1][0] and not stars)
                raise RunFailure(f"{path}, line {stars or line}: {what}{short}")
            body.append((line, cells))
    if body and _NUMBER_START.match(body[0][1][0]):  # The first column holds no labels, so those were remarks too.
        body = [row for row in body if _NUMBER_START.match(row[1][0]) or is_value(row[1][0])]
    return body


def _is_numeric(cells: list[str]) -> bool:
    return any(map(is_number, cells)) and all(map(is_value, cells))


def _is_solved(cell: str) -> bool:
    return is_number(cell) or is_breakdown(cell)


def _is_rule(cells: list[str]) -> bool:
    return not re.search(r"\w", "".join(cells))


def _uncommented(cells: list[str]) -> list[str]:
    first = cells[0].lstrip("#%! ")
    return [first, *cells[1:]] if first or not cells[0] else cells[1:]


def _trimmed(cells: list[str]) -> list[str]:
    """Without the empty cell that a delimiter at the end of each line leaves."""
    return cells[:-1] if len(cells) > 1 and not cells[-1] else cells


def _is_cut(cells: list[str]) -> bool:
    """Whether the last number lacks what all the others end with: so many decimals, an exponent, or a point."""
    if len(cells) < 3:
        return False
    *others, last = (re.sub(r"\d", "0", re.sub(r"^[+-]?\d*", "", cell)).replace("+", "-") for cell in cells)
    return all(len(other) > len(last) for other in others) and (
        len(set(map(len, others))) == 1 or not last or ("-" in others[-1] and "-" not in last)
    )
