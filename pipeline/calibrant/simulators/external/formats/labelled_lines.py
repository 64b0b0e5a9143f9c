"""Results that give a scalar on each line after its name, like "deflection = 2.7 mm"."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.io.tables.account import Account
from calibrant.io.tables.cells import is_failed_number, is_number, looks_numeric, matching_columns, parse_number
from calibrant.io.tables.numbers import is_grouped
from calibrant.io.tables.table import Table
from calibrant.io.tables.units import disagree, is_unit, unit_in
from calibrant.simulators.external.formats.printed_rows import FINAL_WORDS
from calibrant.simulators.external.patterns import SCALE_SUFFIX, SPACED_EXPONENT
from calibrant.simulators.external.reader import Extracted, Request
from calibrant.simulators.external.trailing_units import METRE_OR_MILLI, SEPARATORS, unit_after, unit_text
from calibrant.simulators.outputs import RunFailure

# A comma parts the name from the value, unless it stands between digits.
_WORD = re.compile(r'(?:[^\s=:;|",]|(?<=\d),(?=\d))+')
# A further number or an operator, as in "1 2 3" or "2 * k". The 1 of "1/s" begins a unit.
_MORE_OF_VALUE = re.compile(r"[+-]? ?\.?\d(?! ?/)|[*^]|/ ")


class LabelledValue(NamedTuple):
    """A line that begins with a name and gives it a value, which need not be a number."""

    line: int
    name: str
    value: str
    rest: str
    """What follows the value."""


def from_labelled_lines(text: str, path: Path, request: Request) -> Extracted | None:
    """Return the values that follow the outputs' names on lines of their own, or None if no output has such a line."""
    entries = list(_labelled_values(text))
    labels = [entry.name for entry in entries]
    extracted = Extracted(
        {}, lambda name: "No line gives it after its name.", Account(path, ["a name and a value a line"])
    )
    extracted.account.headings = list(dict.fromkeys(entry.name for entry in entries if _has_value(entry)))

    entries_by_name = {}
    for name, column in request.columns.items():
        if isinstance(column, str):
            spellings = [column, *(f"{word} {column}" for word in FINAL_WORDS)]
            indices = sorted(index for spelling in spellings for index in matching_columns(spelling, labels))
            # Above its first value, a line like "y = k * x" only explains the name.
            first = next((place for place, index in enumerate(indices) if _has_value(entries[index])), None)
            if first is not None:
                entries_by_name[name] = [entries[index] for index in indices[first:]]
    if not entries_by_name.keys() & request.shapes.keys():
        return None

    for name, named_entries in entries_by_name.items():
        extracted.values[name], extracted.units[name] = _numbers(named_entries, name, path, request)
        extracted.headings[name] = named_entries[0].name
        extracted.lines = max(extracted.lines, [entry.line for entry in named_entries], key=len)
    extracted.unused = lambda: _other_values(entries, set(extracted.headings.values()))
    return extracted


def _labelled_values(text: str) -> Iterator[LabelledValue]:
    """Yield each line that is a name of one or more words and then a value."""
    for line, content in enumerate(text.split("\n"), start=1):
        words = [word for word in _WORD.finditer(content) if word[0].strip(".")]
        if not words or looks_numeric(words[0][0]):
            continue
        position = _position_of_value(content, words)
        if position is not None:
            name = " ".join(word[0] for word in words[:position]).rstrip(".")
            yield LabelledValue(line, name, words[position][0], content[words[position].end() :])


def _position_of_value(content: str, words: list[re.Match[str]]) -> int | None:
    """Return which of a line's words is its value, or None if it has none.

    That is the word after "=", or else after the last ":" before a number. Without either sign, it is the last of the
    first few numbers, as in "probe 2 3.5 mm", unless the line goes on like a sentence.
    """
    are_values = [_is_written_value(word[0]) for word in words]
    gaps = [content[before.end() : word.start()] for before, word in pairwise(words)]
    after_equals = [position for position, gap in enumerate(gaps, 1) if "=" in gap]
    after_colon = [position for position, gap in enumerate(gaps, 1) if ":" in gap]
    values_after_colon = [position for position in after_colon if are_values[position]]
    if after_equals or values_after_colon:
        return min(after_equals[:1] + values_after_colon)

    if not any(are_values[1:]):
        return after_colon[0] if after_colon and after_colon[0] == len(words) - 1 else None
    position = are_values.index(True, 1)
    while position + 1 < len(words) and are_values[position + 1]:
        position += 1
    following = unit_text(content[words[position].end() :])
    return position if len(following.split()) <= 1 or following.startswith("(") else None


def _numbers(entries: list[LabelledValue], name: str, path: Path, request: Request) -> tuple[Array, str]:
    """Return the numbers on one name's lines, and their unit. Raises `RunFailure` if one is unclear."""
    cells: list[list[str]] = []
    first_unit = ""
    for entry in entries:
        cell, unit = _number_and_unit(entry, path)
        if disagree(unit, first_unit) or (cells and (unit == METRE_OR_MILLI) != (first_unit == METRE_OR_MILLI)):
            raise RunFailure(
                f"{path}, line {entry.line}: '{entry.name}' is in '{unit}' here, but in '{first_unit}' above. "
                "Choose some of its lines with `after` or `before`"
            )
        cells.append([cell])
        first_unit = first_unit or unit

    lines = [entry.line for entry in entries]
    table = Table(path, [name], cells, lines, form=request.form)
    return table.numbers(0), first_unit


def _number_and_unit(entry: LabelledValue, path: Path) -> tuple[str, str]:
    """Return a line's number as written, and its unit or "". Raises `RunFailure` unless it is one plain number."""
    number = entry.value
    rest = entry.rest
    if not _is_number(number):
        number = number.removesuffix(".")  # It may end a sentence.
    joined = re.fullmatch(r"(?P<number>.*[\d.])(?P<unit>[^\d.]+)", number)
    if joined and not SCALE_SUFFIX.fullmatch(joined["unit"]) and is_unit(joined["unit"]):
        number = joined["number"]
        rest = joined["unit"] + rest

    goes_on = SPACED_EXPONENT.match(rest) or _MORE_OF_VALUE.match(rest.lstrip(SEPARATORS))
    is_flagged = any(is_failed_number(word.strip("()[]")) for word in unit_text(rest).split())
    if not _is_number(number) or goes_on or is_flagged:
        raise RunFailure(
            f"{path}, line {entry.line}: '{(entry.value + entry.rest).strip()}', given for '{entry.name}', is not one "
            "plain number. If the line is no result, pick the right ones with `before` or a `pattern`"
        )
    return number, unit_after(rest) or unit_in(entry.name)


def _other_values(entries: list[LabelledValue], used_labels: set[str]) -> dict[str, Array]:
    """Return the numbers that each label has been given, but for the labels that were used."""
    values_by_label: dict[str, list[float]] = {}
    for entry in entries:
        value = parse_number(entry.value)
        if entry.name not in used_labels and value is not None:
            values_by_label.setdefault(entry.name, []).append(value)
    return {label: np.array(values) for label, values in values_by_label.items()}


def _has_value(entry: LabelledValue) -> bool:
    return _is_written_value(entry.value)


def _is_written_value(word: str) -> bool:
    return looks_numeric(word) or is_failed_number(word)


def _is_number(word: str) -> bool:
    return is_number(word) or is_grouped(word)
