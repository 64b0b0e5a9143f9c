"""Splitting text into rows of cells, so that no stray quote swallows the rows below it."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from calibrant import spelling
from calibrant.errors import InputError
from calibrant.io.tables.cells import Row, is_number, looks_numeric
from calibrant.io.tables.form import BESIDE_FILE

# Text is cut into lines this many characters at a time, so that a look at its top costs little.
_CHUNK = 1 << 18
# A quoted cell may go on for this many lines. A quote that is still open then was never meant to open one.
_MOST_LINES_IN_A_CELL = 50

# Quoted text; a name with its unit, like "time (s)" or "y [m]"; or else any one word.
_WORD = re.compile(r'"(?P<quoted>[^"\s][^"]*|)"(?!\S)|[^\s(\[]+ (?:\([^()]*\)|\[[^\[\]]*\])(?!\S)|\S+')
_MARK_BEFORE_QUOTE = re.compile(r'[#%] ?(?=")')
_WIDE_GAP = re.compile(r"\s{2,}|\t")


def split_at_delimiter(text: str, delimiter: str, path: Path, quotes: bool | None) -> Iterator[Row]:
    """Yield the rows that hold anything, split by the rules of CSV, with the spaces around each cell removed.

    `quotes` says whether a quoted cell may hold lines that look like rows. With None, such a cell is refused.
    """
    numbered = enumerate(_lines(text), start=1)
    ahead: deque[tuple[int, str]] = deque()  # Lines that were read in search of a closing quote.
    above: list[str] = []
    for numbered_line in numbered:
        line, content = numbered_line
        if '"' not in content:
            cells = list(map(str.strip, content.split(delimiter)))
            if any(cells):
                above = cells if len(cells) > 1 else above
                yield line, cells
            continue

        ahead.append(numbered_line)
        while ahead:
            line, content = ahead.popleft()
            whole_row = _quoted_cells(content, delimiter)
            if whole_row is None or len(whole_row) < len(above):
                whole_row = _without_pairing_strays(content, delimiter, len(above), whole_row)
            if whole_row is None and quotes is not False:
                ahead.extend(islice(numbered, _MOST_LINES_IN_A_CELL - len(ahead)))
                whole_row = _over_several_lines((line, content), ahead, len(above), delimiter, path, quotes)
            cells = whole_row or _cells_among_strays(content, delimiter)
            if any(cells):
                above = cells if len(cells) > 1 else above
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
        if keeps_phrases and not looks_numeric(cells[0]):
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


def _cells_among_strays(content: str, delimiter: str) -> list[str]:
    """Split a line in which only those quotes count that open and close a whole cell. One alone is a ditto mark."""
    mark = re.escape(delimiter)
    pattern = re.compile(rf' *+"(?!{mark})(?P<quoted>(?:[^"]|"")*+)" *+{mark}|(?P<plain>[^{mark}]*+){mark}')
    matches = pattern.finditer(content + delimiter)
    return [(match["plain"] or (match["quoted"] or "").replace('""', '"')).strip() for match in matches]


def _without_pairing_strays(content: str, delimiter: str, width: int, by_csv: list[str] | None) -> list[str] | None:
    """Return the cells of a line that the rules of CSV leave open (`by_csv` is None), or narrower than the row above.

    Two quotes that were never meant as a pair swallow the cells between them. That shows if the line has the `width`
    without them, and one is a ditto mark, or is not at a cell's edge, or a number stands between them.
    """
    plain = _plain_cells(content, delimiter)
    among_strays = _cells_among_strays(content, delimiter)
    for cells in (among_strays, plain):
        if '"' in cells and len(cells) == width:
            return cells
    if by_csv is None:
        return None
    if len(among_strays) == width:
        return among_strays
    swallows_number = any(is_number(cell) and cell not in by_csv for cell in plain)
    return plain if swallows_number and len(plain) == width else by_csv


def _quoted_cells(content: str, delimiter: str) -> list[str] | None:
    """Return the cells of a row that has quotes, or None if it ends inside a quoted cell."""
    comment_mark = _MARK_BEFORE_QUOTE.match(content)
    if comment_mark:  # Such a line may be the header.
        cells = _quoted_cells(content[comment_mark.end() :], delimiter)
        return cells and [comment_mark[0] + cells[0], *cells[1:]]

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
    first: tuple[int, str], ahead: deque[tuple[int, str]], width: int, delimiter: str, path: Path, quotes: bool | None
) -> list[str] | None:
    """Return the cells of a row whose quoted cell is closed in the lines `ahead`, and take those lines away.

    Return None if the quote is a stray one. Raise `InputError` if the cell would hold what looks like a row.
    `first` is the row's first line with its number, and `width` that of the row above.
    """
    line, content = first
    is_part_of_row = content.count(delimiter) + 1 < width
    following = [later for _, later in ahead]
    for count, last in enumerate(following, start=1):
        if '"' not in last:
            continue
        cells = _quoted_cells("\n".join([content, *following[:count]]), delimiter)
        if cells is None:
            continue

        suspects = [later for later in following[:count] if not is_part_of_row or later.count(delimiter) + 1 >= width]
        swallows_rows = any(_is_like(content, later, delimiter) for later in suspects)
        if swallows_rows and quotes is None:
            closes_a_cell = re.search(rf'[^{re.escape(delimiter)}"]"\s*({re.escape(delimiter)}|$)', last)
            if not closes_a_cell or last.count('"') % 2 == 0:
                return None
            raise InputError(
                f"{path}, line {line}: a quote opens here and closes on line {line + count}, around what looks like "
                f"rows. Give `{spelling.keyword('quotes', False)}` {BESIDE_FILE} if they are rows, "
                f"or `{spelling.keyword('quotes', True)}` if they are one cell."
            )
        for _ in range(count):
            ahead.popleft()
        return cells
    return None


def _is_like(content: str, other: str, delimiter: str) -> bool:
    """Say whether two lines are like two rows: both have a number in some column, or they are as wide and hold one."""
    are_data, others_are_data = (
        [looks_numeric(cell.strip('" ')) for cell in line.split(delimiter)] for line in (content, other)
    )
    if len(are_data) == len(others_are_data) > 1 and any(are_data) and any(others_are_data):
        return True
    return any(first and second for first, second in zip(are_data, others_are_data, strict=False))
