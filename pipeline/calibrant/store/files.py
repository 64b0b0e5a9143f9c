"""Writing a file so that a crash leaves either the old one or the new one."""

import json
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

PARTIAL = ".partial"


def write_file(path: Path, data: bytes | memoryview, durable: bool = True, mode: int = 0o666) -> None:
    """Write, then rename into place. If `durable`, the file has reached the disk on return."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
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
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems cannot, and need not, sync a folder.
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_json(path: Path, value: Any, durable: bool = True, mode: int = 0o666) -> None:
    write_file(path, json.dumps(value, indent=1).encode(), durable, mode)


def read_json(path: Path) -> Any:
    """The file's value, or None if it is absent or unreadable. Only for files whose loss does no harm."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
