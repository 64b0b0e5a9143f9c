"""Result files in JSON."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.io.tables.text import read_text
from calibrant.simulators.outputs import RunFailure


def load(path: Path) -> Mapping[str, Any] | Array:
    """Return a JSON file's values under dotted names like "probe.T", or one array if it holds only numbers."""
    try:
        content = json.loads(read_text(path))
        if isinstance(content, dict) or _is_list_of_records(content):
            return flatten(content, prefix="")
        return np.array(content, dtype=float)
    except json.JSONDecodeError as error:
        raise RunFailure(f"{path}, line {error.lineno}: not valid JSON ({error.msg}); it may be cut short") from None
    except (TypeError, ValueError, OverflowError, RecursionError):
        raise RunFailure(f"{path}: it holds neither an object nor an array of numbers") from None


def flatten(content: Any, prefix: str) -> dict[str, Any]:
    """Return nested values under dotted names that begin with `prefix`. A list of records gives a list per field."""
    if _is_list_of_records(content):
        records = content
        content = {key: [record.get(key) for record in records] for key in records[0]}
    if not isinstance(content, dict):
        return {prefix.removesuffix("."): content}

    values: dict[str, Any] = {}
    for key, nested in content.items():
        values |= flatten(nested, f"{prefix}{key}.")
    return values


def _is_list_of_records(content: Any) -> bool:
    return isinstance(content, list) and bool(content) and all(isinstance(item, dict) for item in content)
