"""Rewording the errors of TOML's parser and of pydantic, so that they tell the user what to change."""

import re
import tomllib
import typing
from collections.abc import Sequence
from typing import Any

from pydantic_core import ErrorDetails

from calibrant import spelling
from calibrant.config.section import Section
from calibrant.errors import suggest

_CURLY_QUOTES = "[\u2018\u2019\u201c\u201d]"
_TYPOGRAPHIC_DASHES = "[\u2212\u2013]"

# TOML gives a key to the [section] above it, so these go astray when they are added at the end of a file.
_TOP_LEVEL_KEYS = ("constraints", "correlations", "seed")

# For a key that takes a table: tables to show as examples, and the words that end the sentence.
_EXAMPLES: dict[str | int, tuple[list[dict[str, Any]], str]] = {
    "noise": ([{"relative": 0.05}, {"lower": 0, "upper": 1}], "; or a number"),
    "censored": ([{"above": "survived"}], ""),
    "mu": ([], ", for a population; or a number"),
    "sigma": ([], ", for a population; or a number"),
    "trials": ([{"column": "n"}], "; or a whole number"),
    "parameters": ([{"lower": 0, "upper": 1}, {"value": 1.5}], ""),
    "controls": ([{}, {"lower": 0, "upper": 1}], ""),
    "method": ([{"name": "emulator"}, {"name": "direct"}], ""),
}


def syntax_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Return a sentence on how to mend the line of `text` that is not valid TOML."""
    lines = text.split("\n")
    mention = re.search(r"line (\d+)", str(error))
    # The parser names no line for an error at the end of the file.
    line = lines[int(mention[1]) - 1] if mention else lines[-1]

    if re.search(_CURLY_QUOTES, line):
        return 'Replace the curly quotes with straight ones (").'
    if re.search(_TYPOGRAPHIC_DASHES, line):
        return "Replace the typographic dash with a plain minus sign."
    if "\\" in line:
        return "Write paths with forward slashes."
    return f"Mend this line (text needs quotes, and numbers look like 0.5): {line.strip()}"


def explain(details: ErrorDetails, model: type[Section]) -> str:
    """Return the message for one of the errors that pydantic found when it validated a file against `model`."""
    kind = details["type"]
    value = details["input"]
    keys = details["loc"]

    is_misplaced = spelling.has_file() and len(keys) > 1 and keys[-1] in _TOP_LEVEL_KEYS
    if is_misplaced and kind in ("extra_forbidden", "model_type"):
        return "this key belongs at the top of the file. Move it above the first [section]."
    if kind == "extra_forbidden":
        allowed = _allowed_keys(model, keys[:-1])
        return f"unknown key. {suggest(str(keys[-1]), allowed)}"
    if kind == "missing":
        return f"this key is required. Add it{_example(keys)}."
    if kind == "literal_error":
        choices = re.findall(r"'([^']+)'", details["ctx"]["expected"])
        return f"{value!r} is not known. {suggest(str(value), choices)}"
    if kind in ("model_type", "dict_type"):
        mend = "Write a table of keys" if spelling.has_file() else "Give a dict"
        return f"{value!r} will not do. {mend}{_example(keys)}."
    if kind == "value_error":  # One of our own validators raised it.
        message = str(details["ctx"]["error"])
        return message if message.endswith("?") else f"{message}."

    requirement = details["msg"].replace("Input should", "must")
    return f"{requirement}, not {value!r}."


def _example(keys: Sequence[str | int]) -> str:
    """Return the end of a sentence that shows how to write the last of `keys`, or else the first; or nothing."""
    tables, ending = _EXAMPLES.get(keys[-1]) or _EXAMPLES.get(keys[0], ([], ""))
    return f", like {' or '.join(map(spelling.value, tables))}{ending}" if tables else ending


def _allowed_keys(model: type[Section], keys: Sequence[str | int]) -> list[str]:
    """Return the keys that are allowed in the table that `keys` lead to, by following the fields' annotations."""
    annotation: Any = model
    for key in keys:
        if isinstance(annotation, type) and issubclass(annotation, Section):
            annotation = annotation.model_fields[str(key)].annotation
        else:
            # The key is a name in a dict or a position in a list. Go on to the type of their items.
            annotation = typing.get_args(annotation)[-1]

        # Unwrap `X | None` and `Annotated[X, ...]`.
        while typing.get_origin(annotation) not in (None, dict, list):
            annotation = typing.get_args(annotation)[0]
    return list(annotation.model_fields)
