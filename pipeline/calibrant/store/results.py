"""Writing a group of results, such as `posterior`, as Zarr arrays.

An array costs a folder and two files, and each output has several: its values and their labels, all along the
dimension `<output>_point`. So where a group has many outputs they are *stacked*: joined end to end, as if they were one
output called `outputs`. `calibrant.store.groups` takes them apart again.
"""

import json
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.store.zarr_io import TEXT, create_array, open_group, safe_name

PARTS = "parts"
"""The attribute of a stacked array that says, for each variable in it, where that lies and what its attributes are."""

_POINT = "_point"
_START = "$start"
_STACKED = "outputs"
_MOST_SEPARATE_OUTPUTS = 32
"""Separate arrays are handier in plain xarray. So many curves take about 200 files in a group."""


@dataclass(frozen=True)
class Variable:
    """An array to publish, as xarray will show it."""

    dimensions: tuple[str, ...]
    """A name for each axis of `values`."""
    values: Array
    attributes: Mapping[str, Any] = field(default_factory=dict)


Group = Mapping[str, Variable]
"""The variables of one result group by name."""


def record_as_variable(record: Mapping[str, Any]) -> Variable:
    """Return the numbers of a record's arrays end to end, with all else as JSON in the attribute `record`."""
    arrays = [np.empty(0)]

    def place_of(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        start = sum(array.size for array in arrays)
        arrays.append(value.ravel())
        return {_START: start, "shape": value.shape, "type": value.dtype.name}

    text = json.dumps(record, default=place_of)
    return Variable(("number",), np.concatenate(arrays), {"record": text})


def record_from(numbers: Array, text: str) -> dict[str, Any]:
    """Undo `record_as_variable`."""

    def array_if_place(entry: dict[str, Any]) -> Any:
        if _START not in entry:
            return entry
        own = numbers[entry[_START] : entry[_START] + math.prod(entry["shape"])]
        return own.reshape(entry["shape"]).astype(entry["type"])

    return dict(json.loads(text, object_hook=array_if_place))


def write_group(folder: Path, variables: Group) -> None:
    """Write a new Zarr group at `folder`, in which each array has one chunk."""
    folder.mkdir(parents=True)
    group = open_group(folder, writable=True)
    for name, variable in _stacked_if_many(variables).items():
        values = variable.values
        if values.dtype.kind == "U":
            values = values.astype(TEXT)
        dimensions = [safe_name(dimension) for dimension in variable.dimensions]
        attributes = {"name": name, **variable.attributes}  # The array itself may have to take another name.

        array = create_array(group, folder, name, values.dtype, values.shape, values.shape, dimensions, attributes)
        array = array.with_config({"order": "C", "write_empty_chunks": True})
        array[...] = values


def _stacked_if_many(variables: Group) -> Group:
    """Return the group with its outputs stacked, or as it is if they are few."""
    sizes = {}
    others = {}
    by_suffix: dict[str, dict[str, Variable]] = defaultdict(dict)  # A label has one like "_t", and the values none.
    for name, variable in variables.items():
        if variable.dimensions and variable.dimensions[-1].endswith(_POINT):
            output = variable.dimensions[-1].removesuffix(_POINT)
            sizes[output] = variable.values.shape[-1]
            by_suffix[name.removeprefix(output)][name] = variable
        else:
            others[name] = variable
    if len(sizes) <= _MOST_SEPARATE_OUTPUTS:
        return variables

    output_of_point = np.repeat(list(sizes), list(sizes.values()))
    stacked = {"output": Variable((_STACKED + _POINT,), output_of_point, {PARTS: {}})}
    for suffix, members in by_suffix.items():
        stacked[_STACKED + suffix] = _stack(members, output_of_point)
    return others | stacked


def _stack(members: Group, output_of_point: Array) -> Variable:
    """Return one array with each member at its output's points. It is NaN, or 0, at those of an output with none."""
    first = next(iter(members.values()))
    dtype = np.result_type(*{member.values.dtype for member in members.values()})
    values = np.zeros((*first.values.shape[:-1], len(output_of_point)), dtype)
    if dtype.kind == "f":
        values[...] = np.nan

    parts = {}
    for name, member in members.items():
        dimension = member.dimensions[-1]
        start = int(np.argmax(output_of_point == dimension.removesuffix(_POINT)))
        stop = start + member.values.shape[-1]
        values[..., start:stop] = member.values
        parts[name] = {"dimension": dimension, "start": start, "stop": stop, "attributes": dict(member.attributes)}
    return Variable((*first.dimensions[:-1], _STACKED + _POINT), values, {PARTS: parts})
