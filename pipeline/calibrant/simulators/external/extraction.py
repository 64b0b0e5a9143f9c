"""Picking a run's outputs out of one result file: from a table, from arrays, by patterns, or by the user's function.

Here `columns` maps the coordinate, if there is one, and then each output to its name in the file or its column's number
from 1. `shapes` maps each output to "scalar", "curve" or "either".
"""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.simulators.external.formats.table import PrintedTable
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.python_call import describe_error
from calibrant.tables.cells import matching_columns, parse_number

Columns = Mapping[str, str | int]

# A hint offers only this many of a file's names, so that the message stays readable.
_MAX_NAMES_IN_HINT = 40


class Extracted(NamedTuple):
    """What one result file gave, before its values are checked."""

    values: dict[str, Any]
    """The values that were found, by the campaign's names for them. The user's own function may give others too."""
    hint: Callable[[str], str]
    """Returns advice for the user, given a name that is not among the values."""
    last_line: int | None = None
    """The line of the last value, for a table or for patterns."""


def from_table(text: str, path: Path, columns: Columns, shapes: Mapping[str, str]) -> Extracted:
    """Return the wanted columns of the table in a file's text. A scalar's column may have empty cells."""
    printed = PrintedTable.find(text, path, columns)
    if not printed.table.header:
        columns = _by_position(columns, shapes, printed.width)

    values = {}
    for name, column in columns.items():
        numbers = printed.column(column, skip_blanks=shapes.get(name) == "scalar")
        if numbers is not None:
            values[name] = numbers

    def hint(name: str) -> str:
        return printed.hint(str(columns.get(name, name)))

    return Extracted(values, hint, printed.table.lines[-1])


def from_array(array: Array, columns: Columns, shapes: Mapping[str, str]) -> Extracted:
    """Return the wanted columns of an array without names, shape (rows, columns).

    A vector is one row if all the outputs are scalars, and otherwise one column.
    """
    is_one_row = array.ndim < 2 and all(shape == "scalar" for shape in shapes.values())
    row_count = 1 if is_one_row else len(np.atleast_1d(array))
    matrix = array.reshape(row_count, -1)
    width = matrix.shape[1]

    values = {}
    for name, column in _by_position(columns, shapes, width).items():
        if isinstance(column, int) and column <= width:
            values[name] = matrix[:, column - 1]
    return Extracted(values, lambda name: f"Its array has shape {array.shape}: number its columns in `columns`.")


def from_named_arrays(arrays: Mapping[str, Any], columns: Columns) -> Extracted:
    """Return the wanted ones among a file's named values.

    A name may differ in case, in spaces or by a bracketed unit, unless that makes it ambiguous, or it is exactly what
    another output asks for.
    """
    keys = list(arrays)
    values = {}
    for name, column in columns.items():
        matching = matching_columns(str(column), keys)
        if len(matching) != 1:
            continue
        key = keys[matching[0]]
        if key == column or key not in columns.values():
            values[name] = arrays[key]

    def hint(name: str) -> str:
        return suggest(str(columns.get(name, name)), keys[:_MAX_NAMES_IN_HINT])

    return Extracted(values, hint)


def by_patterns(text: str, path: Path, patterns: Mapping[str, str]) -> Extracted:
    """Return, for each name, all the numbers that its regular expression captures in a file's text.

    The number is in the group of that name, or else in the first group, or else it is the whole match.
    """
    values = {}
    last_position = 0
    for name, pattern in patterns.items():
        numbers = []
        for match in re.finditer(pattern, text, re.MULTILINE):
            group = name if name in match.re.groupindex else min(1, match.re.groups)
            if match[group] is not None:
                numbers.append(_captured_number(match, group, name, path))
                last_position = max(last_position, match.start(group))
        if not numbers:
            raise RunFailure(f"{path}: nothing matches the pattern for '{name}', {pattern}")
        values[name] = np.array(numbers)
    return Extracted(values, lambda name: "Give it a pattern.", _line_at(text, last_position))


def by_function(function: Callable[[Path], Any], path: Path, function_name: str) -> Extracted:
    """Return all that the user's own function reads from a file or a folder."""
    try:
        returned = function(path)
    except BaseException as error:
        raise RunFailure(f"reading {path} with {function_name} raised {describe_error(error)}") from None
    if not hasattr(returned, "keys"):
        raise RunFailure(f"{function_name} returned {type(returned).__name__}, not a mapping from names to values")

    values = {key: returned[key] for key in returned.keys()}  # noqa: SIM118 - not every mapping-like iterates
    return Extracted(values, lambda name: suggest(name, map(str, values)))


def _by_position(columns: Columns, shapes: Mapping[str, str], width: int) -> Columns:
    """Return the numbers of the wanted columns in a table that has `width` columns and no names.

    The table must have just the outputs in order, or the coordinate and then the outputs. If it has another width, or
    the user has numbered a column, `columns` comes back as it is.
    """
    is_numbered = any(isinstance(column, int) for column in columns.values())
    if is_numbered or width not in (len(shapes), len(columns)):
        return columns
    names = list(columns)[-width:]
    return {name: position for position, name in enumerate(names, 1)}


def _captured_number(match: re.Match[str], group: str | int, name: str, path: Path) -> float:
    """Return the number in a group of a match. Raises `RunFailure` if it is none, or only a part of one."""
    text = match.string
    start, stop = match.span(group)
    value = parse_number(match[group].strip())
    number_goes_on = re.match(r"[eEdD]?[+-]?\d|\.\d", text[stop : stop + 3])
    minus_left_out = re.fullmatch(r"\s-", text[max(start - 2, 0) : start])
    if value is not None and not number_goes_on and not minus_left_out:
        return value

    problem = "is not a number" if value is None else r"is only part of a number. Capture it with (\S+)"
    raise RunFailure(f"{path}, line {_line_at(text, start)}: '{match[group]}', found for '{name}', {problem}")


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
