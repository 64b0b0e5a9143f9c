"""Picking a run's outputs out of a text by the user's regular expressions, but never a mere part of a number."""

import re
from pathlib import Path
from typing import NamedTuple

from calibrant.io.tables.account import Account
from calibrant.io.tables.cells import has_decimal_comma, is_number, parse_number
from calibrant.io.tables.numbers import is_grouped
from calibrant.io.tables.table import Table
from calibrant.io.tables.units import disagree, is_unit, unit_in
from calibrant.simulators.external.reader import Extracted, Request
from calibrant.simulators.external.trailing_units import METRE_OR_MILLI, unit_after
from calibrant.simulators.outputs import RunFailure

SPACED_EXPONENT = re.compile(r" *[x\u00d7*] ?10 ?(\^|\*\*|[-\u2212\u207b]\d?)| +[eED][+-]\d+")
"""The start of a power of ten that stands apart from its number, as in "2.7 E-03" or "2.7 x10^-3"."""

SCALE_SUFFIX = re.compile(r"([pnu\u00b5\u03bck]|[Mm]eg|MEG)\b")
"""The letters by which SPICE scales a number, as in "2.7k". Its "m" is left out, since that is more often the metre."""

# Like the end of "deflection (mm) = ".
_UNIT_BEFORE = re.compile(r"[ \w][(\[](?P<unit>[^()\[\]\n]+)[)\]] *[=:]? *$")
# Like the rest of "1 234.5", if no further number follows on the line.
_SPACED_THOUSANDS = re.compile(r"([ \u00a0\u202f]\d{3})+([.,]\d+)?( [^\d\n]*)?$", re.MULTILINE)
# What a solver writes in place of a number. Stars at the start of a line are a banner.
_NOT_FINITE = re.compile(r"(?P<banner>^[ \t]*\*.*)|\b(nan|inf|infinity)\b|\*{3,}", re.IGNORECASE | re.MULTILINE)
# Numbers in the forms that a pattern may insist on.
_SUBSTITUTES = ("0", "0.0", "0.0e+00", "0.0E+00")
# The context of a capture that is looked at, in characters on either side.
_CONTEXT = 40


class _Capture(NamedTuple):
    """Where a captured number starts and stops in the text."""

    start: int
    stop: int
    ends_match: bool
    """Whether the pattern says nothing of what follows the number."""


def by_patterns(text: str, path: Path, request: Request) -> Extracted:
    """Return, for each name, all the numbers that its regular expression captures in a file's text.

    The number is in the group of that name, or else in the first group, or else it is the whole match.
    """
    reader = request.reader
    extracted = Extracted({}, lambda name: "Give it a pattern.", Account(path, ["read by patterns"]))
    captures_by_name = {name: _captures(text, name, pattern) for name, pattern in reader.patterns.items()}
    starts = {capture.start for captures in captures_by_name.values() for capture in captures}
    for name, pattern in reader.patterns.items():
        captures = captures_by_name[name]
        if not captures:
            raise RunFailure(f"{path}: nothing matches the pattern for '{name}', {pattern}")

        cells = [text[capture.start : capture.stop].strip() for capture in captures]
        lines = _lines_at(text, [capture.start for capture in captures])
        table = Table(path, [name], [[cell] for cell in cells], lines, form=request.form)
        if name == request.dated and table.holds_datetimes(0):
            extracted.values[name] = table.datetimes(0)
        else:
            for row, capture in enumerate(captures):
                subject = f"{table.place(row)}: '{cells[row]}', found for '{name}',"
                _require_whole_number(text, capture, pattern, subject)
                if capture.ends_match and capture.stop + 1 not in starts:
                    _require_no_continuation(text, capture, subject)
            _require_no_skipped_nan(text, path, name, lines, request)
            extracted.values[name] = table.numbers(0)
            extracted.units[name] = _unit_beside(text, captures, table)

        extracted.headings[name] = pattern
        if len(lines) >= len(extracted.lines):
            extracted.lines = lines
    return extracted


def _captures(text: str, name: str, pattern: str) -> list[_Capture]:
    """Return where each match's number starts and stops."""
    captures = []
    for match in re.finditer(pattern, text, re.MULTILINE):
        group = name if name in match.re.groupindex else min(1, match.re.groups)
        if match[group] is not None:
            captures.append(_Capture(*match.span(group), ends_match=match.end(group) == match.end()))
    return captures


def _require_no_skipped_nan(text: str, path: Path, name: str, lines: list[int], request: Request) -> None:
    """Raise `RunFailure` if a pattern passed over a NaN or the like only because it matches nothing but digits.

    It has matched on some `lines`. A NaN matters after the last of those, or within a curve.
    """
    is_scalar = request.shapes.get(name) == "scalar"
    row = request.reader.row or -1
    if is_scalar and 0 < row <= len(lines):
        return
    not_finite = [match.start() for match in _NOT_FINITE.finditer(text) if not match["banner"]]
    last_harmless_line = lines[-1] if is_scalar else lines[0]
    suspects = {line for line in _lines_at(text, not_finite) if line > last_harmless_line} - set(lines)
    if not is_scalar:  # A curve that stops short is refused later, if it does so before the last measurement.
        suspects = {line for line in suspects if line < lines[-1]}

    for substitute in _SUBSTITUTES if suspects else ():
        substituted = _with_substitute(text, substitute)
        captures = _captures(substituted, name, request.reader.patterns[name])
        skipped = suspects.intersection(_lines_at(substituted, [capture.start for capture in captures]))
        if skipped:
            raise RunFailure(
                f"{path}, line {min(skipped)}: the pattern for '{name}' would match here, but the value is not a "
                "finite number. If the line is no result, leave it out with `before` or a narrower pattern"
            )


def _with_substitute(text: str, number: str) -> str:
    """Return a text with this number in place of each NaN, infinity and overflowed field."""
    return _NOT_FINITE.sub(lambda match: match["banner"] or number, text)


def _require_no_continuation(text: str, capture: _Capture, subject: str) -> None:
    """Raise `RunFailure` if a captured number goes on, as "2.7 E-03", "2.7k" and "= 1 234.5" do."""
    rest = SPACED_EXPONENT.match(text, capture.stop) or SCALE_SUFFIX.match(text, capture.stop)
    labelled = text[max(capture.start - _CONTEXT, 0) : capture.stop]
    if re.search(r"[=:] *[+-]?[1-9]\d{0,2}$", labelled):
        rest = rest or _SPACED_THOUSANDS.match(text, capture.stop)
    if rest:
        raise RunFailure(
            f"{subject} may be only part of a number, since '{rest[0].strip()}' follows. If that does not belong to "
            "it, write it in the pattern after the group; if it does, read the file with `python`"
        )


def _unit_beside(text: str, captures: list[_Capture], table: Table) -> str:
    """Return the known unit that follows the captured numbers, or stands in brackets before them; or else "".

    Raises `RunFailure` if they do not all have the same.
    """
    first_rows: dict[str, int] = {}
    for row, capture in enumerate(captures):
        after = unit_after(text[capture.stop : capture.stop + _CONTEXT].partition("\n")[0])
        before = _UNIT_BEFORE.search(text[max(capture.start - _CONTEXT, 0) : capture.start])
        units = [after, unit_in(f"y{before[0]}".rstrip(" =:")) if before else ""]
        known = [unit for unit in units if unit == METRE_OR_MILLI or (re.search(r"[^\d.,+-]", unit) and is_unit(unit))]
        first_rows.setdefault(known[0] if known else "", row)

    first = next(filter(None, first_rows), "")
    for unit, row in first_rows.items():
        if disagree(unit, first) or (unit != first and METRE_OR_MILLI in (unit, first)):
            raise RunFailure(
                f"{table.place(first_rows[first])}: '{first}' follows this number but not that on line "
                f"{table.lines[row]}, so it may scale it. Narrow the pattern, or read the file with `python`"
            )
    return first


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


def _require_whole_number(text: str, capture: _Capture, pattern: str, subject: str) -> None:
    """Raise `RunFailure` unless a capture is a number, and all of it. The message begins with the `subject`."""
    start, stop, _ = capture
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
    """Return whether more digits or an exponent follow. A minus before decimals starts a fixed format's next field."""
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
