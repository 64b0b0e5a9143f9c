"""Splitting text into rows of cells, so that no stray quote swallows the rows below it."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from calibrant.errors import InputError
from calibrant.tables.cells import Row, is_datum, is_number
from calibrant.tables.form import BESIDE_FILE

# Text is cut into lines this many characters at a time, so that a look at its top costs little.
_CHUNK = 1 << 18
# A quoted cell may go on for this many lines. A quote that is still open then was never meant to open one.
_MOST_LINES_IN_A_CELL = 50

# Quoted text; a name with its unit, like "time (s)" or "y [m]"; or else any one word.
_WORD = re.compile(r'"(?P<quoted>[^"\s][^"]*|)"(?!\S)|[^\s(\[]+ (?:\([^()]*\)|\[[^\[\]]*\])(?!\S)|\S+')
_WIDE_GAP = re.compile(r"\s{2,}|\t")


def split_at_delimiter(text: str, delimiter: str, path: Path, quotes: bool | None) -> Iterator[Row]:
    """Yield the rows that hold anything, split by the rules of CSV, with the spaces around each cell removed.

    `quotes` says whether a quoted cell may hold lines that look like rows. With None, such a cell is refused.
    """
    numbered = enumerate(_lines(text), start=1)
    ahead: deque[tuple[int, str]] = deque()  # Lines that were read in search of a closing quote.
    for numbered_line in numbered:
        line, content = numbered_line
        if '"' not in content:
            cells = list(map(str.strip, content.split(delimiter)))
            if any(cells):
                yield line, cells
            continue

        ahead.append(numbered_line)
        while ahead:
            line, content = ahead.popleft()
            whole_row = _quoted_cells(content, delimiter)
            if whole_row is None and quotes is not False:
                ahead.extend(islice(numbered, _MOST_LINES_IN_A_CELL - len(ahead)))
                whole_row = _over_several_lines(line, content, ahead, delimiter, path, quotes)
            cells = whole_row or _plain_cells(content, delimiter)
            if any(cells):
                yield line, cells


def split_at_spaces(text: str, keeps_phrases: bool) -> Iterator[Row]:
    """Yield the rows that hold anything, with a cell for each word.

    Text in double quotes stays whole, and a unit in brackets stays with its name. With `keeps_phrases`, a line that
    begins with a word is split only where it has two spaces or more.
    """
    for line, content in enumerate(_lines(text), start=1):
        if '"' in content or "(" in content or "[" in content:
            cells = [word[0] if word["quoted"] is None else word["quoted"] for word in _WORD.finditer(content)]
        else:
            cells = content.split()
        if not any(cells):
            continue
        if keeps_phrases and not is_datum(cells[0]):
            cells = _phrases(content)
        yield line, cells


def _phrases(content: str) -> list[str]:
    """Split a line at its wide gaps. Numbers are split at every gap."""
    cells: list[str] = []
    for phrase in _WIDE_GAP.split(content.strip()):
        words = phrase.split()
        cells += words if all(map(is_number, words)) else [phrase]
    return cells


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _CHUNK)
        if stop < 0:
            stop = len(text)
        yield from text[start:stop].split("\n")
        start = stop + 1


def _plain_cells(content: str, delimiter: str) -> list[str]:
    """Split a line in which a quote opens nothing. A cell that is quoted as a whole still loses its quotes."""
    cells = [cell.strip() for cell in content.split(delimiter)]
    return [cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell for cell in cells]


def _quoted_cells(content: str, delimiter: str) -> list[str] | None:
    """Return the cells of a row that has quotes, or None if it ends inside a quoted cell."""
    plain = [cell.strip() for cell in content.split(delimiter)]
    has_only_ditto_marks = all(cell == '"' or '"' not in cell for cell in plain)
    if has_only_ditto_marks and "\n" not in content:
        return plain

    # A row that is still open takes the added line into its last cell.
    try:
        rows = list(csv.reader([content + "\n", "end"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # A cell is longer than the module allows.
        return plain
    return [cell.strip() for cell in rows[0]] if len(rows) == 2 else None


def _over_several_lines(
    line: int, content: str, ahead: deque[tuple[int, str]], delimiter: str, path: Path, quotes: bool | None
) -> list[str] | None:
    """Return the cells of a row whose quoted cell is closed in the lines `ahead`, and take those lines away.

    Return None if the quote is a stray one. Raise `InputError` if the cell would hold what looks like a row.
    """
    following = [later for _, later in ahead]
    for count, last in enumerate(following, start=1):
        if '"' not in last:
            continue
        cells = _quoted_cells("\n".join([content, *following[:count]]), delimiter)
        if cells is None:
            continue

        swallows_rows = any(_is_like(content, later, delimiter) for later in following[:count])
        if swallows_rows and quotes is None:
            closes_a_cell = re.search(rf'[^{re.escape(delimiter)}"]"\s*({re.escape(delimiter)}|$)', last)
            if not closes_a_cell or last.count('"') % 2 == 0:
                return None
            raise InputError(
                f"{path}, line {line}: a quote opens here and closes on line {line + count}, around what looks like "
                f"rows. Give `quotes = false` {BESIDE_FILE} if they are rows, or `quotes = true` if they are one cell."
            )
        for _ in range(count):
            ahead.popleft()
        return cells
    return None


def _is_like(content: str, other: str, delimiter: str) -> bool:
    """Say whether two lines both have a number in some column, as two rows of a table do."""
    pairs = zip(content.split(delimiter), other.split(delimiter), strict=False)
    return any(is_datum(cell.strip('" ')) and is_datum(other_cell.strip('" ')) for cell, other_cell in pairs)
