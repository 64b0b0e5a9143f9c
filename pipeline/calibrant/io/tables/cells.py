"""What the text of one cell, or of one column's name, means."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

Row = tuple[int, list[str]]
"""A line's number, from 1, and its cells."""

MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "-nan", "null", "none", "-", "--", "\u2013", "\u2014", "<na>"}
"""The ways to write a missing value, in lower case. The two escapes are the en dash and the em dash."""

BOUND_SIGNS = ("<", ">", "≤", "≥")
"""What a cell starts with if it gives only a limit."""

_TYPOGRAPHIC_MINUS = "\u2212"

# Like 12, -1.5, .5e3, or 1.0D-3 from Fortran.
_POINT_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
# Like 0.15-103. Fortran drops the letter to make room for an exponent's third digit.
_LETTERLESS_EXPONENT = re.compile(r"(?P<mantissa>[+-]?\d?\.\d+)(?P<exponent>[+-][123]\d\d)", re.ASCII)
# Like 1,5 or -,5e3.
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?", re.ASCII)
# Like >500, < 0.05 or ≤LOD.
_BOUND = re.compile(r"(?P<sign>[<>≤≥]=?) ?(?P<limit>\u2212?[\w.,+-]+([' \u2019]\d{3}[\d.,]*)*)")
# Like the start of 12, -.5 or ~3.
_NUMBER_START = re.compile(r"[~≈]? ?[+\u2212-]?[.,]?\d", re.ASCII)
# Like ****, nan(ind), -Infinity, 1.#INF or FAILED.
_FAILED_NUMBER = re.compile(r"\*+|[+-]?(nan\S*|inf|infinity|1\.#\w+)|fail(ed)?", re.IGNORECASE)
# Like #N/A, #DIV/0! or #NAME?.
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A)")

# What people write where a value lies beyond a limit, or was lost. Pint would take some of these for a unit.
_NO_VALUE = re.compile(
    r"n[./]?[dq]\.?|[ab]?[lu]?lo[dq]|b[dq]l|blq|trace|err(or)?|broken|overload|\?|censored|run[ -]?out"
    r"|(not |non-?|un)(detect|quantif|measur|determin)\w*|(below|above) .*(limit|lo[dq])",
    re.IGNORECASE,
)


class StoredNumber(str):
    """The text of a cell that a workbook stores as a number. Its point is decimal, whatever other cells' marks are."""

    __slots__ = ()


class StoredShare(StoredNumber):
    """One that its format shows as a percentage."""

    __slots__ = ()


def parse_number(cell: str) -> float | None:
    """Return a cell's value if it is a number as C or Fortran write them, so with no decimal comma. Else None."""
    plain = cell.replace(_TYPOGRAPHIC_MINUS, "-")
    if _POINT_NUMBER.fullmatch(plain):
        return float(plain.lower().replace("d", "e"))

    match = _LETTERLESS_EXPONENT.fullmatch(plain)
    if match:
        return float(f"{match['mantissa']}e{match['exponent']}")
    return None


def number_in(cell: str) -> float | None:
    """Return a cell's value, taking a comma for a decimal mark and ignoring a percent sign; or None if it has none.

    It serves to compare cells. The values that count are read by `Table.numbers`, which makes sure of the mark.
    """
    return parse_number(cell.replace(",", ".").removesuffix("%").strip())


def has_decimal_comma(cell: str) -> bool:
    """Return whether a cell can be read as a number with a decimal comma, as "1,5" and "1,234" can."""
    plain = cell.replace(_TYPOGRAPHIC_MINUS, "-")
    return bool(_COMMA_NUMBER.fullmatch(plain))


def is_number(cell: str) -> bool:
    """Return whether a cell is a number without thousands separators. Its decimal mark may be a point or a comma."""
    return bool(_POINT_NUMBER.fullmatch(cell)) or parse_number(cell) is not None or has_decimal_comma(cell)


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or says that its value is missing, like "NA" or "-"."""
    return cell.casefold() in MISSING


def is_failed_number(cell: str) -> bool:
    """Return whether a cell is what a solver writes for a number that it could not compute, or fit into its field."""
    return bool(_FAILED_NUMBER.fullmatch(cell))


def stands_for_value(cell: str) -> bool:
    """Return whether a cell has words in place of a measured value, like "n.d." or "not detected"."""
    return bool(_NO_VALUE.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Return whether a cell could stand in a column of numbers: as a number, a missing value, `****` or the like."""
    return is_number(cell) or is_missing(cell) or is_failed_number(cell)


def is_bound(cell: str) -> bool:
    """Return whether a cell gives only a limit, like "<0.05"."""
    return bool(_BOUND.fullmatch(cell))


def split_bound(cell: str) -> tuple[str, str]:
    """Return the sign and the limit of a cell like "<0.05". Any other cell has an empty sign, and is its own limit."""
    match = _BOUND.fullmatch(cell)
    return (match["sign"], match["limit"]) if match else ("", cell)


def looks_numeric(cell: str) -> bool:
    """Return whether a cell seems meant as a value, well written or not: it starts like a number, or is a bound."""
    return bool(_NUMBER_START.match(cell)) or is_bound(cell)


def without_unit(heading: str) -> str:
    """Return a heading without what stands in brackets at its end."""
    if not heading.endswith((")", "]")):
        return heading
    return re.split(r"[(\[]", heading, maxsplit=1)[0].strip()


def is_comment(cells: Sequence[str]) -> bool:
    """Return whether a row begins with # or %. A spreadsheet's #N/A or #DIV/0! is a cell, and not a comment."""
    first_cell = cells[0]
    return first_cell.startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(first_cell.upper())


def matching_columns(name: str, header: Sequence[str]) -> list[int]:
    """Return the indices of the columns that are called `name`, by the strictest of three rules that finds any.

    A column's name may match exactly; or but for letter case and spaces; or also but for a unit in brackets after it.
    """
    exact = [index for index, cell in enumerate(header) if cell == name]
    if exact:
        return exact

    wanted = folded(name)
    alike = [index for index, cell in enumerate(header) if folded(cell) == wanted]
    if alike:
        return alike

    return [index for index, cell in enumerate(header) if wanted in _names_before_brackets(cell)]


def _names_before_brackets(heading: str) -> tuple[str, ...]:
    """Return the folded names that a heading may give besides a unit: "v" and "v(out)" for "v(out) [V]"."""
    if not heading.endswith((")", "]")):
        return ()
    last_bracket = max(heading.rfind("("), heading.rfind("["))
    return folded(without_unit(heading)), folded(heading[:last_bracket])


@lru_cache(maxsize=2**16)
def folded(name: str) -> str:
    """Return the form in which names are compared, so that " Wall_Time" and "wall time" are the same.

    It is in lower case and Unicode's compatibility form, with one space for each stretch of spaces and underscores
    between words, and none at the ends.
    """
    normalized = unicodedata.normalize("NFKC", name)
    single_spaced = re.sub(r"[\s_]+", " ", normalized)
    return single_spaced.strip().casefold()
