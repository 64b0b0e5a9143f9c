"""Picking a run's outputs out of a text by the user's regular expressions, but never a mere part of a number."""

import re
from pathlib import Path

from calibrant.simulators.external.reader import Extracted, Request
from calibrant.simulators.outputs import RunFailure
from calibrant.tables.account import Account
from calibrant.tables.cells import has_decimal_comma, is_number, parse_number
from calibrant.tables.form import Form
from calibrant.tables.numbers import is_grouped
from calibrant.tables.table import Table

# The context of a capture that is looked at, in characters on either side.
_CONTEXT = 40


def by_patterns(text: str, path: Path, request: Request) -> Extracted:
    """Return, for each name, all the numbers that its regular expression captures in a file's text.

    The number is in the group of that name, or else in the first group, or else it is the whole match.
    """
    reader = request.reader
    extracted = Extracted({}, lambda name: "Give it a pattern.", Account(path, ["read by patterns"]))
    for name, pattern in reader.patterns.items():
        captures = _captures(text, name, pattern)
        if not captures:
            raise RunFailure(f"{path}: nothing matches the pattern for '{name}', {pattern}")

        cells = [text[start:stop].strip() for start, stop in captures]
        lines = _lines_at(text, [start for start, _ in captures])
        form = Form(decimal=reader.decimal, date_format=reader.date_format)
        table = Table(path, [name], [[cell] for cell in cells], lines, form=form)
        if name == request.dated and table.holds_moments(0):
            extracted.values[name] = table.moments(0)
        else:
            for row, span in enumerate(captures):
                _require_whole_number(text, span, pattern, f"{table.place(row)}: '{cells[row]}', found for '{name}',")
            extracted.values[name] = table.numbers(0)

        extracted.headings[name] = pattern
        if len(lines) >= len(extracted.lines):
            extracted.lines = lines
    return extracted


def _captures(text: str, name: str, pattern: str) -> list[tuple[int, int]]:
    """Return where each match's number starts and stops."""
    spans = []
    for match in re.finditer(pattern, text, re.MULTILINE):
        group = name if name in match.re.groupindex else min(1, match.re.groups)
        if match[group] is not None:
            spans.append(match.span(group))
    return spans


def _lines_at(text: str, positions: list[int]) -> list[int]:
    """Return the lines of some positions in a text, which come in order."""
    lines = []
    line = 1
    previous = 0
    for position in positions:
        line += text.count("\n", previous, position)
        previous = max(previous, position)
        lines.append(line)
    return lines


def _require_whole_number(text: str, span: tuple[int, int], pattern: str, subject: str) -> None:
    """Raise `RunFailure` unless a capture is a number, and all of it. The message begins with the `subject`."""
    start, stop = span
    captured = text[start:stop]
    if not is_number(captured.strip()) and not is_grouped(captured.strip()):
        raise RunFailure(f"{subject} is not a number")

    before = "" if captured[0].isspace() else text[max(start - _CONTEXT, 0) : start]
    after = "" if captured[-1].isspace() else text[stop : stop + _CONTEXT]
    if (
        _is_cut_at_start(before, captured, pattern)
        or _is_cut_at_end(captured, after)
        or _is_cut_at_comma(before, captured, after, pattern)
    ):
        raise RunFailure(rf"{subject} is only part of a number. Capture it with \s(\S+), or after the sign before it")


def _is_cut_at_start(before: str, captured: str, pattern: str) -> bool:
    """Say whether digits, a point, an exponent's letter or a minus sign that belong to the number stand before it."""
    if re.search(r"[\d.][eEdD][+-]?$", before) and parse_number(re.split(r"[^\d.eEdD+-]", before)[-1] + captured):
        return True
    if captured[0] in "+-\u2212":
        return False
    # A row of dots or dashes only leads the eye to the number, and a dash that the pattern spells out is no sign.
    has_digits = re.search(r"(\d\.?|(?<![.\w])\.)$", before) is not None
    has_minus = re.search(r"(?<!-)[-\u2212]$", before) is not None and "-(" not in pattern
    return has_digits or has_minus


def _is_cut_at_end(captured: str, after: str) -> bool:
    """Say whether more digits or an exponent follow. A minus before decimals starts a fixed format's next field."""
    if re.match(r"-\d*\.\d", after) and "." in captured:
        return False
    return re.match(r"[eEdD]?[+-]?\d|\.\d|\.[eEdD][+-]?\d", after) is not None


def _is_cut_at_comma(before: str, captured: str, after: str, pattern: str) -> bool:
    """Say whether the capture is one side of a number like 27,31 or 1,234.5. A pattern with a comma expects a list."""
    if "," in re.sub(r"\{[\d,]*\}", "", pattern):
        return False
    whole = re.split(r"[^\d.,']", before)[-1] + captured.strip() + re.split(r"[^\d.,']", after)[0]
    whole = whole.strip(".,'")
    return whole != captured.strip().strip(".") and (has_decimal_comma(whole) or is_grouped(whole))
