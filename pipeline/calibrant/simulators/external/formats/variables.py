"""Arrays with several dimensions: choosing a slice of them, and laying a field out as a list of its points."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.outputs import RunFailure

# A selected value is one of the file's within this share of their range, which allows for single precision.
_SAME_VALUE = 1e-6
_MOST_VALUES_LISTED = 8


@dataclass(frozen=True)
class Variable:
    """An array in a result file, with what the file says of it."""

    values: Array
    dimensions: tuple[str, ...] | None = None
    """A name for each axis, or None if the file has none."""
    unit: str = ""
    calendar: str = "standard"
    """That of a time whose unit is like "days since 2000-01-01"."""

    def describe(self) -> str:
        """List the dimensions with their sizes, like "t (5) and probe (3)"."""
        sizes = zip(self.dimensions or (), self.values.shape, strict=True)
        return " and ".join(f"{dimension} ({size})" for dimension, size in sizes)

    def at(self, dimension: str, index: int | Array) -> "Variable":
        """Return the slice at one or several indices of a dimension, or the whole if it does not lie along that."""
        if self.dimensions is None or dimension not in self.dimensions:
            return self
        axis = self.dimensions.index(dimension)
        remaining = self.dimensions if np.ndim(index) else self.dimensions[:axis] + self.dimensions[axis + 1 :]
        return replace(self, values=np.take(self.values, index, axis), dimensions=remaining)


class Variables(Mapping[str, Any]):
    """A file's arrays by name, of which each is read only when it is asked for."""

    def __init__(self, names: Sequence[str], read: Callable[[str], Any], is_mesh: bool = False) -> None:
        self._names = names
        self._read = read
        self.is_mesh = is_mesh

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return self._read(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


@contextmanager
def failing_if_damaged(path: Path, kind: str) -> Iterator[None]:
    """Turn any error in the block into `RunFailure`, since each library answers a damaged file with many kinds."""
    try:
        yield
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise RunFailure(f"{path}: not a whole {kind} ({reason})") from None


def with_dimensions(variables: Mapping[str, Variable], given: Sequence[str] | None) -> dict[str, Variable]:
    """Name the axes that the file leaves unnamed: as `given`, or else after the 1-D arrays that are as long as they.

    Raises `RunFailure` if two axes are equally long, so that such an array could lie along either.
    """
    name, widest = max(variables.items(), key=lambda item: item[1].values.ndim)
    shape = widest.values.shape
    vectors = {key: len(variable.values) for key, variable in variables.items() if variable.values.ndim == 1}

    dimensions = widest.dimensions
    if dimensions is None and given and len(given) == len(shape):
        dimensions = tuple(given)
    if dimensions is None:
        if any(shape.count(size) > 1 for size in vectors.values()) or (given and len(shape) > 1):
            raise RunFailure(
                f"'{name}' has the shape {shape}, and its file does not say which axis is which. Name them in their "
                'order, like dimensions = ["t", "x"]'
            )
        by_size = {size: key for key, size in reversed(vectors.items()) if key != name}
        dimensions = tuple(by_size.get(size, f"axis{axis}") for axis, size in enumerate(shape, start=1))

    named = {}
    for key, variable in variables.items():
        own = variable.dimensions
        if own is None and variable.values.shape == shape:
            own = dimensions
        elif own is None and key in dimensions and variable.values.ndim == 1:
            own = (key,)
        elif own is None:
            sizes = variable.values.shape
            own = tuple(dimensions[shape.index(size)] if shape.count(size) == 1 else f"{key}{size}" for size in sizes)
        named[key] = replace(variable, dimensions=own)
    return named


def selected(variables: Mapping[str, Variable], select: Mapping[str, str | float]) -> dict[str, Variable]:
    """Return the variables at the selected value of each of some 1-D variables, or at a position along a dimension."""
    chosen = dict(variables)
    for name, value in select.items():
        labels = chosen.pop(name, None)
        if labels is not None and labels.dimensions and len(labels.dimensions) == 1:
            (dimension,) = labels.dimensions
            matches = np.flatnonzero(is_selected(labels.values, name, value))
            # Several match among the points of a mesh or the rows of a table, which then stay a dimension.
            index = matches if len(matches) > 1 else int(matches[0])
        else:
            dimension = name
            index = _position(chosen, name, value)
        chosen = {key: variable.at(dimension, index) for key, variable in chosen.items()}
    return chosen


def is_selected(labels: Array, name: str, value: str | float) -> Array:
    """Return which of some numbers or texts are the selected value. Raises `RunFailure` if none is."""
    if labels.dtype.kind in "fiu" and not isinstance(value, str):
        tolerance = _SAME_VALUE * (np.ptp(labels) or abs(value))
        matches = np.abs(labels - value) <= tolerance
    else:
        labels = np.array(
            [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels.tolist()]
        )
        matches = np.char.strip(labels) == str(value)
    if not matches.any():
        choices = ", ".join(map(str, list(dict.fromkeys(labels.tolist()))[:_MOST_VALUES_LISTED]))
        raise RunFailure(f"'{name}' is never {value!r}, as `select` asks. It has {choices}")
    return np.asarray(matches)


def as_points(variables: Mapping[str, Variable], coordinates: Sequence[str]) -> dict[str, Array]:
    """Return the coordinates and the outputs that lie along them as lists of points, and other outputs as they are.

    Raises `RunFailure` if an output has a dimension that no coordinate lies along.
    """
    squeezed = {name: _without_single_axes(variable) for name, variable in variables.items()}
    sizes: dict[str, int] = {}
    for name in coordinates:
        if name in squeezed:
            sizes |= dict(zip(squeezed[name].dimensions or (), squeezed[name].values.shape, strict=True))

    values = {}
    for name, variable in squeezed.items():
        dimensions = variable.dimensions or ()
        further = [dimension for dimension in dimensions if dimension not in sizes]
        if len(dimensions) > 1 and further:
            raise RunFailure(
                f"'{name}' has {len(dimensions)} dimensions, {variable.describe()}. Choose one {further[-1]} with "
                f"select = {{ {further[-1]} = 1 }} under `results`, or list both as the observations' `coordinate`"
            )
        if len(sizes) < 2 or further or not dimensions:
            values[name] = variable.values
        else:
            values[name] = _spread_over(name, variable, sizes)
    return values


def _spread_over(name: str, variable: Variable, sizes: Mapping[str, int]) -> Array:
    """Return a variable's value at each point of the grid of some dimensions, repeated along those that it lacks."""
    own = variable.dimensions or ()
    if len(set(own)) < len(own) or variable.values.shape != tuple(sizes[dimension] for dimension in own):
        raise RunFailure(f"wrong shape: '{name}' lies on {variable.describe()}, unlike its coordinates")
    in_order = variable.values.transpose([own.index(dimension) for dimension in sizes if dimension in own])
    shape = [size if dimension in own else 1 for dimension, size in sizes.items()]
    return np.broadcast_to(in_order.reshape(shape), tuple(sizes.values())).ravel()


def _without_single_axes(variable: Variable) -> Variable:
    sizes = zip(variable.dimensions or (), variable.values.shape, strict=True)
    dimensions = tuple(dimension for dimension, size in sizes if size != 1)
    return replace(variable, values=variable.values.squeeze(), dimensions=dimensions)


def _position(variables: Mapping[str, Variable], dimension: str, number: str | float) -> int:
    """Return the index for a position from 1, or from -1 for the last, along a dimension that has no values."""
    for variable in variables.values():
        if variable.dimensions and dimension in variable.dimensions:
            size = variable.values.shape[variable.dimensions.index(dimension)]
            if not isinstance(number, int) or not 0 < abs(number) <= size:
                raise RunFailure(f"'{dimension}' has no values of its own, so `select` takes its position: 1 to {size}")
            return number - 1 if number > 0 else number

    known = ", ".join(dict.fromkeys(name for variable in variables.values() for name in variable.dimensions or ()))
    raise RunFailure(f"`select` names '{dimension}', but the outputs' dimensions are: {known or 'none'}")
