"""What the text of one cell, or of one column's name, means."""

import re
import unicodedata
from collections.abc import Sequence

MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "-nan", "null", "none", "-", "--", "\u2013", "\u2014", "<na>"}

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
# Fortran drops the letter to make room for an exponent's third digit.
_LETTERLESS = re.compile(r"([+-]?\d?\.\d+)([+-][123]\d\d)", re.ASCII)
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"([+-]?[1-9]\d{0,2}([., '\u00a0])\d{3}(?:\2\d{3})*)([.,])(\d+)", re.ASCII)
_BREAKDOWN = re.compile(r"\*+|[+-]?(nan\S*|inf|infinity|1\.#\w+)|fail(ed)?", re.IGNORECASE)


def number(cell: str) -> float | None:
    """The cell's value if it is a number with a decimal point, as C or Fortran write them."""
    plain = cell.replace("\u2212", "-")
    if _NUMBER.fullmatch(plain):
        return float(plain.lower().replace("d", "e"))
    found = _LETTERLESS.fullmatch(plain)
    return float(f"{found[1]}e{found[2]}") if found else None


def ungrouped(cell: str) -> float | None:
    """The value of a number with thousands separators, if it also has a decimal mark that shows them for such."""
    found = _THOUSANDS.fullmatch(cell)
    return float(f"{found[1].replace(found[2], '')}.{found[4]}") if found and found[2] != found[3] else None


def has_decimal_comma(cell: str) -> bool:
    return bool(_COMMA_NUMBER.fullmatch(cell.replace("\u2212", "-")))


def is_number(cell: str) -> bool:
    return number(cell) is not None or has_decimal_comma(cell)


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_breakdown(cell: str) -> bool:
    """What a solver writes in place of a number that it could not compute, or could not fit."""
    return bool(_BREAKDOWN.fullmatch(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or is_breakdown(cell)


def is_comment(cells: Sequence[str]) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is a cell, and not a comment."""
    return cells[0].startswith(("#", "%")) and not re.fullmatch(r"#([A-Z/0]+[!?]|N/A)", cells[0].upper())


def matches(name: str, header: Sequence[str]) -> list[int]:
    """The columns called `name`: exactly, else but for case and spaces, else but for a bracketed unit."""
    if exact := [i for i, cell in enumerate(header) if cell == name]:
        return exact
    wanted = folded(name)
    if alike := [i for i, cell in enumerate(header) if folded(cell) == wanted]:
        return alike
    return [i for i, cell in enumerate(header) if folded(re.sub(r"[(\[].*[)\]]$", "", cell)) == wanted]


def folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()
