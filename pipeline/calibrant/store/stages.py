"""Stages: computations whose results are stored, by a name and a hash of all that they depend on.

A campaign resumes by asking for the same stages again, and getting the stored results. A result is a record: a dict of
arrays and JSON values.

Each result is first saved as a file of its own, so that a crash costs only those under way. Many results of one call,
such as a fit for each output, are then joined into a *bundle*: a zip archive of those files.
"""

import io
import logging
import zipfile
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calibrant.errors import CampaignError, DamagedError
from calibrant.executor import Executor, Inline, Lost
from calibrant.hashing import digest
from calibrant.retries import read_shared
from calibrant.store.files import write_file
from calibrant.store.records import Record, decode, encode

log = logging.getLogger(__name__)

_FEWEST_BUNDLED = 16
"""Fewer results stay in their own files, since looking for a result opens every bundle of its stage."""


@dataclass(frozen=True)
class Stages:
    """Computes stages, or returns their stored results.

    Even a new result passes through its stored form, so a resumed campaign sees the very same arrays.
    """

    folder: Path | None = None
    """Where the results are stored. With None, nothing is remembered."""
    executor: Executor = Inline()  # noqa: RUF009 - it has no state
    """Runs the tasks of `each` and `keyed`: on the workers, or by default in this process."""
    writable: bool = True
    """If False, stored results are used but new ones are not saved."""
    versions: tuple[tuple[str, int], ...] = ()
    """The names and versions of code that every stage may rest on. They enter each stage's hash."""

    def once(self, name: str, depends: Any, compute: Callable[[], Record]) -> Record:
        """Return the result of `compute()`, which is called in this process unless the result is stored.

        `depends` is hashed. It must hold all that the result depends on, including the algorithm's version.
        """
        path = self._path(name, depends)
        encoded = _read_stored(path)
        if encoded is None:
            encoded = encode(compute())
            self._save(path, encoded)
        return decode(encoded)

    def each(
        self, name: str, depends: Any, function: Callable[[Any, Any], Record], shared: Any, items: Sequence[Any]
    ) -> list[Record]:
        """Return `function(shared, item)` for each item, computing on the workers those results that are not stored.

        Each item is one stage, known by `depends` and its index. Neither `shared` nor the items are hashed, so
        `depends` must cover them, and the algorithm's version.
        """
        depends_by_item = [(depends, index) for index in range(len(items))]
        return self.keyed(name, depends_by_item, function, shared, items)

    def keyed(
        self,
        name: str,
        depends: Sequence[Any],
        function: Callable[[Any, Any], Record],
        shared: Any,
        items: Sequence[Any],
    ) -> list[Record]:
        """Return `function(shared, item)` for each item, computing on the workers those results that are not stored.

        Unlike in `each`, `depends` has an entry for every item. So a result is found again wherever its item stands.
        """
        paths = [self._path(name, item_depends) for item_depends in depends]
        bundled = self._bundled(name, {path.name for path in paths if path})
        encoded_results = {}
        for index, path in enumerate(paths):
            encoded = path and (bundled.get(path.name) or _read_stored(path))
            if encoded:
                encoded_results[index] = encoded

        missing = [index for index in range(len(items)) if index not in encoded_results]
        if missing:
            missing_paths = [paths[index] for index in missing]
            missing_items = [items[index] for index in missing]
            computed = self._compute_on_workers(name, function, shared, missing_items, missing_paths)
            encoded_results.update(zip(missing, computed, strict=True))

        loose = {path: encoded_results[index] for index, path in enumerate(paths) if path and path.name not in bundled}
        if self.writable and len(loose) >= _FEWEST_BUNDLED:
            _bundle(name, loose)
        return [decode(encoded_results[index]) for index in range(len(items))]

    def forget(self, is_unwanted: Callable[[Record], bool]) -> None:
        """Delete every stored result for which `is_unwanted` is true.

        Stages that follow from those depend on their results, and so are computed again if these change.
        """
        if self.folder is None:
            return
        for path in self.folder.glob("*.npz"):
            encoded = _read_stored(path)
            if encoded is not None and is_unwanted(decode(encoded)):
                path.unlink()
        for path in self.folder.glob("*.zip"):
            results = _read_bundle(path)
            wanted = {file: encoded for file, encoded in results.items() if not is_unwanted(decode(encoded))}
            if len(wanted) < len(results):
                _write_bundle(path, wanted)

    def _bundled(self, name: str, files: Collection[str]) -> dict[str, bytes]:
        """Return those of a stage's encoded results that are in a bundle, by the names of their files."""
        found: dict[str, bytes] = {}
        for path in self.folder.glob(f"{name}.*.zip") if self.folder else ():
            found |= _read_bundle(path, files)
        return found

    def _compute_on_workers(
        self,
        name: str,
        function: Callable[[Any, Any], Record],
        shared: Any,
        items: Sequence[Any],
        paths: Sequence[Path | None],
    ) -> list[bytes]:
        """Return the encoded result for each item. As each arrives, it is saved at its path unless its worker did."""
        tasks = []
        for item, path in zip(items, paths, strict=True):
            worker_path = path if self.writable else None
            tasks.append((function, worker_path, item))

        encoded_results = {}
        for finished in self.executor.map(_compute, shared, tasks):
            for index, result in finished:
                if isinstance(result, Lost):
                    raise CampaignError(
                        f"the stage '{name}' lost its worker {result.times} times. Give the workers more "
                        "memory or walltime, and resume."
                    )
                encoded_results[index] = result
                path = paths[index]
                if path is not None and not path.exists():
                    self._save(path, result)
        return [encoded_results[index] for index in range(len(items))]

    def _path(self, name: str, depends: Any) -> Path | None:
        """Return the path of a stage's file, or None if nothing is remembered."""
        if self.folder is None:
            return None
        return self.folder / f"{name}-{digest(name, depends, *self.versions)}.npz"

    def _save(self, path: Path | None, encoded: bytes) -> None:
        if path is not None and self.writable:
            write_file(path, encoded)


def _compute(shared: Any, task: tuple[Callable[[Any, Any], Record], Path | None, Any]) -> bytes:
    """On a worker, compute one item's result, save it if the task has a path, and return it encoded.

    A finished task may be called again after its worker has left, so this first looks whether the result is stored.
    """
    function, path, item = task
    encoded = _read_stored(path)
    if encoded is None:
        encoded = encode(function(shared, item))
        if path is not None:
            with suppress(OSError):  # The driver saves what a worker could not.
                write_file(path, encoded)
    return encoded


def _read_stored(path: Path | None) -> bytes | None:
    """Return the encoded result at `path`, or None if there is none. A damaged file is reported and deleted."""
    if path is None:
        return None
    try:
        encoded = read_shared(path)
        decode(encoded, path)  # Only to test its checksums.
    except FileNotFoundError:
        return None
    except DamagedError as error:
        _discard(path, error)
        return None
    return encoded


def _bundle(name: str, results: Mapping[Path, bytes]) -> None:
    """Replace the files of some encoded results by one bundle."""
    by_file = {path.name: encoded for path, encoded in results.items()}
    folder = next(iter(results)).parent
    _write_bundle(folder / f"{name}.{digest(sorted(by_file))}.zip", by_file)
    for path in results:
        path.unlink(missing_ok=True)


def _write_bundle(path: Path, results: Mapping[str, bytes]) -> None:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for file, encoded in results.items():
            archive.writestr(file, encoded)
    write_file(path, buffer.getbuffer())


def _read_bundle(path: Path, files: Collection[str] | None = None) -> dict[str, bytes]:
    """Return a bundle's encoded results, or only those among `files`. A damaged bundle is reported and deleted."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {file: archive.read(file) for file in archive.namelist() if files is None or file in files}
    except MemoryError:
        raise
    except Exception as error:  # zipfile answers damage with a dozen kinds of error
        _discard(path, DamagedError(f"{path} is damaged ({error})"))
        return {}


def _discard(path: Path, error: DamagedError) -> None:
    log.warning("%s; that stage will be computed again.", error)
    with suppress(OSError):
        path.unlink()
