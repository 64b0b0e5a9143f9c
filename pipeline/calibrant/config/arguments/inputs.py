"""The folder beside a store that holds the tables, arrays and callables which were given as arguments.

Each file is named by a hash of its content. So a new call never alters what an earlier one, which may still be running,
has named.
"""

import hashlib
import io
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calibrant.arrays import Array
from calibrant.io.tables.frames import with_index_as_columns
from calibrant.simulators.callables.label import PARCEL_SUFFIX
from calibrant.simulators.callables.parcel import pack
from calibrant.store.files import write_file

_OUR_FILES = re.compile(rf"\w+-[0-9a-f]{{16}}(\.csv|\.npy|{re.escape(PARCEL_SUFFIX)})")


class InputFolder:
    """Writes arguments to files, and returns the names by which a campaign file finds them from `start`."""

    def __init__(self, folder: Path, start: Path) -> None:
        self.folder = folder
        self.argument_by_file: dict[str, str] = {}
        """By the name of each file that this call uses, the argument in it."""
        self.row_labels: dict[str, list[Any]] = {}
        """For each argument that is a frame, its index."""
        self._start = start
        self._created: list[Path] = []

    def add_table(self, frame: pd.DataFrame, argument: str, stem: str) -> str:
        """Write a frame as CSV with all its digits, and a line for each row."""
        table = with_index_as_columns(frame).rename(columns=_on_one_line)
        for index, dtype in enumerate(table.dtypes):
            if dtype.kind == "O":
                table.isetitem(index, table.iloc[:, index].map(_on_one_line, na_action="ignore").to_numpy())
        text = table.to_csv(index=False, lineterminator="\n")
        self.row_labels[argument] = list(frame.index)
        return self._add(text.encode("utf-8", "replace"), stem, ".csv", argument)

    def add_array(self, array: Array, argument: str, stem: str) -> str:
        content = io.BytesIO()
        np.save(content, array, allow_pickle=False)
        return self._add(content.getvalue(), stem, ".npy", argument)

    def add_callable(self, function: Callable[..., Any], argument: str, version: str | None) -> str:
        """Pack a callable, and return it as "FILE:FUNCTION". The file may hold any value, so it is private."""
        label, parcel = pack(function, version)
        return f"{self._add(parcel, label.name, PARCEL_SUFFIX, argument, mode=0o600)}:{label.name}"

    def remove_others(self) -> None:
        """Remove the files of earlier calls. This call's are kept from now on."""
        self._created.clear()
        for path in self.folder.glob("*"):
            if _OUR_FILES.fullmatch(path.name) and path.name not in self.argument_by_file:
                path.unlink(missing_ok=True)

    def undo(self) -> None:
        """Remove the files that this call has made, unless its campaign has begun."""
        for path in self._created:
            path.unlink(missing_ok=True)
        with suppress(OSError):  # It is not empty.
            self.folder.rmdir()

    def _add(self, content: bytes, stem: str, suffix: str, argument: str, mode: int = 0o666) -> str:
        path = self.folder / f"{stem}-{hashlib.blake2b(content, digest_size=8).hexdigest()}{suffix}"
        if not path.exists():
            self._created.append(path)
        if not path.exists() or path.read_bytes() != content:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_file(path, content, mode=mode)
        self.argument_by_file.setdefault(path.name, argument)
        return os.path.relpath(path, self._start)


def _on_one_line(cell: Any) -> Any:
    return " ".join(cell.splitlines()) if isinstance(cell, str) else cell
