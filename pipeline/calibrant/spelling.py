"""How a message spells a flag, a key or a place, for a user of the command line and a campaign file, or of Python.

A message is written with these functions wherever the two differ. Who reads it is a context variable, as the language
is for translated messages, because validators and table readers know nothing of the campaign that they serve. Workers
and simulators' processes do not inherit it, so their messages use words that suit both.
"""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

KEYWORD_SECTIONS = ("simulator", "observations")
"""The sections whose keys are each an argument of `calibrate`."""

_FIRST_ROW_LINE = 2
"""In the file that a frame is written to, the header is line 1."""


@dataclass(frozen=True)
class Caller:
    """Who reads the messages."""

    is_python: bool = False
    """Whether the flags are keyword arguments."""
    has_file: bool = True
    """Whether the user wrote the campaign as a file, and not as the arguments of `calibrate`."""
    argument_by_file: Mapping[str, str] = field(default_factory=dict)
    """By a file's name, the argument that was written to it."""
    row_labels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """For each argument that is a frame, its index."""


_COMMAND_LINE = Caller()
_caller = ContextVar("caller", default=_COMMAND_LINE)


@contextmanager
def addressing(caller: Caller) -> Iterator[None]:
    """Within the block, spell messages for this caller."""
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


def has_file() -> bool:
    """Return whether the reader has written a campaign file."""
    return _caller.get().has_file


def flag(name: str) -> str:
    """Return a switch, like --keep-runs or keep_runs=True."""
    return f"{name}=True" if _caller.get().is_python else "--" + name.replace("_", "-")


def option(name: str) -> str:
    """Return the name of an option that takes a value, like --workers or `workers`."""
    return f"`{name}`" if _caller.get().is_python else f"--{name}"


def section(*keys: str) -> str:
    """Return the name of a section, like [method] or `method`; or of one within it: [outputs.y] or outputs["y"]."""
    if has_file():
        return f"[{'.'.join(keys)}]"
    return argument(keys) if len(keys) > 1 else f"`{keys[0]}`"


def under(name: str) -> str:
    """Return the words that say where a section's keys go, like "under [simulator]" or "as an argument"."""
    return "as an argument" if name in KEYWORD_SECTIONS and not has_file() else f"under {section(name)}"


def argument(keys: Sequence[str | int]) -> str:
    """Return a path of keys as a Python expression, like parameters["k"]["lower"]."""
    return str(keys[0]) + "".join(f"[{value(key)}]" for key in keys[1:])


def value(given: Any) -> str:
    """Return a number, a text, a truth value, or a list or a dict of those, as it is written in TOML or in Python."""
    if isinstance(given, Mapping):
        entries = ", ".join(entry(key, item) for key, item in given.items())
        return f"{{ {entries} }}" if entries and has_file() else f"{{{entries}}}"
    if isinstance(given, list):
        return f"[{', '.join(map(value, given))}]"
    if given is ...:
        return "..."
    if isinstance(given, bool):
        return str(given).lower() if has_file() else str(given)
    return json.dumps(given, ensure_ascii=False) if isinstance(given, str) else f"{given:.12g}"


def entry(key: str, given: Any) -> str:
    """Return a key of a table or a dict with its value, like text = true or "text": True."""
    return f"{key} = {value(given)}" if has_file() else f"{value(key)}: {value(given)}"


def keyword(key: str, given: Any) -> str:
    """Return a key of [simulator] or [observations] with its value, like path = true or path=True."""
    return f"{key} = {value(given)}" if has_file() else f"{key}={value(given)}"


def file(path: Path) -> Path:
    """Return what to call a file: its path, or the argument that was written to it."""
    return Path(_caller.get().argument_by_file.get(path.name, path))


def row(name: Path, unit: str, number: int) -> str:
    """Return a row's place, like "data.csv, line 3" or "observations, row 8". `name` is what `file` has returned."""
    labels = _caller.get().row_labels.get(str(name), ())
    if unit == "line" and 0 <= number - _FIRST_ROW_LINE < len(labels):
        return f"{name}, row {labels[number - _FIRST_ROW_LINE]}"
    return f"{name}, {unit} {number}"


def listed(names: Sequence[str]) -> str:
    """Return one or more names joined as in "a, b and c"."""
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"


def rows(name: str, unit: str, numbers: Sequence[int]) -> str:
    """Return the place of some rows, like "data.csv, lines 4 and 17" or "observations.iloc[[2, 15]]"."""
    if name in _caller.get().row_labels:
        positions = [number - _FIRST_ROW_LINE for number in numbers]
        return f"{name}.iloc[{positions if len(positions) > 1 else positions[0]}]"
    if len(numbers) == 1:
        return f"{name}, {unit} {numbers[0]}"
    return f"{name}, {unit}s {listed([str(number) for number in numbers])}"


@dataclass(frozen=True)
class Phrase:
    """Words for a constant, which are chosen only when a message is formatted."""

    in_file: str
    in_call: str

    def __str__(self) -> str:
        return self.in_file if has_file() else self.in_call


def in_shell(path: object) -> str:
    """Return a path as a word of a command that is suggested to the user."""
    return shlex.quote(str(path))
