"""Writing a file so that a crash leaves either the old one or the new one."""

import json
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from calibrant.retries import read_shared

PARTIAL = ".partial"
"""The suffix of a file that is still being written, or that a crash left half-written."""


def write_file(path: Path, data: bytes | memoryview, durable: bool = True, mode: int = 0o666) -> None:
    """Write `data` to a hidden file beside `path`, then rename that into place.

    If `durable`, the file has reached the disk on return. It has the permissions `mode`, less the umask, from the
    moment that it is created.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise

    if durable:
        sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Flush a folder's list of names to disk, so that a file created or renamed in it survives a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems cannot, and need not, sync a folder.
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_json(path: Path, value: Any, durable: bool = True, mode: int = 0o666) -> None:
    """Write `value` as JSON, in the manner of `write_file`."""
    text = json.dumps(value, indent=1)
    write_file(path, text.encode(), durable, mode)


def read_json(path: Path) -> Any:
    """Return a JSON file's value, or None if it is absent or unreadable. Use it only where that loss does no harm."""
    try:
        return json.loads(read_shared(path))
    except (OSError, ValueError):
        return None
