"""The size of table that is taken on. Beyond it the cells would not fit in memory, so a file is refused unread."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from calibrant.errors import InputError

MOST_MEASURED_VALUES = 2_000_000

# About what Python takes for a row's lists, and for a cell's text.
_BYTES_PER_ROW = 170
_BYTES_PER_CELL = 60
_MOST_BYTES = 1_800_000_000


def require_room(path: Path, row_count: int, cell_count: int) -> None:
    """Raise `InputError` if a table of so many rows and cells would take too much memory."""
    if _BYTES_PER_ROW * row_count + _BYTES_PER_CELL * cell_count > _MOST_BYTES:
        raise InputError(
            f"{path}: its {row_count:,} rows and {cell_count:,} cells are too many to hold in memory. "
            "Thin it, or drop the columns that are not used."
        )


@contextmanager
def making_many_rows() -> Iterator[None]:
    """Pause the search for reference cycles, which would take half the time of making millions of lists."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
