"""Telling a row of units, just below a header, from a first row of data whose values are not numbers."""

import re

from calibrant.tables.cells import folded, is_breakdown, is_datum, is_missing, is_number
from calibrant.tables.dates import is_date
from calibrant.tables.units import is_unit, unit_in

# Units that begin with a digit: 1, 1/s, 10^3 kg.
_UNIT_WITH_DIGIT = re.compile(r"1|1 ?/.+|10(\^|\*\*).+")
# What people write in place of a value. None of these is a unit, though Pint would take some for one.
_NO_VALUE = {"nd", "n.d.", "n/d", "bdl", "lod", "loq", "bql", "blq", "trace", "error", "err", "broken", "overload", "?"}


def is_unit_row(cells: list[str], later_rows: list[list[str]]) -> bool:
    """Say whether a row holds units or rules: it has no value, and some text stands above a later row's number."""
    if any(is_date(cell) or (is_datum(cell) and not _UNIT_WITH_DIGIT.fullmatch(cell)) for cell in cells):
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
    if any(folded(word) in _NO_VALUE or (is_breakdown(word) and not is_missing(word)) for word in words):
        return False
    if "1" in cells or like_labels:  # It may be data, so its words must be known as units.
        return bool(words) and all(unit_in(word) or is_unit(word) for word in words)
    return bool(above_numbers)


def _shape(label: str) -> str:
    """Return a label with "A" for each capital, "a" for each run of small letters, and "0" for each run of digits."""
    return re.sub(r"\d+", "0", re.sub(r"[a-z]+", "a", re.sub(r"[A-Z]", "A", label)))
