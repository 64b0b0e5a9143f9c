"""Reading a run's outputs from the files that it left, as `results` in the campaign file directs.

To add a format of file, see `formats/__init__.py`. Nothing here needs to change for it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.simulators.external import extraction
from calibrant.simulators.external.command import STDERR, STDOUT
from calibrant.simulators.external.extraction import Extracted
from calibrant.simulators.external.formats import LOADERS, TABLE_FORMAT
from calibrant.simulators.outputs import RunFailure, check_outputs, on_one_coordinate
from calibrant.tables.text import read_text

# The message about a missing file lists only this many of the others, so that it stays readable.
_MAX_FILES_LISTED = 12


@dataclass(frozen=True)
class Reader:
    """How to read one result file: one entry of `results` in the campaign file.

    Stores record a hash of its fields, with their names, to notice when the way of reading changes.
    """

    file: str | None
    """The file's path in the run's folder. None gives a Python function the whole folder."""
    format: str
    """One of `formats.FORMAT_NAMES`. It does not count if there are `patterns` or `python`."""
    columns: Mapping[str, str | int]
    """For an output or the coordinate, its name in the file if that differs, or its column's number from 1."""
    patterns: Mapping[str, str]
    """For an output or the coordinate, the regular expression that captures its values."""
    python: str | None
    """The user's own function that reads the file, as "FILE:FUNCTION"."""
    after: str | None
    """A table or patterns are read only below the last line that holds this text."""
    before: str | None
    """They are read only above the next line that holds this text."""
    row: int | None
    """Which value counts where a scalar was written several times: from 1, or from -1 for the last."""


def read_results(
    readers: Sequence[Reader],
    folder: Path,
    shapes: Mapping[str, str],
    coordinate: str | None,
    wanted: Array | None,
    implied: Array | None,
    functions: Mapping[str, Callable[[Path], Any]],
) -> dict[str, Array]:
    """Return the checked outputs in the result files of a run's folder, or raise `RunFailure`.

    Each output comes from the first file that has it, unless a later reader names it in its `columns` or `patterns`.

    `shapes` gives "scalar", "curve" or "either" for each output. `wanted` holds the values of the coordinate that the
    curves must reach, and `implied` those at which curves lie that come without one; each has the shape (points,).
    `functions` holds the user's functions that the readers name, by "FILE:FUNCTION".
    """
    parts = []
    missing = dict(shapes)
    for index, reader in enumerate(readers):
        path = folder / (reader.file or "")
        named_later = _names_in(readers[index + 1 :])
        sought = {name: shape for name, shape in missing.items() if name not in named_later}
        extracted = _extract(reader, path, sought, coordinate, functions)

        present = {name: shape for name, shape in sought.items() if name in extracted.values}
        for name, shape in present.items():
            del missing[name]
            if shape == "scalar":
                extracted.values[name] = _single_value(extracted.values[name], name, reader.row, path)
        parts.append(_check_file(extracted, path, present, coordinate, wanted, implied))

    if missing:  # The message speaks of the last file that was tried.
        name = next(iter(missing))
        raise RunFailure(f"{path}: there is no '{name}' in it. {extracted.hint(name)}".strip())
    return on_one_coordinate(parts, shapes, coordinate)


def _names_in(readers: Sequence[Reader]) -> set[str]:
    """Return the names that the readers have a column or a pattern for."""
    return {name for reader in readers for name in (*reader.columns, *reader.patterns)}


def _extract(
    reader: Reader, path: Path, shapes: Mapping[str, str], coordinate: str | None, functions: Mapping[str, Any]
) -> Extracted:
    """Look for the coordinate and for the outputs in `shapes` in one file, in the way that its reader asks for."""
    if not path.exists():
        other_files = sorted(file.name for file in path.parent.glob("*") if file.name not in (STDOUT, STDERR))
        listing = ", ".join(other_files[:_MAX_FILES_LISTED]) or "nothing"
        raise RunFailure(f"{path}: the run did not write this file. It left: {listing}")

    names = [coordinate, *shapes] if coordinate else list(shapes)
    columns = {name: reader.columns.get(name, name) for name in names}
    try:
        if reader.python:
            return extraction.by_function(functions[reader.python], path, reader.python)
        if reader.patterns:
            return extraction.by_patterns(_read_section(path, reader), path, reader.patterns)
        if reader.format == TABLE_FORMAT:
            return extraction.from_table(_read_section(path, reader), path, columns, shapes)

        load = LOADERS[reader.format]
        content = load(path)
        if isinstance(content, np.ndarray):
            return extraction.from_array(content, columns, shapes)
        return extraction.from_named_arrays(content, columns)
    except InputError as error:  # The run wrote the file, so a fault in it is the run's and not the user's.
        raise RunFailure(str(error)) from None


def _read_section(path: Path, reader: Reader) -> str:
    """Return the file's lines between the reader's `after` and `before`.

    Earlier lines are left empty rather than dropped, so that lines keep their numbers in messages.
    """
    text = read_text(path)
    if reader.after:
        start = text.rfind(reader.after)
        if start < 0:
            raise RunFailure(f"{path}: no line holds '{reader.after}'; the file may be cut short")
        skipped_lines = text.count("\n", 0, start) + 1
        _, _, following = text[start:].partition("\n")
        text = "\n" * skipped_lines + following

    if reader.before:
        stop = text.find(reader.before)
        if stop < 0:
            raise RunFailure(f"{path}: no line holds '{reader.before}'; the file may be cut short")
        start_of_line = text.rfind("\n", 0, stop) + 1
        text = text[:start_of_line]
    return text


def _single_value(value: Any, name: str, row: int | None, path: Path) -> Any:
    """Return the value of a scalar that may have been written several times, or raise `RunFailure`.

    `row` chooses among the values; without it, they must all be equal. Anything but a list of values comes back as it
    is, to be checked later.
    """
    is_list = isinstance(value, list | np.ndarray) and np.asarray(value, dtype=object).ndim == 1
    if not is_list or len(value) == 0:
        return value

    if row is not None:
        if abs(row) > len(value):
            raise RunFailure(f"{path}: '{name}' has {len(value)} values, so it has no row {row}")
        return value[row - 1] if row > 0 else value[row]

    if all(repeat == value[0] for repeat in value[1:]):
        return value[0]
    raise RunFailure(
        f"{path}: '{name}' has {len(value)} values, where one is wanted. Choose one with `row`; -1 is the last. "
        "If it is a curve, give `coordinate` under [observations]"
    )


def _check_file(
    extracted: Extracted,
    path: Path,
    shapes: Mapping[str, str],
    coordinate: str | None,
    wanted: Array | None,
    implied: Array | None,
) -> dict[str, Array]:
    """Return one file's checked outputs, or raise a `RunFailure` that names the file.

    The curves must reach the coordinates `wanted`. If the file has no coordinate, they lie at `implied`.
    """
    values = dict(extracted.values)
    try:
        if coordinate is not None and implied is not None and coordinate not in values:
            values[coordinate] = implied
            if any(np.size(values[name]) not in (1, len(implied)) for name in shapes):
                raise RunFailure(f"its curves have no '{coordinate}'. {extracted.hint(coordinate)}".strip())
        return check_outputs(values, shapes, coordinate, wanted, keep_extras=True)
    except RunFailure as failure:
        # For curves that do not cover the wanted range, the line where they stop is worth knowing.
        if extracted.last_line and "cover" in str(failure):
            raise RunFailure(f"{path}, line {extracted.last_line}: {failure}") from None
        raise RunFailure(f"{path}: {failure}") from None
