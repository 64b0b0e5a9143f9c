"""The store's Zarr group `runs`, as a table that grows: each array is a column, and each row is a simulator run.

A *point* is one value along a curve.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import zarr

from calibrant.arrays import Array
from calibrant.errors import DamagedError
from calibrant.store.metadata import METADATA, damage_at, has_chunks, read_node
from calibrant.store.zarr_io import TEXT, create_array, open_group, quiet_zarr, read_rows

# Chunks hold many rows, since a chunk for each run would cost a file for each run and column. But writing one row
# rewrites its whole chunk, and a damaged chunk of outputs costs all of its runs.
CURVE_ROWS = 256
"""The rows in a chunk of a column of curves."""
FLAT_ROWS = 4096
"""The rows in a chunk of a flat column, which is one with a single value for each run."""

# A chunk of curves is as wide as the curves are when their column is created, within these bounds: not so narrow that
# longer curves, coming later, take many files, nor so wide that a chunk exceeds 4 MiB.
_FEWEST_CHUNK_POINTS = 64
_MOST_CHUNK_POINTS = 2048

_DIMENSIONS = ("run", "point")

_WRITTEN = "written_chunks"
"""The attribute of a flat column that lists its chunks. Without it, a lost chunk would read as blank."""


class Column(NamedTuple):
    """What identifies a column. The three fields are stored as the attributes of its array."""

    role: Literal["ledger", "input", "output"]
    """Whether it holds the store's own bookkeeping, such as a run's status, or a simulator's input or output."""
    name: str
    kind: Literal["number", "count", "text", "curve"]
    """Whether a cell is a float, an integer, a string, or a row of floats."""

    @classmethod
    def of_input(cls, name: str, value: float | str) -> "Column":
        """Return the column of an input that has values like this one."""
        return cls("input", name, "text" if isinstance(value, str) else "number")


class Columns:
    """The open table of runs. To add rows, `resize` it, `write` them and `commit`.

    A writer must use one instance only. Zarr's handles remember their array's shape, so through a second one, writes
    past the old shape would be dropped.
    """

    def __init__(self, folder: Path, writable: bool) -> None:
        self._folder = folder
        self._group = open_group(folder, writable)
        self.rows: int = self._group.attrs.asdict().get("rows", 0)  # type: ignore[assignment]
        """How many rows are committed. After a crash the arrays may have more, which do not count."""
        self._arrays = self._open_arrays()
        self._length = self.rows
        """How many rows the arrays are meant to have, committed or not."""
        self._width = max((array.shape[1] for array in self._arrays.values() if array.ndim == 2), default=0)
        """The length to which every curve is padded."""
        self.reshaped = False
        """Set when an array's metadata change. Whoever rewrites the consolidated metadata clears it."""

    def with_role(self, role: str) -> list[Column]:
        """Return the columns that have this role: "ledger", "input" or "output"."""
        return [column for column in self._arrays if column.role == role]

    def resize(self, length: int, width: int = 0) -> None:
        """Give every column `length` rows, and every column of curves room for at least `width` points.

        That also mends a resize which a crash cut short.
        """
        self._length = length
        self._width = max(width, self._width)
        for array in self._arrays.values():
            shape = (length, self._width) if array.ndim == 2 else (length,)
            if array.shape != shape:
                array.resize(shape)
                self.reshaped = True

    def commit(self) -> None:
        """Record on disk that the rows which `resize` added are written, and so count."""
        if self.rows != self._length:
            self._group.attrs["rows"] = self._length
            self.rows = self._length

    def read(self, column: Column, start: int = 0, stop: int | None = None) -> Array:
        """Return a column's committed rows from `start` up to `stop`. A column that does not exist reads as blank."""
        stop = self.rows if stop is None else min(stop, self.rows)
        if column not in self._arrays:
            return blank(column, stop - start)
        array = self._arrays[column]
        for index in _written_chunks(array):
            chunk = self._folder / array.basename / f"c.{index}"
            if start // FLAT_ROWS <= index and index * FLAT_ROWS < stop and not chunk.exists():
                raise damage_at(chunk)
        return read_rows(array, slice(start, stop))

    def salvage(self, column: Column, start: int, stop: int) -> tuple[Array, bool]:
        """Return the rows of one chunk, and whether they were damaged. Damaged rows are blanked, on disk too."""
        try:
            return self.read(column, start, stop), False
        except DamagedError:
            self._delete_chunks(column, start)
            return self.read(column, start, stop), True

    def write(self, column: Column, rows: Array, values: Array) -> None:
        """Write `values` into some rows of a column, which is created if need be.

        `rows` holds at least one row number, in ascending order. `values` has the shape (rows,), or (rows, points) for
        curves, which are padded with NaN to the length of the table's longest.
        """
        if column.kind == "curve":
            points = values.shape[1]
            self.resize(self._length, points)
            values = np.pad(values, ((0, 0), (0, self._width - points)), constant_values=np.nan)

        array = self.require(column)
        is_flat = column.kind != "curve"
        target = array.with_config({"order": "C", "write_empty_chunks": is_flat})
        are_consecutive = rows[-1] - rows[0] + 1 == len(rows)
        if are_consecutive:
            target[int(rows[0]) : int(rows[-1]) + 1] = values
        else:
            target.oindex[rows] = values
        if is_flat:
            self._note_chunks(array, {*_written_chunks(array), *np.unique(rows // FLAT_ROWS).tolist()})

    def lacks_chunks(self, column: Column) -> bool:
        """Say whether a column exists, but has no value on disk at all."""
        return column in self._arrays and not has_chunks(self._folder / self._arrays[column].basename)

    def note_all_chunks(self) -> None:
        """Have each flat column list its chunks, as one of an earlier release does not. Each gets one at least."""
        for column, array in self._arrays.items():
            if column.kind != "curve":
                if self.rows and self.lacks_chunks(column):
                    self.write(column, np.arange(1), blank(column, 1))
                names = (path.name.removeprefix("c.") for path in (self._folder / array.basename).glob("c.*"))
                self._note_chunks(array, {int(name) for name in names if name.isdigit()})

    def require(self, column: Column) -> "zarr.Array[Any]":
        """Return a column's array, which is created blank if it does not exist."""
        if column not in self._arrays:
            self._arrays[column] = self._create(column)
            self.reshaped = True
        return self._arrays[column]

    def _open_arrays(self) -> "dict[Column, zarr.Array[Any]]":
        """Return the group's arrays, each under the column that its attributes name."""
        for folder in self._folder.iterdir():
            # A writer makes the metadata before any chunk, so the chunks are looked for first.
            if has_chunks(folder) and not (folder / METADATA).exists():
                raise damage_at(folder / METADATA)

        arrays = {}
        try:
            with quiet_zarr():
                for _, array in sorted(self._group.arrays()):
                    attributes: dict[str, Any] = array.attrs.asdict()
                    column = Column(attributes["role"], attributes["name"], attributes["kind"])
                    arrays[column] = array
        except (ValueError, KeyError, TypeError):
            damaged = [file for file in self._folder.glob(f"*/{METADATA}") if read_node(file.parent) is None]
            raise damage_at(damaged[0] if damaged else self._folder / "*" / METADATA) from None
        return arrays

    def _note_chunks(self, array: "zarr.Array[Any]", indices: set[int]) -> None:
        """Record which chunks a flat column has, if that has changed."""
        if indices != set(_written_chunks(array)):
            array.attrs[_WRITTEN] = sorted(indices)
            self.reshaped = True

    def _create(self, column: Column) -> "zarr.Array[Any]":
        """Create a blank array for a column, of the table's present size."""
        if column.kind == "curve":
            chunk_points = min(max(self._width, _FEWEST_CHUNK_POINTS), _MOST_CHUNK_POINTS)
            shape = [self._length, self._width]
            chunks = [CURVE_ROWS, chunk_points]
        else:
            shape = [self._length]
            chunks = [FLAT_ROWS]
        dimensions = _DIMENSIONS[: len(shape)]

        # xarray would take an array that is named like a dimension for that dimension's coordinate.
        name = f"{column.name}_" if column.name in _DIMENSIONS else column.name
        dtype = blank(column, 0).dtype
        return create_array(self._group, self._folder, name, dtype, shape, chunks, dimensions, column._asdict())

    def _delete_chunks(self, column: Column, row: int) -> None:
        """Delete the files of the chunks that hold a row. Zarr reads a missing chunk as blank."""
        array = self._arrays[column]
        array_folder = self._folder / array.basename
        chunk_index = row // array.chunks[0]
        self._note_chunks(array, set(_written_chunks(array)) - {chunk_index})
        for pattern in (f"c.{chunk_index}", f"c.{chunk_index}.*"):  # A flat column's chunk, and those of curves.
            for path in array_folder.glob(pattern):
                path.unlink()


def _written_chunks(array: "zarr.Array[Any]") -> list[int]:
    attributes: dict[str, Any] = array.attrs.asdict()
    return list(attributes.get(_WRITTEN, ()))


def blank(column: Column, rows: int) -> Array:
    """Return so many blank cells of a column's kind: empty strings, zero counts, NaN, or curves of no points."""
    if column.kind == "text":
        return np.full(rows, "", dtype=TEXT)
    if column.kind == "count":
        return np.zeros(rows, dtype=np.int64)
    if column.kind == "curve":
        return np.full((rows, 0), np.nan)
    return np.full(rows, np.nan)


def unpack(block: Mapping[Column, Array], rows: Array) -> Iterator[dict[str, Array]]:
    """Yield, for each of `rows`, the outputs that its run returned, by name and without padding.

    `block` holds the same range of rows of each output column, and `rows` counts from the start of that range. What a
    run returned is always finite, so every NaN is padding, or stands for an output that the run did not return.
    """
    curve_lengths = {}
    for column, cells in block.items():
        if column.kind == "curve":
            curve_lengths[column] = np.isfinite(cells[rows]).sum(axis=1)

    for position, row in enumerate(rows.tolist()):
        outputs = {}
        for column, cells in block.items():
            if column.kind == "curve":
                length = curve_lengths[column][position]
                if length:
                    outputs[column.name] = cells[row, :length]
            elif column.kind == "number" and np.isfinite(cells[row]):
                outputs[column.name] = np.asarray(cells[row])
        yield outputs
