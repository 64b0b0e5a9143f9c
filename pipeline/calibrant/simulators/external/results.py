"""Reading a run's outputs from the files that it left, as `results` in the campaign file directs.

To add a format of file, see `formats/__init__.py`. Nothing here needs to change for it.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.errors import InputError, suggest
from calibrant.io.tables.account import Account
from calibrant.io.tables.text import decode_file
from calibrant.io.tables.units import StatedUnit, are_convertible, convertible_among, in_stated_unit
from calibrant.simulators.coordinates.frame import Frame
from calibrant.simulators.external.arrays import from_array, from_named_arrays
from calibrant.simulators.external.command import STDERR, STDOUT
from calibrant.simulators.external.curves import require_no_ignored_coordinate, single_valued
from calibrant.simulators.external.extraction import from_text
from calibrant.simulators.external.formats import FORMATS, TABLE_FORMAT, format_of
from calibrant.simulators.external.instructions import by_instructions
from calibrant.simulators.external.patterns import by_patterns
from calibrant.simulators.external.reader import Extracted, Reader, Request
from calibrant.simulators.external.trailing_units import METRE_OR_MILLI
from calibrant.simulators.outputs import RunFailure, check_outputs, on_one_coordinate
from calibrant.simulators.python_call import describe_error

# The message about a missing file lists only this many of the others, so that it stays readable.
_MAX_FILES_LISTED = 12
# Under `units`, this stands for a thousandth of the measurements' unit.
_MILLI = "milli"


class Expected(NamedTuple):
    """What the measurements are like, which a run's results must match."""

    frame: Frame
    units: Mapping[str, StatedUnit] = {}
    was_given_coordinates: bool = False
    """Whether the program was told where its curves are wanted."""


def read_results(
    readers: Sequence[Reader],
    folder: Path,
    shapes: Mapping[str, str],
    coordinate: str | None,
    wanted: Array | None,
    implied: Array | None,
    functions: Mapping[str, Callable[[Path], Any]],
    expected: Expected | None = None,
) -> dict[str, Array]:
    """Return the checked outputs in the result files of a run's folder, or raise `RunFailure`.

    Each output comes from the first file that has it, unless a later reader names it in its `columns` or `patterns`.

    `shapes` gives "scalar", "curve" or "either" for each output. `wanted` holds the values of the coordinate that the
    curves must reach, and `implied` those at which curves lie that come without one; each has the shape (points,).
    `functions` holds the user's functions that the readers name, by "FILE:FUNCTION".
    """
    expected = expected or Expected(Frame((coordinate,) if coordinate else ()))
    year = int(expected.frame.origin[:4]) if expected.frame.origin else None
    parts = []
    missing = dict(shapes)
    for index, reader in enumerate(readers):
        path = folder / (reader.file or "")
        named_later = _names_in(readers[index + 1 :])
        sought = {name: shape for name, shape in missing.items() if name not in named_later}
        coordinates = [name for name in expected.frame.names if reader.columns.get(name) is not False]
        extracted = _extract(Request(reader, sought, coordinates, expected.frame.dated, year), path, functions)
        _match_measurements(extracted, path, reader, expected)

        present = {name: shape for name, shape in sought.items() if name in extracted.values}
        for name, shape in present.items():
            del missing[name]
            if shape == "scalar":
                extracted.values[name] = _single_value(extracted.values[name], name, reader.row, path)
        parts.append(_check_file(extracted, reader, present, coordinate, wanted, implied, expected))

    if missing:  # The message speaks of the last file that was tried.
        name = next(iter(missing))
        raise RunFailure(f"{path}: there is no '{name}' in it. {extracted.hint(name)}".strip())
    return on_one_coordinate(parts, shapes, coordinate)


def _names_in(readers: Sequence[Reader]) -> set[str]:
    """Return the names that the readers have a column or a pattern for."""
    return {name for reader in readers for name in (*reader.columns, *reader.patterns)}


def _extract(request: Request, path: Path, functions: Mapping[str, Any]) -> Extracted:
    """Return the coordinates and the outputs that one file holds, read in the way that its reader asks for."""
    if not path.exists():
        other_files = sorted(file.name for file in path.parent.glob("*") if file.name not in (STDOUT, STDERR))
        listing = ", ".join(other_files[:_MAX_FILES_LISTED]) or "nothing"
        raise RunFailure(f"{path}: the run did not write this file. It left: {listing}")

    reader = request.reader
    try:
        if reader.python:
            return _by_function(functions[reader.python], path, reader.python)

        is_steered = reader.patterns or reader.instructions
        is_cut_out = is_steered or reader.after or reader.before
        file_format = reader.format or format_of(path, by_content=not is_cut_out)
        if is_steered or file_format == TABLE_FORMAT:
            decoded = decode_file(path)
            pick_from = by_patterns if reader.patterns else by_instructions if reader.instructions else from_text
            extracted = pick_from(_section(decoded.text, path, reader), path, request)
            extracted.account.facts.insert(0, decoded.encoding)
            return extracted

        content = FORMATS[file_format].load(path)
        if isinstance(content, np.ndarray):
            return from_array(content, path, request)
        return from_named_arrays(content, path, file_format, request)
    except InputError as error:  # The run wrote the file, so a fault in it is the run's and not the user's.
        raise RunFailure(str(error)) from None


def _by_function(function: Callable[[Path], Any], path: Path, function_name: str) -> Extracted:
    """Return all that the user's own function reads from a file or a folder."""
    try:
        returned = function(path)
    except BaseException as error:
        raise RunFailure(f"reading {path} with {function_name} raised {describe_error(error)}") from None
    if not hasattr(returned, "keys"):
        raise RunFailure(f"{function_name} returned {type(returned).__name__}, not a mapping from names to values")

    values = {key: returned[key] for key in returned.keys()}  # noqa: SIM118 - not every mapping-like iterates
    return Extracted(values, lambda name: suggest(name, map(str, values)), Account(path, [f"read by {function_name}"]))


def _match_measurements(extracted: Extracted, path: Path, reader: Reader, expected: Expected) -> None:
    """Put a file's values in the measurements' units, and its dates in days. Raises `RunFailure` if units disagree."""
    for name, heading in extracted.headings.items():
        if isinstance(extracted.values.get(name), np.ndarray) and extracted.values[name].dtype.kind in "fiuM":
            extracted.account.use(heading, name, np.atleast_1d(extracted.values[name]))
    extracted.account.register()

    try:
        for name in {**extracted.units, **(reader.units or {})}.keys() & extracted.values.keys():
            if np.asarray(extracted.values[name]).dtype.kind in "fiu":
                extracted.values[name] = _in_measured_unit(extracted, name, reader, expected.units.get(name))
    except InputError as error:
        raise RunFailure(str(error)) from None

    try:
        extracted.values = expected.frame.in_days(extracted.values, reader.date_format, expected.was_given_coordinates)
    except RunFailure as failure:
        raise RunFailure(f"{path}: {failure}") from None


def _in_measured_unit(extracted: Extracted, name: str, reader: Reader, stated: StatedUnit | None) -> Array:
    """Return one name's values in the unit that is stated for its measurements, or raise `InputError`."""
    values = np.asarray(extracted.values[name])
    in_file = extracted.units.get(name, "")
    declared = (reader.units or {}).get(name)
    if declared == _MILLI:
        return np.asarray(values / 1000)
    if in_file == METRE_OR_MILLI:
        if not are_convertible("m", declared or (stated.unit if stated else "")) and not str(declared).startswith("m"):
            raise InputError(
                f"{extracted.account.path}: an 'm' follows '{name}', which may be milli or the metre. Say which, with "
                f'{spelling.keyword("units", {name: _MILLI})} or "m" under `results`'
            )
        in_file = "m"

    possible = extracted.possible_units.get(name, []) if stated else []
    unit = declared or in_file or (convertible_among(possible, stated.unit) if stated else "")
    return in_stated_unit(values, name, StatedUnit(unit, str(extracted.account.path)), stated, bool(reader.convert))


def _section(text: str, path: Path, reader: Reader) -> str:
    """Return the file's lines between the reader's `after` and `before`.

    Earlier lines are left empty rather than dropped, so that lines keep their numbers in messages.
    """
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
        "If it is a curve, give the observations' `coordinate`"
    )


def _check_file(
    extracted: Extracted,
    reader: Reader,
    shapes: Mapping[str, str],
    coordinate: str | None,
    wanted: Array | None,
    implied: Array | None,
    expected: Expected,
) -> dict[str, Array]:
    """Return one file's checked outputs, or raise a `RunFailure` that names the file.

    The curves must reach the coordinates `wanted`. If the file has no coordinate, they lie at `implied`.
    """
    path = extracted.account.path
    values = dict(extracted.values)
    if coordinate in values and expected.frame.places is None:
        values = single_valued(extracted, shapes, coordinate, wanted, reader.repeats)

    try:
        if expected.frame.places is not None:
            values = expected.frame.at_places(values, shapes, wanted, expected.was_given_coordinates)
        elif coordinate is not None and implied is not None and coordinate not in values:
            sizes = [np.asarray(values[name], dtype=object).size for name in shapes]
            if any(size not in (1, len(implied)) for size in sizes):
                raise RunFailure(f"its curves have no '{coordinate}'. {extracted.hint(coordinate)}".strip())
            if max(sizes, default=1) > 1 and reader.columns.get(coordinate) is not False:
                require_no_ignored_coordinate(extracted, coordinate, implied)
            values[coordinate] = implied
        return check_outputs(values, shapes, coordinate, wanted, missing=reader.missing, keep_extras=True)
    except RunFailure as failure:
        # For curves that do not cover the wanted range, the line where they stop is worth knowing.
        if extracted.lines and "cover" in str(failure):
            raise RunFailure(f"{path}, line {extracted.lines[-1]}: {failure}") from None
        raise RunFailure(f"{path}: {failure}") from None
