"""The arguments of `calibrate` as a source of keys, whose errors name the argument."""

from collections.abc import Sequence

from calibrant import spelling
from calibrant.config.source import Source, written_keys
from calibrant.errors import InputError

FIRST_LINE = "# Written by calibrant_flows.calibrate, which replaces it at each call.\n"
"""What marks a campaign file as made from arguments."""


class ArgumentSource(Source):
    """A call's arguments. Its path and text are those of the campaign file that records them."""

    def place(self, keys: Sequence[str | int]) -> str:
        return argument_name(keys)


def argument_error(keys: Sequence[str | int], message: str) -> InputError:
    """Return an error that begins with the argument at a path of keys, for the caller to raise."""
    return InputError(f"{argument_name(keys)}: {message}")


def argument_name(keys: Sequence[str | int]) -> str:
    """Return a path of keys as the caller wrote it, like `parameters["k"]["lower"]`."""
    written = written_keys(keys)
    if written in (["simulator"], ["simulator", "python"]):
        return "simulate"
    if written == ["observations", "file"]:
        return "observations"
    if len(written) > 1 and written[0] in spelling.KEYWORD_SECTIONS:
        written = written[1:]
    return spelling.argument(written) if written else ""
