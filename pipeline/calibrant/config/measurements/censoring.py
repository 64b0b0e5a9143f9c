"""Finding an output's censored values, of which only a limit is known, and checking that its counts are counts.

A value's *side* is 1 if the true value lies above the limit in the table, −1 if it lies below, and 0 if the value is no
limit. The arrays here have an element for each row of the observations.
"""

from itertools import compress

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.keys.noise import CensoredKeys, FlagKeys
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.rows import Rows
from calibrant.errors import InputError
from calibrant.io.tables.cells import is_missing, parse_number, split_bound

_YES = ("1", "true", "yes")
_NO = ("0", "false", "no")
# A unit's conversion, or a spreadsheet's formula, may leave a count this far from whole.
_ROUNDING = 1e-9
_MOST_LISTED_CELLS = 8


def read_values(name: str, keys: CampaignKeys, rows: Rows) -> tuple[Array, Array]:
    """Return each row's value or limit, with NaN for none, and its side.

    The limits of counts are made whole and inclusive, so "<5" becomes 4.
    """
    output_keys = keys.outputs[name]
    column = output_keys.column or name
    values = rows.numbers(column, bounds=True)
    sides = np.zeros(len(values), dtype=np.int8)
    is_strict = np.zeros(len(values), dtype=bool)
    if rows.has_bounds(column):
        for row, cell in enumerate(rows.cells(column)):
            sign, _ = split_bound(cell)
            if sign:
                sides[row] = 1 if sign[0] in ">≥" else -1
                is_strict[row] = sign in ("<", ">")

    if output_keys.censored:
        _require_flags_to_match(output_keys.censored, rows, ~np.isnan(values))
        of_others = [
            used for other, other_keys in keys.outputs.items() if other != name for used in other_keys.error_columns
        ]
        for side, flag in output_keys.censored.flags.items():
            if flag.column not in of_others:  # A shared flag may be meant for another output.
                _require_limits(flag, rows, column, np.isnan(values))
            is_flagged = _flagged_rows(flag, rows, column, ~np.isnan(values))
            rows.refuse(is_flagged & (sides == -side), f"'{column}' is censored both above and below. Correct one.")
            sides[is_flagged] = side

    assert output_keys.noise is not None
    if output_keys.noise.family.is_of_counts:
        values = _as_counts(column, rows, values, sides, is_strict)
    return values, sides


def _require_flags_to_match(censored_keys: CensoredKeys, rows: Rows, is_measured: Array) -> None:
    """Raise `InputError` if a column tells the measured rows apart, but by none of the words that the flags expect."""
    flags = list(censored_keys.flags.values())
    for flag in flags:
        cells = sorted(set(compress(rows.cells(flag.column), is_measured)))
        answers = [_is_set(other, cell) for other in flags if other.column == flag.column for cell in cells]
        if flag.equals is not None and len({_canonical(cell) for cell in cells}) > 1 and set(answers) == {False}:
            listed = ", ".join(f"'{cell}'" for cell in cells[:_MOST_LISTED_CELLS])
            raise InputError(
                f"{rows.tables[0].path}: no cell of '{flag.column}' equals {flag.equals!r}; it holds {listed}. "
                "Correct `equals`, or remove `censored` if no value is."
            )


def _require_limits(flag: FlagKeys, rows: Rows, column: str, is_empty: Array) -> None:
    """Raise `InputError` at the first row that is flagged, but has no value. Leaving it out would bias the fit."""
    cells = rows.cells(flag.column)
    for row in np.flatnonzero(is_empty).tolist():
        if _is_set(flag, cells[row]):
            raise InputError(
                f"{rows.place(row)}: '{flag.column}' says that '{column}' is censored, but that has no value. Give the "
                "limit there; or empty the flag too, if nothing was measured."
            )


def _flagged_rows(flag: FlagKeys, rows: Rows, column: str, is_measured: Array) -> Array:
    """Return whether a flag marks each row. Only the rows in which the output's `column` `is_measured` count."""
    cells = rows.cells(flag.column)
    is_flagged = np.zeros(len(cells), dtype=bool)
    for row in np.flatnonzero(is_measured).tolist():
        is_set = _is_set(flag, cells[row])
        if is_set is None:
            raise InputError(f"{rows.place(row)}: {_unclear_flag(flag, cells[row], column)}")
        is_flagged[row] = is_set
    return is_flagged


def _is_set(flag: FlagKeys, cell: str) -> bool | None:
    """Return whether a cell flags its row, or None if that is unclear."""
    word = _canonical(cell)
    wanted = _canonical(str(True if flag.equals is None else flag.equals))
    if wanted in _YES + _NO:
        if word not in _YES + _NO and (flag.equals is None or parse_number(word) is None):
            return None
        return word in (_YES if wanted in _YES else _NO)

    # Among numeric codes, anything else is a slip. A word may well flag its rows, and leave the others empty.
    if parse_number(wanted) is not None and parse_number(word) is None:
        return None
    return word == wanted


def _canonical(cell: str) -> str:
    """Return a cell in lower case, with one spelling for each number."""
    number = parse_number(cell.replace(",", "."))
    return cell.strip().casefold() if number is None else f"{number:g}"


def _unclear_flag(flag: FlagKeys, cell: str, column: str) -> str:
    """Return the complaint about a cell that says neither that its row is censored, nor that it is not."""
    if is_missing(cell):
        return f"'{flag.column}' does not say whether '{column}' is censored. Fill it in, or leave '{column}' empty."
    complaint = f"'{cell}' in column '{flag.column}' does not say whether '{column}' is censored."
    if flag.equals is not None:
        return f"{complaint} Correct it."
    return (
        f"{complaint} Write 1, true or yes, or their opposites; or say which cells flag a row, like "
        f"{spelling.value({'column': flag.column, 'equals': cell})}."
    )


def _as_counts(column: str, rows: Rows, values: Array, sides: Array, is_strict: Array) -> Array:
    """Return values as whole numbers, and limits as the last count that they allow. Refuse what is no count."""
    counts = np.round(values)
    is_whole = np.abs(values - counts) <= _ROUNDING * np.maximum(counts, 1)
    for row in np.flatnonzero((values < 0) | (~is_whole & (sides == 0) & ~np.isnan(values))).tolist():
        raise InputError(
            f"{rows.place(row)}: '{column}' is {values[row]:g}, but a count is a whole number from 0 up. Give what "
            "was counted, before any scaling or subtraction; or choose normal errors."
        )

    inwards = np.where(sides > 0, np.ceil(values), np.floor(values))
    counts = np.where(is_whole, counts + sides * is_strict, inwards)
    rows.refuse(counts < 0, f"'{column}' is said to be below 0, which no count is. Correct the limit.")
    return np.asarray(counts)
