"""Checking that the lines which were left out of a solver's table were mere remarks.

Words alone do not tell a remark from a damaged row or from the heading of another table. The rows around it do: a lost
row leaves a gap in the coordinate, and another table does not carry on where the first one stopped.
"""

import re
from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from math import isclose, isfinite, isnan, nan

import numpy as np

from calibrant.io.tables.cells import Row, is_comment, is_number, number_in
from calibrant.io.tables.table import Table
from calibrant.simulators.outputs import RunFailure

# Steps of the coordinate are even if they agree within this share, which allows for rounding in print.
_SAME_STEP = 0.01
# A step that is more than this many times the largest so far is a leap. Rows at each power of ten stay within it.
_LEAP = 10
# A line of names has no verb, as "restarting solver" or "MESH REFINED" have, and is not spelled like "Next stage".
_MESSAGE = re.compile(r"(?i:[a-z]{2}(ing|[a-df-z]ed)\b)|[.:!]$|^[A-Z][a-z]+( [a-z]+)+$")


def require_no_lost_row(table: Table, remarks: Sequence[Row], coordinate_column: int) -> None:
    """Raise `RunFailure` if a remark holds the row that is missing at its place, behind or before some words.

    A kind of remark, known by its words, is harmless if any one of that kind does not fit in so.
    """
    suspects: dict[tuple[str, ...], Row] = {}
    harmless = set()
    for line, cells in remarks:
        kind = tuple(cell for cell in cells if not is_number(cell))
        if kind in harmless or is_comment(cells):
            continue
        if _fills_gap(cells, table.rows, bisect_left(table.lines, line), coordinate_column):
            suspects.setdefault(kind, (line, cells))
        else:
            harmless.add(kind)

    for kind, (line, cells) in suspects.items():
        if kind not in harmless:
            raise RunFailure(
                f"{table.path}, line {line}: '{' '.join(cells)}' seems to be a row of the table, with words in it. "
                "If it is a mere remark, or its values are good, pick the values with a `pattern`"
            )


def _fills_gap(cells: list[str], rows: list[list[str]], next_row: int, column: int) -> bool:
    """Say whether a remark above the row `next_row` has a coordinate, in its `column`, that the rows there skip."""
    if not 0 < next_row < len(rows):
        return False
    around = range(next_row - 2, next_row + 2)
    earlier, above, below, later = (_number(rows[row][column]) if 0 <= row < len(rows) else nan for row in around)
    gap = below - above
    steps_around = [above - earlier, later - below]
    if any(isclose(gap, step, rel_tol=_SAME_STEP) for step in steps_around):
        return False
    if is_number(cells[0]) and column < len(cells):
        return min(above, below) < _number(cells[column]) < max(above, below)

    # Behind words, numbers are common in messages. So these must be a whole row's, and make the steps even.
    like_row = rows[next_row]
    ending = cells[-len(like_row) :]
    if len(ending) < len(like_row):
        return False
    if any(is_number(cell) and not is_number(word) for cell, word in zip(like_row, ending, strict=True)):
        return False
    offset = _number(ending[column]) - above
    steps = [step for step in steps_around if not isnan(step)] or [gap / 2]
    return any(0 < _count_of_steps(offset, step) < _count_of_steps(gap, step) for step in steps)


def _count_of_steps(distance: float, step: float) -> int:
    """Return how many steps make up a distance, or 0 if no whole number of them does."""
    count = distance / step if step else nan
    if not isfinite(count) or abs(count - round(count)) > _SAME_STEP:
        return 0
    return round(count)


def require_one_table(table: Table, remarks: Sequence[Row], count_column: int) -> None:
    """Raise `RunFailure` if other names, set apart from the rows above, head rows that do not carry on from those.

    The `count_column` holds the coordinate, or else may count the rows. It tells only if it has risen so far. A leap
    in it may be a new stage of the solver, so that counts only below a title and names.
    """
    between: dict[int, list[Row]] = {}
    for line, cells in remarks:
        next_row = bisect_left(table.lines, line)
        if 0 < next_row < len(table.rows) and re.search(r"\w", "".join(cells)):
            between.setdefault(next_row, []).append((line, cells))
    headed_rows = [row for row, texts in between.items() if _has_names(texts, table.lines[row - 1], len(table.rows[0]))]
    if not headed_rows:
        return

    steps = [later - earlier for earlier, later in pairwise(_number(cells[count_column]) for cells in table.rows)]
    has_risen = np.logical_and.accumulate([True, *(step > 0 for step in steps)])
    largest_steps = np.maximum.accumulate([0.0, *steps])
    for row in headed_rows:
        step = steps[row - 1]
        leaps = len(between[row]) > 1 and step > _LEAP * largest_steps[row - 1] > 0
        if has_risen[row - 1] and (step < 0 or leaps):
            line, cells = between[row][0]
            raise RunFailure(
                f"{table.path}, line {line}: another table seems to begin here. Leave it out with "
                f'before = "{max(cells, key=len)}" under `results`, or take only it with `after`'
            )


def _has_names(texts: list[Row], line_of_last_row: int, width: int) -> bool:
    """Say whether the lines between two rows hold a name for each column, below a blank line or a title."""
    for line, words in texts:
        is_names = len(words) == width and not any(map(is_number, words)) and not _MESSAGE.search(" ".join(words))
        if is_names and line > line_of_last_row + 1:
            return True
    return False


def _number(cell: str) -> float:
    """Return a cell's number, or NaN if it holds none."""
    value = number_in(cell)
    return nan if value is None else value
