"""Turning a wide table, which has a column for each experiment, into a long one, which has a row for each value.

A heading like "y load=1" says by itself which experiment it belongs to. Others, like "y_A" or just "A", give a value of
whatever the key `wide` names.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from calibrant.errors import InputError
from calibrant.io.tables.cells import is_number, matching_columns
from calibrant.io.tables.limits import require_room
from calibrant.io.tables.table import Table
from calibrant.io.tables.units import disagree, is_unit, unit_in
from calibrant.io.tables.wide_extras import experiments_among

_SEPARATORS = " _.,;:@-()[]"
# Like "load=1", "load = 1,5" or "rig=A".
_ASSIGNMENT = re.compile(r"(?P<name>[^\s=,;()\[\]]{1,60}) ?= ?(?P<value>-?\d+,\d+|[^\s=,;()\[\]]+)")
# What stands before a number, like the "_" of "_-10" or the ": " of ": .5". A hyphen alone, as in "y-1", is no sign.
_BEFORE_NUMBER = re.compile(rf"[{re.escape(_SEPARATORS)}]+?(?=-?\.?\d)")


class _WideColumn(NamedTuple):
    """A column that holds one output's values in one experiment."""

    position: int
    """Its index in the header."""
    output: str
    setting: tuple[tuple[str, str], ...]
    """The names and values that tell its experiment from the others."""
    remark: str
    """Whatever else its heading says."""


def has_wide_columns(output: str, header: Sequence[str]) -> bool:
    """Say whether two headings or more are the output's name followed by something else, like "y load=1"."""
    return sum(after_name(heading, output) is not None for heading in header) > 1


def wide_to_long(table: Table, outputs: Sequence[str], layout: Sequence[str]) -> Table:
    """Return a wide table as a long one, and any other as it is.

    `outputs` name the columns of values that the long one is to have, and `layout` those that place them.
    """
    # Several headings like "y(1)" all go by the name "y".
    has_own_column = any(table.has(name) and len(matching_columns(name, table.header)) == 1 for name in outputs)
    if not table.form.wide and has_own_column:
        return table

    kept = [table.index(name) for name in layout if table.has(name)]
    lacking = [name for name in layout if not table.has(name)]
    columns = _wide_columns(table, outputs, kept, lacking)
    if not columns:
        return table
    _require_alike(table, columns)

    setting_names = [name for name, _ in columns[0].setting]
    present_outputs = list(dict.fromkeys(column.output for column in columns))
    by_setting: dict[tuple[str, ...], dict[str, int]] = {}
    for column in columns:
        indices = by_setting.setdefault(tuple(value for _, value in column.setting), {})
        if column.output in indices:
            raise InputError(f"{table.path}: two columns are named '{table.header[column.position]}'. Rename one.")
        indices[column.output] = column.position

    header = [*(table.header[index] for index in kept), *setting_names, *present_outputs]
    row_count = len(by_setting) * len(table.rows)
    require_room(table.path, row_count, row_count * len(header))
    rows = []
    for setting, indices in by_setting.items():
        for cells in table.rows:
            values = [cells[indices[output]] if output in indices else "" for output in present_outputs]
            rows.append([*(cells[index] for index in kept), *setting, *values])

    units = {place: table.unit(index) for place, index in enumerate(kept)}
    if len(setting_names) == 1 and columns[0].remark and is_unit(columns[0].remark):  # As in "y temp=20 F".
        units[len(kept)] = columns[0].remark
    for column in columns:
        units[len(kept) + len(setting_names) + present_outputs.index(column.output)] = unit_of_column(
            table, column.position
        )

    account = table.account
    account.facts.append(f"wide, with a column for each {' and '.join(setting_names)}")
    headings_by_output = [
        [table.header[column.position] for column in columns if column.output == output] for output in present_outputs
    ]
    spans = [f"{headings[0]} … {headings[-1]}" for headings in headings_by_output]
    taken = {*kept, *(column.position for column in columns)}
    unused = [heading for index, heading in enumerate(table.header) if index not in taken]
    account.headings = [*header[: len(kept)], *["the headings"] * len(setting_names), *spans, *unused]
    return replace(table, header=header, rows=rows, lines=table.lines * len(by_setting), units=units)


def _wide_columns(table: Table, outputs: Sequence[str], kept: list[int], lacking: list[str]) -> list[_WideColumn]:
    """Return the columns that hold an output's values in one experiment. The table has no column of the `lacking`."""
    after_names = {}
    for index, heading in enumerate(table.header):
        for output in sorted(outputs, key=len):  # The longest name that fits is taken.
            rest = after_name(without_real_unit(heading), output)
            if rest is not None and index not in kept:
                after_names[index] = output, rest

    label_name = table.form.wide
    if label_name is None and len(lacking) == 1 and len(after_names) > 1:
        label_name = lacking[0]
    if not after_names and len(outputs) == 1:
        others = [index for index, heading in enumerate(table.header) if heading and index not in kept]
        after_names = {index: (outputs[0], without_real_unit(table.header[index])) for index in others}

    columns = []
    labels_by_output: dict[str, dict[int, str]] = {}
    for index, (output, rest) in after_names.items():
        setting = tuple(sorted((match["name"], match["value"]) for match in _ASSIGNMENT.finditer(rest)))
        if setting:
            columns.append(_WideColumn(index, output, setting, _ASSIGNMENT.sub("", rest).strip(_SEPARATORS)))
        elif label_name:
            labels_by_output.setdefault(output, {})[index] = after_name(rest, label_name) or rest

    for output, labels in labels_by_output.items():
        assert label_name is not None
        for index, label in _with_signs(table, experiments_among(table, labels, kept)).items():
            columns.append(_WideColumn(index, output, ((label_name, label),), ""))
    return sorted(columns)


def _with_signs(table: Table, labels: dict[int, str]) -> dict[int, str]:
    """Return columns' labels, in which a hyphen is a sign if only some numbers have one, as in "y-10,y0,y10"."""
    numbers = {index: label for index, label in labels.items() if is_number(label)}
    hyphenated = [
        index for index, label in numbers.items() if re.search(rf"\w-{re.escape(label)}", table.header[index])
    ]
    if len(hyphenated) == len(numbers):
        return labels
    return labels | {index: f"-{labels[index]}" for index in hyphenated}


def _require_alike(table: Table, columns: list[_WideColumn]) -> None:
    """Raise `InputError` unless the headings differ only in their output and their values."""
    first_by_output: dict[str, _WideColumn] = {}
    for column in columns:
        first = first_by_output.setdefault(column.output, column)
        has_same_names = [name for name, _ in column.setting] == [name for name, _ in columns[0].setting]
        has_other_unit = disagree(unit_of_column(table, column.position), unit_of_column(table, first.position))
        if not has_same_names or column.remark != first.remark or has_other_unit:
            other = first if has_same_names else columns[0]
            raise InputError(
                f"{table.path}: the columns '{table.header[other.position]}' and '{table.header[column.position]}' "
                "differ in more than their values. Give them the same names and units."
            )


def after_name(heading: str, name: str) -> str | None:
    """Return what follows a name and a separator at the start of a heading, or None if it does not start so."""
    rest = heading[len(name) :]
    if heading[: len(name)].casefold() != name.casefold() or not rest or rest[0].isalpha():
        return None
    before_number = _BEFORE_NUMBER.match(rest)
    if before_number:  # The number keeps its sign and its point.
        return rest[before_number.end() :].rstrip(_SEPARATORS)
    return rest.strip(_SEPARATORS) or None


def without_real_unit(heading: str) -> str:
    """Return a heading without its brackets if those hold a unit. In "y (A)" and "y (load=1)" they do not."""
    unit = unit_in(heading)
    unclosed = heading[:-1].rstrip()
    if not unit or is_number(unit) or not unclosed.endswith(unit):
        return heading
    name = unclosed.removesuffix(unit).rstrip()[:-1].strip()
    is_label = len(unit) == 1 and unit.isupper() and " " not in name and "_" not in heading
    return name if not is_label and is_unit(unit) else heading


def unit_of_column(table: Table, index: int) -> str:
    """Return the unit of a column whose heading may have other things in brackets, or "" if it states none."""
    heading = table.header[index]
    if index in table.units:
        return table.units[index]
    return heading[len(without_real_unit(heading)) :].strip()[1:-1].strip()
