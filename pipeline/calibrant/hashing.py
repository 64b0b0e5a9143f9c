"""Content hashes, which name runs and cached computations, and seed their random draws.

The hash of numbers, text, arrays, lists and mappings is part of the store's format, since runs are known by it. A
dataclass is hashed by its fields' names, which may change, so none belongs in a run's key or a simulator's identity.
"""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


def digest(*values: Any) -> str:
    """Hash numbers, text, arrays, and sequences, mappings and dataclasses of them, alike on every machine."""
    state = _new_state()
    _feed(state, values)
    return state.hexdigest()


def file_digest(path: Path) -> str:
    """Hash a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, _new_state).hexdigest()


def generator(seed: int, *names: str | int) -> np.random.Generator:
    """Return the random stream that has these names. It depends on them and on the campaign's seed alone."""
    return np.random.default_rng(int(digest(seed, names), 16))


def _new_state() -> hashlib.blake2b:
    return hashlib.blake2b(digest_size=16)


def _feed(state: hashlib.blake2b, value: Any) -> None:
    """Add a value to a running hash, with marks between its parts so that nesting and shapes count."""
    if isinstance(value, np.generic):
        value = value.item()

    if value is None or isinstance(value, str | int | float):
        state.update(f"{value!r};".encode())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        # As little-endian doubles, so that neither the machine nor the array's type matters.
        state.update(f"array{value.shape}".encode())
        state.update(np.ascontiguousarray(value, dtype="<f8").tobytes())
    elif isinstance(value, np.ndarray):
        _feed(state, value.tolist())
    elif isinstance(value, Mapping):
        _feed(state, [(key, value[key]) for key in sorted(value)])
    elif isinstance(value, list | tuple):
        state.update(b"[")
        for item in value:
            _feed(state, item)
        state.update(b"]")
    elif dataclasses.is_dataclass(value):
        compared = [field.name for field in dataclasses.fields(value) if field.compare]
        _feed(state, {name: getattr(value, name) for name in compared})
    else:
        raise TypeError(f"cannot hash a {type(value).__name__}")
