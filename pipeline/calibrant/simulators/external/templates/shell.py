"""Putting values into a shell command so that each stays one argument, whatever it contains.

A command's template is rendered with marks around each value. `shell_command` then moves any value that the shell might
interpret into an environment variable.
"""

import re

_MARK = "\0"  # No command can hold this character.
_HARMLESS_VALUE = re.compile(r"[\w.+/-]+", re.ASCII)


def mark_value(value: object) -> str:
    """Return the value as text between marks, by which `shell_command` tells it from the command's own text."""
    return f"{_MARK}{value}{_MARK}"


def shell_command(marked: str) -> tuple[str, dict[str, str]]:
    """Return a command without its marks, and the environment variables that carry its values.

    Whether or not the user wrote quotes around a value, the shell keeps it in one piece.
    """
    command = ""
    variables: dict[str, str] = {}
    open_quote = ""
    for index, piece in enumerate(marked.split(_MARK)):
        is_value = index % 2 == 1
        if not is_value:
            open_quote = _open_quote_after(piece, open_quote)
            command += piece
        elif _HARMLESS_VALUE.fullmatch(piece):
            command += piece
        else:
            name = f"CALIBRANT_VALUE_{len(variables) + 1}"
            variables[name] = piece
            command += _quoted_reference(name, open_quote)
    return command, variables


def _open_quote_after(text: str, open_quote: str) -> str:
    """Return the quotation mark that is open after some shell text, given the one open before it, or "" for none."""
    for backslash, character in re.findall(r"(\\?)(.)", text, re.DOTALL):
        is_escaped = backslash and open_quote != "'"  # Between single quotes, a backslash is an ordinary character.
        if character not in "'\"" or is_escaped:
            continue
        if not open_quote:
            open_quote = character
        elif character == open_quote:
            open_quote = ""
    return open_quote


def _quoted_reference(variable: str, open_quote: str) -> str:
    """Return shell text that expands the variable between double quotes, at a place where `open_quote` is open."""
    reference = "${" + variable + "}"
    if open_quote == '"':
        return reference
    if open_quote == "'":  # Nothing is expanded between single quotes, so close them and open them again.
        return f"'\"{reference}\"'"
    return f'"{reference}"'
