"""The files that a Python simulator opens without declaring them, as its own process sees them.

Each has a record in the store with its digest when it was first used, by which a later change is noticed.
"""

import json
import os
import sys
import sysconfig
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from calibrant.hashing import digest, file_digest
from calibrant.store.files import read_json, write_file

_OF_THE_SYSTEM = ("/proc", "/sys", "/dev/pts", "/etc", "/usr/share", "/usr/lib")
_OF_LIBRARIES = {"site-packages", "dist-packages", "__pycache__", ".cache", ".config"}

_listeners: list[set[str]] = []
# What the simulator writes is no input. Its time does not always show that, since a file system's clock may lag.
_written: set[str] = set()


@cache
def _install_hook() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or not _listeners or isinstance(arguments[0], int):
            return
        path = os.path.abspath(os.fsdecode(arguments[0]))  # noqa: PTH100 - pathlib may be what calls
        if arguments[2] & (os.O_WRONLY | os.O_APPEND | os.O_TRUNC):
            _written.add(path)
            return
        for listener in _listeners:
            listener.add(path)

    sys.addaudithook(note)


@contextmanager
def noting_opened(paths: set[str]) -> Iterator[None]:
    """Add to a set the path of each file that Python opens for reading within the block."""
    _install_hook()
    _listeners.append(paths)
    try:
        yield
    finally:
        _listeners.pop()


class OpenedFiles:
    """Records in the folder `records` what a simulator in `folder` reads, but for the `declared` paths from there."""

    def __init__(self, folder: Path, records: Path, declared: Collection[str], with_modules: bool) -> None:
        self.paths: set[str] = set()
        self._folder = folder
        self._records = records
        self._with_modules = with_modules
        self._began = time.time()
        self._judged = {str(folder.absolute() / name) for name in declared}
        self._modules_seen = set(sys.modules)

    def record(self) -> None:
        """Record the files that are new among the `paths`, and any new modules. A node that cannot write skips that."""
        if self._with_modules and len(sys.modules) != len(self._modules_seen):
            for name in sys.modules.keys() - self._modules_seen:
                attributes = getattr(sys.modules[name], "__dict__", {})  # An entry need not be a module.
                file = attributes.get("__file__")
                if isinstance(file, str):
                    self.paths.add(file)
            self._modules_seen = set(sys.modules)
        if not self.paths or not self._records.parent.is_dir():
            return

        for path in map(Path, self.paths - self._judged - _written):
            with suppress(OSError):
                if self._is_input(path):
                    self._write_record(path)
        self._judged |= self.paths
        self.paths.clear()

    def _is_input(self, path: Path) -> bool:
        """Say whether a file is the user's, and older than this process. A newer one is what some run has written."""
        own_places = [Path(__file__).parents[1], self._records.parents[1], Path(sysconfig.get_path("stdlib"))]
        if any(map(path.is_relative_to, [*map(Path, _OF_THE_SYSTEM), *own_places])) or _OF_LIBRARIES.intersection(
            path.parts
        ):
            return False
        return (self._with_modules or path.suffix != ".py") and path.is_file() and path.stat().st_mtime < self._began

    def _write_record(self, path: Path) -> None:
        name = str(path.relative_to(self._folder.absolute()) if path.is_relative_to(self._folder.absolute()) else path)
        record = self._records / f"{digest(name)}.json"
        if not record.exists():
            self._records.mkdir(exist_ok=True)
            write_file(record, json.dumps({"file": name, "digest": file_digest(path)}).encode())


def changed_files(folder: Path, records: Path) -> dict[str, Path]:
    """Return the record of each file that is no longer what a simulator in `folder` read, by the file's name."""
    changed = {}
    for path in sorted(records.glob("*.json")):
        record = read_json(path)
        with suppress(OSError):  # One that is gone fails the next run by itself.
            if record and file_digest(folder / record["file"]) != record["digest"]:
                changed[record["file"]] = path
    return changed
