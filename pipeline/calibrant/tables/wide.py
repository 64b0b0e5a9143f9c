"""Turning a wide table, which has a column for each experiment, into a long one, which has a row for each value.

A heading like "y load=1" says by itself which experiment it belongs to. Others, like "y_A" or just "A", give a value of
whatever the key `wide` names.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from calibrant.errors import InputError
from calibrant.tables.cells import folded, is_number, without_unit
from calibrant.tables.limits import require_room
from calibrant.tables.summaries import is_statistic
from calibrant.tables.table import Table
from calibrant.tables.units import disagree, is_unit, unit_in

_SEPARATORS = " _.,;:@-()[]"
# Like "load=1", "load = 1,5" or "rig=A".
_ASSIGNMENT = re.compile(r"(?P<name>[^\s=,;()\[\]]{1,60}) ?= ?(?P<value>-?\d+,\d+|[^\s=,;()\[\]]+)")
# These follow an output's name in the heading of its error, which is no experiment.
_ERROR_WORDS = {"err", "error", "sigma", "unc", "uncertainty", "fit", "model", "raw"}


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


def lengthened(table: Table, outputs: Sequence[str], layout: Sequence[str]) -> Table:
    """Return a wide table as a long one, and any other as it is.

    `outputs` name the columns of values that the long one is to have, and `layout` those that place them.
    """
    if not table.form.wide and any(table.has(name) for name in outputs):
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
    for index, (output, rest) in after_names.items():
        setting = tuple(sorted((match["name"], match["value"]) for match in _ASSIGNMENT.finditer(rest)))
        if setting:
            columns.append(_WideColumn(index, output, setting, _ASSIGNMENT.sub("", rest).strip(_SEPARATORS)))
        elif label_name and not is_statistic(rest) and folded(rest) not in _ERROR_WORDS:
            label = after_name(rest, label_name) or rest
            columns.append(_WideColumn(index, output, ((label_name, label),), ""))
    return columns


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
    if re.fullmatch(r"[ _]-[\d.]+", rest):  # A negative number keeps its sign.
        return rest[1:]
    return rest.strip(_SEPARATORS) or None


def without_real_unit(heading: str) -> str:
    """Return a heading without its brackets if those hold a unit. In "y (A)" and "y (load=1)" they do not."""
    unit = unit_in(heading)
    if not unit or is_number(unit):
        return heading
    is_label = len(unit) == 1 and unit.isupper() and " " not in without_unit(heading) and "_" not in heading
    return without_unit(heading) if not is_label and is_unit(unit) else heading


def unit_of_column(table: Table, index: int) -> str:
    """Return the unit of a column whose heading may have other things in brackets, or "" if it states none."""
    heading = table.header[index]
    if index in table.units:
        return table.units[index]
    return heading[len(without_real_unit(heading)) :].strip()[1:-1].strip()
