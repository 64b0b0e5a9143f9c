"""Picking a run's outputs out of a file of arrays, named or not."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.io.tables.account import Account
from calibrant.io.tables.cells import matching_columns
from calibrant.io.tables.dates import datetimes_since
from calibrant.io.tables.units import unit_in
from calibrant.simulators.external.formats.variables import Variable, as_points, selected, with_dimensions
from calibrant.simulators.external.positions import by_position
from calibrant.simulators.external.reader import Extracted, Request
from calibrant.simulators.outputs import RunFailure

# A hint offers only this many of a file's names, so that the message stays readable.
_MAX_NAMES_IN_HINT = 40
# Like "U:2", the second component of U.
_COMPONENT = re.compile(r"(?P<name>.+):(?P<number>[1-9]\d{0,5})")


def from_array(array: Array, path: Path, request: Request) -> Extracted:
    """Return the wanted columns of an array without names, shape (rows, columns).

    A vector is one row if all the outputs are scalars, and otherwise one column.
    """
    if not array.size:
        raise RunFailure(f"{path}: its array is empty")
    is_one_row = array.ndim < 2 and all(shape == "scalar" for shape in request.shapes.values())
    row_count = 1 if is_one_row else len(np.atleast_1d(array))
    matrix = array.reshape(row_count, -1)
    width = matrix.shape[1]

    def hint(name: str) -> str:
        return f"Its array has shape {array.shape}: number its columns in `columns`."

    extracted = Extracted({}, hint, Account(path, [f"an array of shape {array.shape}"]))
    for name, column in by_position(request, width).items():
        if isinstance(column, int) and column <= width:
            extracted.values[name] = matrix[:, column - 1]
            extracted.headings[name] = f"column {column}"
    return extracted


def from_named_arrays(arrays: Mapping[str, Any], path: Path, file_format: str, request: Request) -> Extracted:
    """Return the wanted ones among a file's named values, each as a number or a list of points."""
    keys = list(arrays)
    select = request.reader.select or {}
    headings = _headings(keys, {**{name: name for name in select}, **request.columns}, request)

    def hint(name: str) -> str:
        column = str(request.columns.get(name, name))
        alike = [key for key in keys if _matches(column, [key])] or keys
        return suggest(column, alike[:_MAX_NAMES_IN_HINT])

    def unused() -> dict[str, Any]:
        return {key: _plain(arrays[key]) for key in keys[:_MAX_NAMES_IN_HINT] if key not in headings.values()}

    account = Account(path, [file_format], headings=keys)
    extracted = Extracted({}, hint, account, unused=unused, is_mesh=getattr(arrays, "is_mesh", False))
    variables = {}
    for name, heading in headings.items():
        value = _value_at(arrays, heading, path)
        variable = _as_variable(value)
        if variable is None:
            extracted.values[name] = value  # The checks of the outputs say what is wrong with it.
            continue
        variables[name] = variable
        extracted.headings[name] = heading
        is_named_with_brackets = heading == request.columns.get(name)
        extracted.units[name] = variable.unit or ("" if is_named_with_brackets else unit_in(heading))

    try:
        _decode_times(variables, extracted.units, request.dated)
        if select or any(variable.values.ndim > 1 for variable in variables.values()):
            variables = selected(with_dimensions(variables, request.reader.dimensions), select) if variables else {}
            extracted.values |= as_points(variables, request.coordinates)
        else:
            extracted.values |= {name: variable.values for name, variable in variables.items()}
    except RunFailure as failure:
        raise RunFailure(f"{path}: {failure}") from None
    return extracted


def _headings(keys: list[str], columns: Mapping[str, str | int], request: Request) -> dict[str, str]:
    """Return the file's name for each wanted one that it has.

    A name may differ in case, in spaces or by a bracketed unit, and may leave out the groups that lead to it. That is
    unless this makes it ambiguous, or it is exactly what another output asks for. A coordinate is looked for first in
    the group of the outputs.
    """
    headings = {}
    group = ""
    for name in sorted(columns, key=lambda name: name not in request.shapes):
        column = str(columns[name])
        component = _COMPONENT.fullmatch(column) if column not in keys else None
        stem = component["name"] if component else column

        in_group = [group + stem] if name not in request.shapes and group + stem in keys else []
        matches = in_group or _matches(stem, keys)
        if len(matches) == 1 and (matches[0] == stem or matches[0] not in columns.values()):
            headings[name] = matches[0] + column.removeprefix(stem)
            if name in request.shapes:
                group = matches[0][: matches[0].rfind("/") + 1]
    return {name: headings[name] for name in columns if name in headings}


def _matches(name: str, keys: list[str]) -> list[str]:
    indices = matching_columns(name.lstrip("/"), keys)
    if not indices:
        indices = matching_columns(name, [key.rpartition("/")[2] for key in keys])
    return [keys[index] for index in indices]


def _value_at(arrays: Mapping[str, Any], heading: str, path: Path) -> Any:
    """Return the array of this name; or for a name like "U:2", that position along its last axis."""
    component = _COMPONENT.fullmatch(heading)
    if component is None or heading in list(arrays):
        return arrays[heading]

    variable = _as_variable(arrays[component["name"]])
    index = int(component["number"]) - 1
    if variable is None or not variable.values.ndim or index >= variable.values.shape[-1]:
        raise RunFailure(f"{path}: '{component['name']}' has no component {index + 1}")
    dimensions = variable.dimensions and variable.dimensions[:-1]
    return replace(variable, values=variable.values[..., index], dimensions=dimensions)


def _as_variable(value: Any) -> Variable | None:
    """Return a file's value as a variable, or None if it is no regular array."""
    if isinstance(value, Variable):
        return value
    try:
        return Variable(np.asarray(value))
    except (ValueError, OverflowError):
        return None


def _plain(value: Any) -> Any:
    return value.values if isinstance(value, Variable) else value


def _decode_times(variables: dict[str, Variable], units: dict[str, str], dated: str | None) -> None:
    """Turn a time whose unit is like "hours since 2000-01-01" into moments, if the measurements have dates."""
    for name, variable in variables.items():
        step, since, _ = variable.unit.partition(" since ")
        if since and name == dated:
            try:
                moments = datetimes_since(variable.values, variable.unit, variable.calendar)
            except ValueError as error:
                raise RunFailure(f"'{name}' {error}") from None
            variables[name] = replace(variable, values=moments)
            units[name] = ""
        elif since:
            units[name] = step
