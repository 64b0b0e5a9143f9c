"""Checking what a simulator returned, and reading it at the measurements' coordinates.

A run's outputs are a mapping from names to arrays. A scalar has the shape (), and a curve has the shape (points,). If
there are curves, the mapping also holds the coordinate (time, say) at which their values lie, in ascending order.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.io.tables.codes import looks_like_code
from calibrant.simulators.coordinates.interpolation import interpolated

# How many outputs a run keeps beyond those asked for. Each may spare new runs later, but takes room in the store.
_MAX_EXTRAS = 32

# How far a curve may fall short of a wanted coordinate, as shares of its span and of its last coordinate. They allow
# for a solver that prints its coordinates rounded, and for floating-point error.
_SLACK_OF_SPAN = 1e-6
_SLACK_OF_END = 1e-12
# Values at one coordinate count as the same within this share of their curve's range.
_SAME_VALUE = 1e-3
# Outputs below this size need no look for codes.
_SMALLEST_CODE = 999


class RunFailure(Exception):
    """A run gave nothing usable. The message is its recorded reason."""


def check_outputs(
    returned: Any,
    shapes: Mapping[str, str],
    coordinate: str | None,
    wanted: Array | None,
    keep_extras: bool,
    missing: Sequence[float] | None = None,
) -> dict[str, Array]:
    """Return what a simulator returned as finite arrays, with the curves' ascending coordinate, or raise `RunFailure`.

    `shapes` gives "scalar", "curve" or "either" for each output that the campaign asks for. `wanted` holds the values
    of the coordinate that the curves must reach, shape (points,). Curves that come without a coordinate lie at those.

    With `keep_extras`, values that the campaign does not ask for are kept where they fit, so that adding an
    output later needs no new run. `missing` is as for `require_no_code`.
    """
    if not hasattr(returned, "keys"):
        example = next(iter(shapes))
        raise RunFailure(f"returned {type(returned).__name__}, not a mapping such as {{'{example}': ...}}")

    values = {name: finite_array(returned, name) for name in shapes}
    for name, value in values.items():
        require_no_code(value, name, missing)
    grid = wanted
    if coordinate is not None and coordinate in returned:
        grid = finite_array(returned, coordinate)
    for name, shape in shapes.items():
        values[name] = _in_shape(values[name], name, shape, coordinate, grid)
    if keep_extras:
        values |= _extra_outputs(returned, {*shapes, coordinate}, grid)

    has_curves = any(value.ndim for value in values.values())
    if grid is None or coordinate is None or not has_curves:
        return values

    values[coordinate] = grid.reshape(-1)
    if grid is not wanted:  # The simulator chose its own coordinates.
        values = _in_ascending_order(values, coordinate)
        _require_one_value_each(values, shapes, coordinate)
        if wanted is not None and any(values[name].ndim for name in shapes):
            require_reach(values[coordinate], wanted, coordinate)
    return values


def require_no_code(values: Array, name: str, missing: Sequence[float] | None) -> None:
    """Raise `RunFailure` if an output holds a code for no value: a `missing` one, or a usual one unless that is []."""
    if missing and np.isin(values, missing).any():
        raise RunFailure(f"'{name}' holds {values[np.isin(values, missing)][0]:g}, which stands for no value")
    if missing != [] and np.abs(values).max() >= _SMALLEST_CODE:
        values = np.atleast_1d(values)
        codes = values[looks_like_code(values, is_of_run=True)]
        if codes.size:
            raise RunFailure(
                f"'{name}' holds {codes[0]:g}, which looks like a code for no value. If a file means that number, "
                f"give it {spelling.keyword('missing', [])}"
            )


def output_at(values: Mapping[str, Array], name: str, coordinate: str | None, where: Array | None) -> Array:
    """Return one of a run's outputs at the coordinates `where`, shape (points,), or raise `RunFailure`.

    A curve is interpolated, and a scalar is repeated. Without `where`, the output must be a scalar, and comes
    back with the shape (1,).
    """
    if name not in values:
        raise RunFailure(f"returned no '{name}'")
    value = values[name]
    if value.ndim == 0:
        count = 1 if where is None else len(where)
        return np.full(count, value)

    if where is None or coordinate is None or coordinate not in values:
        raise RunFailure(f"wrong shape: '{name}' is a curve, where a single number is wanted")
    require_reach(values[coordinate], where, coordinate)
    return interpolated(where, values[coordinate], value).values


def on_one_coordinate(
    parts: Sequence[dict[str, Array]], needed: Collection[str], coordinate: str | None
) -> dict[str, Array]:
    """Return several sets of one run's outputs, such as those of several files, merged into one set.

    The curves are interpolated to all the parts' coordinates, within the range that every part covers. A part that has
    no curve among the names `needed` gives only its scalars. Of two scalars or curves of one name, the earlier counts.
    """
    if len(parts) == 1:
        return parts[0]

    merged: dict[str, Array] = {}
    for part in reversed(parts):
        merged |= {name: value for name, value in part.items() if value.ndim == 0}

    curve_parts = [part for part in parts if _has_curve_among(part, needed)]
    if not curve_parts or coordinate is None:
        return merged

    grid = _common_grid([part[coordinate] for part in curve_parts])
    if not grid.size:
        raise RunFailure(f"its curves have no value of '{coordinate}' in common")
    for part in reversed(curve_parts):
        for name, value in part.items():
            if value.ndim:
                merged[name] = interpolated(grid, part[coordinate], value).values
    merged[coordinate] = grid
    return merged


def _has_curve_among(values: Mapping[str, Array], names: Collection[str]) -> bool:
    return any(name in names and value.ndim for name, value in values.items())


def _common_grid(grids: Sequence[Array]) -> Array:
    """Return all the values of some ascending grids that lie within the range of every one of them."""
    common = np.unique(np.concatenate(grids))
    for grid in grids:
        common = common[(common >= grid[0]) & (common <= grid[-1])]
    return common


def require_reach(grid: Array, wanted: Array, coordinate: str) -> None:
    """Raise `RunFailure` unless the ascending grid covers the wanted values, but for rounding.

    Curves are never extrapolated.
    """
    if not len(wanted):
        return
    slack = _SLACK_OF_SPAN * (grid[-1] - grid[0]) + _SLACK_OF_END * abs(grid[-1])
    low = wanted.min()
    high = wanted.max()
    if low < grid[0] - slack or high > grid[-1] + slack:
        raise RunFailure(
            f"its curves cover {coordinate} = {grid[0]:g} to {grid[-1]:g}, but {low:g} to {high:g} is wanted"
        )


def finite_array(returned: Any, name: str, any_shape: bool = False) -> Array:
    """Return `returned[name]` as finite floats of shape () or (points,), or of `any_shape`; or raise `RunFailure`."""
    if name not in returned:
        hint = suggest(name, map(str, returned.keys()))
        raise RunFailure(f"returned no '{name}'. {hint}".strip())
    raw = returned[name]
    if isinstance(raw, float) and math.isfinite(raw):  # The common scalar needs none of the slower checks.
        return np.array(raw)

    value = _real_array(raw)
    if value is None:
        raise RunFailure(f"'{name}' is not a real number or an array of them: {raw!r:.80}")
    if (value.ndim > 1 and not any_shape) or not value.size:
        raise RunFailure(f"wrong shape: '{name}' has shape {value.shape}, not a number or a 1-D array")
    if not np.isfinite(value).all():
        culprit = "NaN" if np.isnan(value).any() else "infinity"
        raise RunFailure(f"'{name}' holds {culprit}")
    return value.astype(float)


def _real_array(raw: Any) -> Array | None:
    """Return `raw` as an array of real numbers, with NaN for masked values, or None if it is nothing of the kind."""
    try:
        is_masked = hasattr(raw, "mask") and hasattr(raw, "filled")
        value = np.asarray(raw.filled(np.nan) if is_masked else raw)
    except (TypeError, ValueError):
        return None
    return value if value.dtype.kind in "fiub" else None


def _in_shape(value: Array, name: str, shape: str, coordinate: str | None, grid: Array | None) -> Array:
    """Return an output as a scalar or as a curve on the grid, or raise `RunFailure` if `shape` does not allow that."""
    must_be_scalar = shape == "scalar" or grid is None
    is_grid_one_point = grid is not None and grid.size == 1
    if value.size == 1 and (must_be_scalar or not is_grid_one_point):
        value = value.reshape(())

    if value.ndim and must_be_scalar:
        mend = "the observations' `coordinate`" if coordinate is None else "its output's `scalar` set to false"
        raise RunFailure(f"wrong shape: '{name}' has shape {value.shape}, not one number; a curve needs {mend}")
    is_curve = value.ndim > 0 or shape == "curve"
    if is_curve and grid is not None and value.size != grid.size:
        raise RunFailure(f"wrong shape: '{name}' has {value.size} values for {grid.size} of '{coordinate}'")
    return value


def _extra_outputs(returned: Any, asked_for: set[str | None], grid: Array | None) -> dict[str, Array]:
    """Return the first of the values that were not asked for and that are finite scalars, or curves on the grid."""
    extras: dict[str, Array] = {}
    for name in returned.keys():  # noqa: SIM118 - not every mapping-like iterates over its keys
        if len(extras) == _MAX_EXTRAS:
            break
        if not isinstance(name, str) or not name or name in asked_for:
            continue
        try:
            value = finite_array(returned, name)
        except RunFailure:
            continue
        if value.ndim == 0 or (grid is not None and value.size == grid.size):
            extras[name] = value
    return extras


def _in_ascending_order(values: dict[str, Array], coordinate: str) -> dict[str, Array]:
    """Return the outputs with their curves reversed if the coordinate descends. It must not go both ways."""
    steps = np.diff(values[coordinate])
    if (steps >= 0).all():
        return values
    if (steps > 0).any():
        raise RunFailure(
            f"the returned '{coordinate}' goes both up and down, so it cannot be interpolated. If it runs along a "
            "loop, as the measurements do, set the observations' key `path` to true"
        )
    return {name: value[::-1].copy() if value.ndim else value for name, value in values.items()}


def differing_repeats(grid: Array, curves: Iterable[Array]) -> Array:
    """Return the indices at which an ordered grid repeats its last value, while some curve does not."""
    repeats = np.flatnonzero(np.diff(grid) == 0) + 1
    differs = np.zeros(len(repeats), dtype=bool)
    if repeats.size:
        for curve in curves:
            differs |= np.abs(curve[repeats] - curve[repeats - 1]) > _SAME_VALUE * np.ptp(curve)
    return repeats[differs]


def _require_one_value_each(values: Mapping[str, Array], names: Collection[str], coordinate: str) -> None:
    """Raise `RunFailure` if most of the coordinate's values repeat with different outputs, as in a field's rows.

    A few repeats are a curve's jumps.
    """
    grid = values[coordinate]
    repeats = differing_repeats(grid, [values[name] for name in names if values[name].ndim])
    if repeats.size and 2 * len(np.unique(grid[repeats])) > len(np.unique(grid)):
        raise RunFailure(
            f"the returned '{coordinate}' repeats with different values. If another coordinate tells them apart, "
            "list both as the observations' `coordinate`"
        )
