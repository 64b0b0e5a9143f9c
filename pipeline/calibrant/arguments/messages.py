"""Errors that name an argument of `calibrate`, where those of a campaign file name a line, a table or a flag."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from calibrant.arguments.inputs import Origin
from calibrant.campaign.keys.source import Source
from calibrant.errors import CalibrantError, InputError
from calibrant.tables.form import BESIDE_FILE

FIRST_LINE = "# Written by calibrant_flows.calibrate, which replaces it at each call.\n"
"""What marks a campaign file as made from arguments."""

Place = tuple[str | int, ...]
"""The keys that lead from the top of a campaign file to a value. A number is a position in a list."""

# A key like `noise = 0.1` or a table like { lower = 0, upper = 1 }, as a message about a campaign file writes them.
_KEY_IN_TABLE = re.compile(r"([{,]) (\w+) = ")
_TABLE = re.compile(r"\{ \w+ = (?:[^{}]|\{[^{}]*\})*\}")
# A stored warning names a row by its line in the file that the argument was written to.
_ROW_OF_A_FILE = re.compile(r"(observations)-[0-9a-f]{16}\.csv, line (\d+)")

_FLAGS = {
    "--keep-runs": "keep_runs=True",
    "--fresh": "fresh=True",
    "--retry-failed": "retry_failed=True",
    "--replace": "replace=True",
    "--workers": "`workers`",
    "--cluster": "`cluster`",
}
_REWORDINGS = {
    " under [simulator]": " as an argument",
    " under [observations]": " as an argument",
    "Write a table of keys": "Give a dict",
    "`calibrant resume`": "the same call",
    BESIDE_FILE: "as an argument",
    "= true": "= True",
    "= false": "= False",
}


@dataclass(frozen=True)
class ArgumentSource(Source):
    """The text of a campaign file that arguments were turned into. Its errors name those arguments."""

    def error(self, keys: Sequence[str | int], message: str) -> InputError:
        return argument_error(tuple(keys), message)


def argument_error(place: Place, message: str) -> InputError:
    """Return an error that begins with the argument at a place, for the caller to raise."""
    name = argument_name(place)
    return InputError(f"{name}: {message}" if name else message)


def argument_name(place: Place) -> str:
    """Spell a place as the caller wrote it, like `parameters["k"]["lower"]`."""
    if place in (("simulator",), ("simulator", "python")):
        return "simulate"
    if place == ("observations", "file"):
        return "observations"
    if len(place) > 1 and place[0] in ("simulator", "observations"):
        place = place[1:]
    # Validation adds steps that the user need not have written.
    steps = [key for key in place[1:] if key != "" and not (key == "value" and "noise" in place)]
    subscripts = "".join(f'["{key}"]' if isinstance(key, str) else f"[{key}]" for key in steps)
    return f"{place[0]}{subscripts}" if place else ""


@contextmanager
def naming_arguments(origins: Mapping[Path, Origin]) -> Iterator[None]:
    """Within the block, reword each error for someone who has called a function, and has seen no file.

    `origins` gives the argument that each of some files was written from.
    """
    try:
        yield
    except CalibrantError as error:
        text = str(error)
        for path, origin in origins.items():
            text = _with_argument_for_file(text, path.name, origin)
        error.args = (in_python(text),)
        raise error.with_traceback(None) from None


def _with_argument_for_file(text: str, file_name: str, origin: Origin) -> str:
    """Put an argument's name in place of its file's path, and a row's label in place of its line."""

    def replacement(mention: re.Match[str]) -> str:
        row = int(mention["line"] or 0) - 2  # The header is line 1.
        if origin.row_labels is None or not 0 <= row < len(origin.row_labels):
            return origin.argument
        return f"{origin.argument}, row {origin.row_labels[row]}"

    # A path may hold spaces, so it is taken to begin with the first slash that follows a space or starts a line.
    path = rf"(?:(?<![^\s(])/[^\n:]*?)?{re.escape(file_name)}"
    return re.sub(rf"{path}(?:, line (?P<line>\d+))?", replacement, text)


@contextmanager
def flags_as_arguments() -> Iterator[None]:
    """Within the block, write each error's flags as arguments. It is for a campaign that has a file of its own."""
    try:
        yield
    except CalibrantError as error:
        error.args = (_replaced(str(error), _FLAGS),)
        raise


def _replaced(text: str, rewordings: Mapping[str, str]) -> str:
    for old, new in rewordings.items():
        text = text.replace(old, new)
    return text


def in_python(text: str) -> str:
    """Write a message's flags as arguments, its sections as their names, and its tables of keys as dicts."""
    text = _replaced(text, _FLAGS | _REWORDINGS)
    text = _ROW_OF_A_FILE.sub(lambda mention: f"{mention[1]}.iloc[{int(mention[2]) - 2}]", text)
    text = re.sub(r"\[outputs\.([^]]+)\], write `(\w+) = ", r'outputs["\1"], write `"\2": ', text)
    text = re.sub(r"\[(parameters|controls|outputs|method|sampler|reference)\]", r"`\1`", text)

    def as_dict(table: re.Match[str]) -> str:
        quoted = _KEY_IN_TABLE.sub(r'\1 "\2": ', table[0])
        return quoted.replace("{ ", "{").replace(" }", "}")

    return _TABLE.sub(as_dict, text)
