"""A run's result files, kept in one small archive so that they can be read again."""

import json
import os
import zipfile
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from calibrant.store.files import PARTIAL

RESULT_BYTES, OTHER_BYTES, OTHER_FILES = 64 << 20, 1 << 20, 100
_ABOUT = ".calibrant.json"


def pack(path: Path, folder: Path, results: Collection[str | None], given: Collection[str], about: Any) -> None:
    """Keep the result files, and the smallest others that the run made. None among `results` means any file."""
    sizes = {
        name: file.stat().st_size
        for file in folder.rglob("*")
        if file.is_file() and ((name := file.relative_to(folder).as_posix()) in results or name not in given)
    }
    needed = [name for name in sizes if name in results or None in results]
    if sum(sizes[name] for name in needed) > RESULT_BYTES:
        return
    room = OTHER_BYTES
    for name in sorted(sizes.keys() - needed, key=lambda name: (sizes[name], name))[:OTHER_FILES]:
        needed += [name] * ((room := room - sizes[name]) >= 0)
    partial = path.with_name(f".{path.name}{os.getpid()}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
                archive.writestr(_ABOUT, json.dumps(about))
                for name in needed:
                    archive.write(folder / name, name)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def unpack(path: Path, folder: Path) -> Any:
    """What was recorded about the run; None if its archive is absent or damaged."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # zipfile answers damage with a dozen kinds of error
        archive.extractall(folder)
        return json.loads(archive.read(_ABOUT))
    return None
