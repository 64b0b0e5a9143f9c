"""Checking what a simulator returned, and reading it at the measurements' coordinates."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import suggest


class RunFailure(Exception):
    """A run gave nothing usable. The message is its recorded reason."""


def checked(
    returned: Any, shapes: Mapping[str, str], coordinate: str | None, wanted: Array | None, extras: bool
) -> dict[str, Array]:
    """Finite outputs, with the ascending coordinate of the curves among them.

    With `extras`, values that the campaign does not ask for are kept where they fit, so that adding an
    output later needs no new run.
    """
    if not hasattr(returned, "keys"):
        example = next(iter(shapes))
        raise RunFailure(f"returned {type(returned).__name__}, not a mapping such as {{'{example}': ...}}")
    values = {name: _numbers(returned, name) for name in shapes}
    along = wanted
    if coordinate is not None and coordinate in returned:
        along = _numbers(returned, coordinate)
    for name, shape in shapes.items():
        value = values[name]
        if value.size == 1 and (shape == "scalar" or along is None or along.size != 1):
            values[name] = value = value.reshape(())
        if value.ndim and (shape == "scalar" or along is None):
            mend = "`coordinate` under [observations]" if coordinate is None else "`scalar = false` under its output"
            raise RunFailure(f"wrong shape: '{name}' has shape {value.shape}, not one number; a curve needs {mend}")
        if along is not None and (value.ndim or shape == "curve") and value.size != along.size:
            raise RunFailure(f"wrong shape: '{name}' has {value.size} values for {along.size} of '{coordinate}'")
    if extras:
        values |= _extras(returned, {*shapes, coordinate}, along)
    if along is None or coordinate is None or not any(value.ndim for value in values.values()):
        return values
    values[coordinate] = along.reshape(-1)
    if along is not wanted:
        values = _ascending(values, coordinate)
        if wanted is not None and any(values[name].ndim for name in shapes):
            require_reach(values[coordinate], wanted, coordinate)
    return values


def at(values: Mapping[str, Array], name: str, coordinate: str | None, where: Array | None) -> Array:
    """An output at some coordinates, linearly interpolated; or, with none, as a vector of one number."""
    if name not in values:
        raise RunFailure(f"returned no '{name}'")
    value = values[name]
    if value.ndim == 0:
        return np.full(1 if where is None else len(where), value)
    if where is None or coordinate is None or coordinate not in values:
        raise RunFailure(f"wrong shape: '{name}' is a curve, where a single number is wanted")
    require_reach(values[coordinate], where, coordinate)
    return np.interp(where, values[coordinate], value)


def on_one_coordinate(
    parts: Sequence[dict[str, Array]], needed: Collection[str], coordinate: str | None
) -> dict[str, Array]:
    """Sets of outputs as one. Curves on different coordinates meet on all of those, as far as each reaches."""
    if len(parts) == 1:
        return parts[0]
    values = {name: value for part in reversed(parts) for name, value in part.items() if not value.ndim}
    curved = [part for part in parts if any(name in needed and value.ndim for name, value in part.items())]
    if not curved or coordinate is None:
        return values
    along = np.unique(np.concatenate([part[coordinate] for part in curved]))
    for part in curved:
        along = along[(along >= part[coordinate][0]) & (along <= part[coordinate][-1])]
    if not along.size:
        raise RunFailure(f"its curves have no value of '{coordinate}' in common")
    for part in reversed(curved):
        values |= {name: np.interp(along, part[coordinate], value) for name, value in part.items() if value.ndim}
    return values | {coordinate: along}


def require_reach(along: Array, wanted: Array, coordinate: str) -> None:
    """Curves are never extrapolated, beyond the rounding of their last coordinate."""
    if not len(wanted):
        return
    slack = 1e-6 * (along[-1] - along[0]) + 1e-12 * abs(along[-1])
    low, high = wanted.min(), wanted.max()
    if low < along[0] - slack or high > along[-1] + slack:
        raise RunFailure(
            f"its curves cover {coordinate} = {along[0]:g} to {along[-1]:g}, but {low:g} to {high:g} is wanted"
        )


def _numbers(returned: Any, name: str) -> Array:
    if name not in returned:
        raise RunFailure(f"returned no '{name}'. {suggest(name, map(str, returned.keys()))}".strip())
    raw = returned[name]
    if isinstance(raw, float) and math.isfinite(raw):
        return np.array(raw)
    try:
        value = np.asarray(raw.filled(np.nan) if hasattr(raw, "mask") and hasattr(raw, "filled") else raw)
        if value.dtype.kind not in "fiub":
            raise TypeError
    except (TypeError, ValueError):
        raise RunFailure(f"'{name}' is not a real number or an array of them: {raw!r:.80}") from None
    if value.ndim > 1 or not value.size:
        raise RunFailure(f"wrong shape: '{name}' has shape {value.shape}, not a number or a 1-D array")
    if not np.isfinite(value).all():
        raise RunFailure(f"'{name}' holds {'NaN' if np.isnan(value).any() else 'infinity'}")
    return value.astype(float)


def _extras(returned: Any, known: set[str | None], along: Array | None) -> dict[str, Array]:
    kept: dict[str, Array] = {}
    for name in returned.keys():  # noqa: SIM118 - not every mapping-like iterates over its keys
        if isinstance(name, str) and name and name not in known and len(kept) < 32:
            try:
                value = _numbers(returned, name)
            except RunFailure:
                continue
            if value.ndim == 0 or (along is not None and value.size == along.size):
                kept[name] = value
    return kept


def _ascending(values: dict[str, Array], coordinate: str) -> dict[str, Array]:
    steps = np.diff(values[coordinate])
    if (steps >= 0).all():
        return values
    if (steps > 0).any():
        raise RunFailure(f"the returned '{coordinate}' goes both up and down, so it cannot be interpolated")
    return {name: value[::-1].copy() if value.ndim else value for name, value in values.items()}
