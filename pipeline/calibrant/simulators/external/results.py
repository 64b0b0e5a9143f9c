"""Reading a run's outputs from the files that it left."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError, suggest
from calibrant.simulators.call import explain
from calibrant.simulators.external.printed import Printed
from calibrant.simulators.outputs import RunFailure, checked, on_one_coordinate
from calibrant.tables.cells import matches, number
from calibrant.tables.text import read_text

STDOUT, STDERR = "stdout.txt", "stderr.txt"

FORMATS = {".json": "json", ".npy": "numpy", ".npz": "numpy", ".nc": "netcdf", ".nc4": "netcdf", ".cdf": "netcdf"}
_NETCDF_FILL = 9.9692099683868690e36


@dataclass(frozen=True)
class Reader:
    file: str | None
    """None gives a Python function the whole folder."""
    format: str
    columns: Mapping[str, str | int]
    patterns: Mapping[str, str]
    python: str | None
    after: str | None
    before: str | None
    row: int | None


class Found(NamedTuple):
    values: dict[str, Any]
    hint: Callable[[str], str]
    """For a name that is not among them."""
    end: int | None = None
    """The line of the last value."""


def read_results(
    readers: Sequence[Reader],
    folder: Path,
    shapes: Mapping[str, str],
    coordinate: str | None,
    wanted: Array | None,
    implied: Array | None,
    functions: Mapping[str, Callable[[Path], Any]],
) -> dict[str, Array]:
    """`wanted` must be reached. Curves that come without a coordinate lie at `implied`."""
    parts, hints = [], list[tuple[Path, Found]]()
    left = dict(shapes)
    for index, reader in enumerate(readers):
        path = folder / (reader.file or "")
        claimed = {name for later in readers[index + 1 :] for name in (*later.columns, *later.patterns)}
        own = {name: shape for name, shape in left.items() if name not in claimed}
        found = _read(reader, path, own, coordinate, functions)
        hints.append((path, found))
        own = {name: shape for name, shape in own.items() if name in found.values}
        left = {name: shape for name, shape in left.items() if name not in own}
        values = {name: _one(found.values[name], name, reader.row, path) for name in own if own[name] == "scalar"}
        values = found.values | values
        try:
            if coordinate is not None and implied is not None and coordinate not in values:
                values[coordinate] = implied
                if any(np.size(values[name]) not in (1, len(implied)) for name in own):
                    raise RunFailure(f"its curves have no '{coordinate}'. {found.hint(coordinate)}".strip())
            parts.append(checked(values, own, coordinate, wanted, extras=True))
        except RunFailure as failure:
            line = f", line {found.end}" * bool(found.end and "cover" in str(failure))
            raise RunFailure(f"{path}{line}: {failure}") from None
    for name in left:
        path, found = hints[-1]
        raise RunFailure(f"{path}: there is no '{name}' in it. {found.hint(name)}".strip())
    return on_one_coordinate(parts, shapes, coordinate)


def _read(
    reader: Reader, path: Path, shapes: Mapping[str, str], coordinate: str | None, functions: Mapping[str, Any]
) -> Found:
    if not path.exists():
        made = sorted(file.name for file in path.parent.glob("*") if file.name not in (STDOUT, STDERR))
        raise RunFailure(f"{path}: the run did not write this file. It left: {', '.join(made[:12]) or 'nothing'}")
    names = [*([coordinate] if coordinate else []), *shapes]
    columns = {name: reader.columns.get(name, name) for name in names}
    try:
        if reader.python:
            return _by_function(functions[reader.python], path, reader.python)
        if reader.patterns:
            return _by_patterns(_section(path, reader), path, reader.patterns)
        if reader.format == "table":
            return _from_table(_section(path, reader), path, columns, shapes)
        return _from_arrays({"json": _json, "numpy": _numpy, "netcdf": _netcdf}[reader.format](path), columns, shapes)
    except InputError as error:
        raise RunFailure(str(error)) from None


def _section(path: Path, reader: Reader) -> str:
    """The lines between `after` and `before`. Earlier ones are blanked, so that lines keep their numbers."""
    text = read_text(path)
    if reader.after:
        if (start := text.rfind(reader.after)) < 0:
            raise RunFailure(f"{path}: no line holds '{reader.after}'; the file may be cut short")
        text = "\n" * (text.count("\n", 0, start) + 1) + text[start:].partition("\n")[2]
    if reader.before:
        if (stop := text.find(reader.before)) < 0:
            raise RunFailure(f"{path}: no line holds '{reader.before}'; the file may be cut short")
        text = text[: text.rfind("\n", 0, stop) + 1]
    return text


def _from_table(text: str, path: Path, columns: Mapping[str, str | int], shapes: Mapping[str, str]) -> Found:
    printed = Printed.find(text, path, columns)
    if not printed.table.header:
        columns = _by_position(columns, shapes, printed.width)
    read = {name: printed.column(column, shapes.get(name) == "scalar") for name, column in columns.items()}
    values = {name: pair[0] for name, pair in read.items() if pair}
    return Found(values, lambda name: printed.hint(str(columns.get(name, name))), printed.table.lines[-1])


def _by_position(columns: Mapping[str, str | int], shapes: Mapping[str, str], width: int) -> Mapping[str, str | int]:
    """Unnamed columns that are just as many are the coordinate, if there is one more, and then the outputs."""
    if any(isinstance(column, int) for column in columns.values()) or width not in (len(shapes), len(columns)):
        return columns
    return {name: index for index, name in enumerate(list(columns)[-width:], 1)}


def _by_patterns(text: str, path: Path, patterns: Mapping[str, str]) -> Found:
    values, end = {}, 0
    for name, pattern in patterns.items():
        found = []
        for match in re.finditer(pattern, text, re.MULTILINE):
            group = name if name in match.re.groupindex else min(1, match.re.groups)
            if match[group] is None:
                continue
            start, stop = match.span(group)
            value, is_partial = number(match[group].strip()), re.match(r"[eEdD]?[+-]?\d|\.\d", text[stop : stop + 3])
            if value is None or is_partial or re.fullmatch(r"\s-", text[max(start - 2, 0) : start]):
                what = "is not a number" if value is None else r"is only part of a number. Capture it with (\S+)"
                line = text.count("\n", 0, start) + 1
                raise RunFailure(f"{path}, line {line}: '{match[group]}', found for '{name}', {what}")
            found.append(value)
            end = max(end, start)
        if not found:
            raise RunFailure(f"{path}: nothing matches the pattern for '{name}', {pattern}")
        values[name] = np.array(found)
    return Found(values, lambda name: "Give it a pattern.", text.count("\n", 0, end) + 1)


def _by_function(function: Callable[[Path], Any], path: Path, name: str) -> Found:
    try:
        returned = function(path)
    except BaseException as error:
        raise RunFailure(f"reading {path} with {name} raised {explain(error)}") from None
    if not hasattr(returned, "keys"):
        raise RunFailure(f"{name} returned {type(returned).__name__}, not a mapping from names to values")
    values = {key: returned[key] for key in returned.keys()}  # noqa: SIM118 - not every mapping-like iterates
    return Found(values, lambda wanted: suggest(wanted, map(str, values)))


def _from_arrays(
    content: Mapping[str, Any] | Array, columns: Mapping[str, str | int], shapes: Mapping[str, str]
) -> Found:
    if isinstance(content, np.ndarray):
        is_row = content.ndim < 2 and all(shape == "scalar" for shape in shapes.values())
        matrix = content.reshape(1, -1) if is_row else content.reshape(len(np.atleast_1d(content)), -1)
        columns = _by_position(columns, shapes, width := matrix.shape[1])
        values = {name: matrix[:, c - 1] for name, c in columns.items() if isinstance(c, int) and c <= width}
        return Found(values, lambda name: f"Its array has shape {content.shape}: number its columns in `columns`.")
    keys = list(content)
    hits = {name: [keys[i] for i in matches(str(column), keys)] for name, column in columns.items()}
    values = {
        name: content[found[0]]
        for name, found in hits.items()
        if len(found) == 1 and (found[0] == columns[name] or found[0] not in columns.values())
    }
    return Found(values, lambda name: suggest(str(columns.get(name, name)), keys[:40]))


def _json(path: Path) -> Mapping[str, Any] | Array:
    try:
        content = json.loads(read_text(path))
        is_bare = not isinstance(content, dict) and not _is_records(content)
        return np.array(content, dtype=float) if is_bare else _flattened(content, "")
    except json.JSONDecodeError as error:
        raise RunFailure(f"{path}, line {error.lineno}: not valid JSON ({error.msg}); it may be cut short") from None
    except (TypeError, ValueError):
        raise RunFailure(f"{path}: it holds neither an object nor an array of numbers") from None


def _flattened(content: Any, prefix: str) -> dict[str, Any]:
    """Nested values under dotted names. A list of records gives a list for each field."""
    if _is_records(content):
        content = {key: [record.get(key) for record in content] for key in content[0]}
    if not isinstance(content, dict):
        return {prefix[:-1]: content}
    return {name: value for key in content for name, value in _flattened(content[key], f"{prefix}{key}.").items()}


def _is_records(content: Any) -> bool:
    return isinstance(content, list) and bool(content) and all(isinstance(one, dict) for one in content)


def _numpy(path: Path) -> Mapping[str, Any] | Array:
    try:
        with path.open("rb") as file:
            content = np.load(file, allow_pickle=False)
            if isinstance(content, np.ndarray) and not content.dtype.names:
                return content
            return {name: content[name].squeeze() for name in getattr(content, "files", None) or content.dtype.names}
    except Exception as error:  # numpy and zipfile answer damage with many kinds of error
        raise RunFailure(f"{path}: not a whole .npy or .npz file of numbers ({error})") from None


def _netcdf(path: Path) -> Mapping[str, Any]:
    import xarray as xr

    try:
        with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as data:
            arrays = {
                str(name): one.to_numpy().squeeze()
                for name, one in data.variables.items()
                if sum(size > 1 for size in one.shape) < 2
            }
    except Exception as error:  # Each engine has its own kinds.
        raise RunFailure(f"{path}: not a whole NetCDF file ({str(error).splitlines()[0]})") from None
    # Values that were never written hold the library's own fill value.
    return {
        name: np.where(np.isclose(one, _NETCDF_FILL), np.nan, one) if one.dtype.kind == "f" else one
        for name, one in arrays.items()
    }


def _one(value: Any, name: str, row: int | None, path: Path) -> Any:
    """A scalar that was written more than once."""
    if not isinstance(value, list | np.ndarray) or np.ndim(np.asarray(value, dtype=object)) != 1 or not len(value):
        return value
    if row is not None and abs(row) <= len(value):
        return value[row - (row > 0)]
    if row is None and all(one == value[0] for one in value[1:]):
        return value[0]
    mend = f"so it has no row {row}" if row else "where one is wanted. Choose one with `row`; -1 is the last"
    curve = ". If it is a curve, give `coordinate` under [observations]" * (not row)
    raise RunFailure(f"{path}: '{name}' has {len(value)} values, {mend}{curve}")
