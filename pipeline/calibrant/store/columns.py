"""The `runs` group as a table that grows: an array a column, a row a run."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import zarr

from calibrant.arrays import Array
from calibrant.errors import DamagedError
from calibrant.store.zarr_io import create_array, open_group, quiet_zarr, read

CURVE_ROWS = 256
FLAT_ROWS = 4096


class Column(NamedTuple):
    role: Literal["ledger", "input", "output"]
    name: str
    kind: Literal["number", "count", "text", "curve"]


class Columns:
    """One handle, one owner: through a second handle, writes past its idea of the shape would be dropped."""

    def __init__(self, folder: Path, writable: bool) -> None:
        self._folder = folder
        self._group = open_group(folder, writable)
        self.rows: int = self._group.attrs.asdict().get("rows", 0)  # type: ignore[assignment]
        """Rows beyond these were never committed."""
        self._arrays: dict[Column, zarr.Array[Any]] = {}
        try:
            with quiet_zarr():
                for _, array in sorted(self._group.arrays()):
                    about: dict[str, Any] = array.attrs.asdict()
                    self._arrays[Column(about["role"], about["name"], about["kind"])] = array
        except (ValueError, KeyError, TypeError) as error:
            raise DamagedError(f"a zarr.json in {folder} is damaged ({error}). Restore it from a backup.") from None
        self._length = self.rows
        self._width = max((array.shape[1] for array in self._arrays.values() if array.ndim == 2), default=0)
        self.reshaped = False

    def having(self, role: str) -> list[Column]:
        return [column for column in self._arrays if column.role == role]

    def resize(self, length: int, width: int = 0) -> None:
        """Bring every column to one shape. That also mends a resize which a crash cut short."""
        self._length, self._width = length, max(width, self._width)
        for array in self._arrays.values():
            if array.shape != (shape := (length, self._width)[: array.ndim]):
                array.resize(shape)
                self.reshaped = True

    def commit(self) -> None:
        if self.rows != self._length:
            self._group.attrs["rows"] = self.rows = self._length

    def read(self, column: Column, start: int = 0, stop: int | None = None) -> Array:
        stop = self.rows if stop is None else min(stop, self.rows)
        if column not in self._arrays:
            return blank(column, stop - start)
        return read(self._arrays[column], slice(start, stop))

    def salvage(self, column: Column, start: int, stop: int) -> tuple[Array, bool]:
        """Read the rows of one chunk, and say if they were damaged. Damaged rows are blanked, on disk too."""
        try:
            return self.read(column, start, stop), False
        except DamagedError:
            array = self._arrays[column]
            index = start // array.chunks[0]
            for pattern in (f"c.{index}", f"c.{index}.*"):
                for chunk in (self._folder / array.basename).glob(pattern):
                    chunk.unlink()
            return self.read(column, start, stop), True

    def write(self, column: Column, rows: Array, values: Array) -> None:
        """`rows` ascend. Curves are padded with NaN to the longest one's length."""
        if column.kind == "curve":
            self.resize(self._length, values.shape[1])
            values = np.pad(values, ((0, 0), (0, self._width - values.shape[1])), constant_values=np.nan)
        array = self.require(column)
        if rows[-1] - rows[0] + 1 == len(rows):
            array[int(rows[0]) : int(rows[-1]) + 1] = values
        else:
            array.oindex[rows] = values

    def require(self, column: Column) -> "zarr.Array[Any]":
        if column not in self._arrays:
            axes = 2 if column.kind == "curve" else 1
            self._arrays[column] = create_array(
                self._group,
                self._folder,
                column.name + "_" * (column.name in ("run", "point")),
                blank(column, 0).dtype,
                (self._length, self._width)[:axes],
                (CURVE_ROWS, min(max(self._width, 64), 2048)) if axes == 2 else (FLAT_ROWS,),
                ("run", "point")[:axes],
                column._asdict(),
            )
            self.reshaped = True
        return self._arrays[column]


def blank(column: Column, rows: int) -> Array:
    if column.kind == "text":
        return np.full(rows, "", dtype=np.dtypes.StringDType())
    if column.kind == "count":
        return np.zeros(rows, dtype=np.int64)
    return np.full((rows, 0) if column.kind == "curve" else rows, np.nan)


def unpack(block: Mapping[Column, Array], rows: Array) -> Iterator[dict[str, Array]]:
    """The outputs of some rows of a block, without their padding. What a run returned is always finite."""
    lengths = {c: np.isfinite(data[rows]).sum(axis=1) for c, data in block.items() if c.kind == "curve"}
    for index, row in enumerate(rows.tolist()):
        values = {}
        for column, data in block.items():
            if column.kind == "curve" and lengths[column][index]:
                values[column.name] = data[row, : lengths[column][index]]
            elif column.kind == "number" and np.isfinite(data[row]):
                values[column.name] = np.asarray(data[row])
        yield values
