"""Content hashes, which name runs and stages and seed their random draws."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

ADDED = {"added": True}
"""The metadata of a field that hashes leave out while it has its default, so that stores without it stay current."""


def digest(*values: Any) -> str:
    """Hash numbers, text, arrays, and sequences, mappings and dataclasses of them, alike on every machine."""
    state = hashlib.blake2b(digest_size=16)
    _feed(state, values)
    return state.hexdigest()


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.blake2b(digest_size=16)).hexdigest()


def generator(seed: int, *names: str | int) -> np.random.Generator:
    """The random stream of one stage: it depends on the campaign's seed and the stage's name alone."""
    return np.random.default_rng(int(digest(seed, names), 16))


def _feed(state: hashlib.blake2b, value: Any) -> None:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        state.update(f"{value!r};".encode())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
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
        own = [f for f in dataclasses.fields(value) if f.compare]
        _feed(
            state,
            {f.name: getattr(value, f.name) for f in own if not (f.metadata and getattr(value, f.name) is f.default)},
        )
    else:
        raise TypeError(f"cannot hash a {type(value).__name__}")
