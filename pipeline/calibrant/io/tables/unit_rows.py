"""Telling a row of units, just below a header, from a first row of data whose values are not numbers."""

import re

from calibrant.io.tables.cells import is_failed_number, is_missing, is_number, looks_numeric, stands_for_value
from calibrant.io.tables.dates import is_date
from calibrant.io.tables.units import is_unit, unit_in

# Units that begin with a digit: 1, 1/s, 10^3 kg.
_UNIT_WITH_DIGIT = re.compile(r"1|1 ?/.+|10(\^|\*\*).+")


def is_unit_row(cells: list[str], later_rows: list[list[str]]) -> bool:
    """Say whether a row holds units or rules: it has no value, and some text stands above a later row's number."""
    if any(is_date(cell) or (looks_numeric(cell) and not _UNIT_WITH_DIGIT.fullmatch(cell)) for cell in cells):
        return False

    above_numbers = []
    like_labels = []
    for column, cell in enumerate(cells):
        below = [row[column] for row in later_rows if column < len(row) and not is_missing(row[column])]
        if cell and any(is_number(later) or is_date(later) for later in below):
            above_numbers.append(cell)
        elif not is_missing(cell) and _shape(cell) in map(_shape, below):
            like_labels.append(cell)

    words = [cell for cell in above_numbers if cell != "1" and re.search(r"\w", cell)]
    if any(stands_for_value(word) or (is_failed_number(word) and not is_missing(word)) for word in words):
        return False
    if "1" in cells or like_labels:  # It may be data, so its words must be known as units.
        return bool(words) and all(unit_in(word) or is_unit(word) for word in words)
    return bool(above_numbers)


def could_be_measurement(cells: list[str], later_rows: list[list[str]]) -> bool:
    """Say whether a row that passes for units could as well be data, with an unknown word in place of its one value."""
    next_row = later_rows[0]
    above_values = [cell for cell, below in zip(cells, next_row, strict=False) if looks_numeric(below)]
    if len(above_values) != 1 or len(cells) != len(next_row) or any(map(is_missing, cells)):
        return False
    (word,) = above_values
    return any(map(str.isalpha, word)) and not unit_in(word) and not is_unit(word)


def is_known_unit(cell: str) -> bool:
    """Say whether a cell is known as a unit, with or without brackets."""
    return is_unit(unit_in(cell) or cell)


def is_commented_unit_row(cells: list[str]) -> bool:
    """Say whether the words of a comment are units, as in "# s mm". A remark may have as many words, so all must be."""
    stated = [cell for cell in cells if not is_missing(cell) and cell != "1"]
    if not stated or stated[0] == "in":  # As in "# in mm".
        return False
    return all(cell.startswith(("(", "[")) or is_unit(cell) for cell in stated)


def _shape(label: str) -> str:
    """Return a label with "A" for each capital, "a" for each run of small letters, and "0" for each run of digits."""
    return re.sub(r"\d+", "0", re.sub(r"[a-z]+", "a", re.sub(r"[A-Z]", "A", label)))
