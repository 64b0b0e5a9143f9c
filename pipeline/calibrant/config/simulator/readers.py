"""Building the readers of a program's result files from `results` under [simulator]."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from calibrant.config.keys.simulator import ResultKeys
from calibrant.config.simulator.context import Context
from calibrant.errors import suggest
from calibrant.io.tables.text import decode_file
from calibrant.model.data.measurements import Output
from calibrant.simulators.external.command import STDOUT
from calibrant.simulators.external.instructions import parse_instructions
from calibrant.simulators.external.reader import Reader
from calibrant.simulators.python import local_modules


def build_readers(context: Context, outputs: Sequence[Output], input_files: Collection[str]) -> tuple[Reader, ...]:
    """Return a reader for each entry of `results`. None may read one of the `input_files` that each run is given."""
    output_names = [output.name for output in outputs]
    entries = context.keys.simulator.results or ()
    readers = tuple(_build_reader(context, keys, output_names) for keys in entries)
    for reader in readers:
        if reader.file in input_files:
            raise context.error(
                "results", f"{reader.file} is also given to each run, so old values could be read. Rename one."
            )
    return readers


def reader_modules(context: Context, readers: Sequence[Reader]) -> list[Path]:
    """Return the user's Python files that the readers' functions come from, with the modules that those import."""
    modules: list[Path] = []
    for reader in readers:
        if reader.python:
            file, _, _ = reader.python.rpartition(":")
            modules += local_modules(context.folder / file)
    return modules


def _build_reader(context: Context, keys: ResultKeys, output_names: list[str]) -> Reader:
    """Return the reader for one entry of `results`, with the default for its file filled in."""
    known_names = [*output_names, *context.keys.observations.coordinate]
    patterns = _patterns_by_name(context, keys, output_names)
    for name in (*keys.columns, *patterns, *(keys.units or ())):
        if name not in known_names:
            raise context.error("results", f"'{name}' is no output, nor the coordinate. {suggest(name, known_names)}")
    if keys.convert and not any(name in context.observations.units for name in known_names):
        raise context.error("results", "there is no unit to convert to. Give the outputs a `unit`.")
    if keys.python:
        context.parse_function(["simulator", "results", "python"], keys.python)

    if keys.file is not None:
        context.require_inside_run_folder("results", keys.file)
        file = Path(keys.file).as_posix()
    elif keys.python:
        file = None  # The function is given the run's whole folder.
    else:
        file = STDOUT

    passed_on = {"select", "dimensions", "repeats", "decimal", "date_format", "units", "convert", "missing"}
    further = keys.model_dump(include=passed_on)
    if keys.instructions:
        context.require_file(["simulator", "results", "instructions"], keys.instructions)
        further["instructions"] = decode_file(context.folder / keys.instructions).text
        parse_instructions(further["instructions"], str(context.folder / keys.instructions))  # Only for its checks.
    return Reader(file, keys.format, keys.columns, patterns, keys.python, keys.after, keys.before, keys.row, **further)


def _patterns_by_name(context: Context, keys: ResultKeys, output_names: list[str]) -> Mapping[str, str]:
    """Return the regular expression for each name that has one.

    A single expression serves all its named groups. It needs none if the campaign has only one output.
    """
    if not keys.pattern:
        return {}
    if not isinstance(keys.pattern, str):
        return dict(keys.pattern)

    group_names = list(re.compile(keys.pattern).groupindex)
    if group_names:
        return dict.fromkeys(group_names, keys.pattern)
    if len(output_names) == 1:
        return {output_names[0]: keys.pattern}
    raise context.error("results", f"name the pattern's groups after the outputs, like (?P<{output_names[0]}>\\S+).")
