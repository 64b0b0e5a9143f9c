"""Keeping a run's result files in one small zip archive, so that they can be read again."""

import io
import json
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

from calibrant.store.files import write_file

# These limits trade the chance of fixing a reader without new runs against the size of the store. A run whose result
# files are larger gets no archive. Its other files are kept in case an output is later read from one of them.
_MAX_RESULT_BYTES = 64 << 20
_MAX_OTHER_BYTES = 1 << 20
_MAX_OTHER_FILES = 100

_RECORD_FILE = ".calibrant.json"


def pack(
    path: Path, folder: Path, result_files: Collection[str | None], input_files: Collection[str], record: Any
) -> None:
    """Write the archive `path` with a run's result files, the smallest other files that it made, and a JSON record.

    Files are named by their paths in the run's `folder`. None among the `result_files` means that any file may be one.
    If the result files are too large, no archive is written.
    """
    sizes = {}
    for file in folder.rglob("*"):
        name = file.relative_to(folder).as_posix()
        if file.is_file() and (name in result_files or name not in input_files):
            sizes[name] = file.stat().st_size

    results = [name for name in sizes if name in result_files or None in result_files]
    if sum(sizes[name] for name in results) > _MAX_RESULT_BYTES:
        return
    other_sizes = {name: sizes[name] for name in sizes.keys() - results}

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
        archive.writestr(_RECORD_FILE, json.dumps(record))
        for name in [*results, *_smallest_that_fit(other_sizes)]:
            archive.write(folder / name, name)
    write_file(path, buffer.getvalue())


def unpack(path: Path, folder: Path) -> Any:
    """Extract the archive into `folder` and return its record, or None if the archive is absent or damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            archive.extractall(folder)
            return json.loads(archive.read(_RECORD_FILE))
    except Exception:  # zipfile answers damage with a dozen kinds of error
        return None


def _smallest_that_fit(sizes: dict[str, int]) -> list[str]:
    """Return the names of the smallest files, as many as the limits on other files allow."""
    smallest_first = sorted(sizes, key=lambda name: (sizes[name], name))
    chosen = []
    total_bytes = 0
    for name in smallest_first[:_MAX_OTHER_FILES]:
        total_bytes += sizes[name]
        if total_bytes > _MAX_OTHER_BYTES:
            break
        chosen.append(name)
    return chosen
