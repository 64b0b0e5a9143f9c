"""Durable stages: results remembered by name and by a hash of all that they depend on."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calibrant.errors import CampaignError, DamagedError
from calibrant.executor import Executor, Inline, Lost
from calibrant.hashing import digest
from calibrant.store.files import write_file
from calibrant.store.records import Record, decode, encode

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stages:
    """Results always pass through their stored form, so a resumed campaign sees the very same arrays."""

    folder: Path | None = None
    """None remembers nothing."""
    executor: Executor = Inline()  # noqa: RUF009 - it has no state
    writable: bool = True

    def once(self, name: str, depends: Any, compute: Callable[[], Record]) -> Record:
        """Compute a stage here, unless it is stored. `depends` must hold the algorithm's version."""
        path = self._path(name, depends)
        if (data := _stored(path)) is None:
            data = encode(compute())
            self._save(path, data)
        return decode(data)

    def each(
        self, name: str, depends: Any, function: Callable[[Any, Any], Record], shared: Any, items: Sequence[Any]
    ) -> list[Record]:
        """Compute `function(shared, item)` on the workers, as one stage for each item that is not stored."""
        return self.keyed(name, [(depends, index) for index in range(len(items))], function, shared, items)

    def keyed(
        self,
        name: str,
        depends: Sequence[Any],
        function: Callable[[Any, Any], Record],
        shared: Any,
        items: Sequence[Any],
    ) -> list[Record]:
        """As `each`, where every item depends on things of its own."""
        paths = [self._path(name, own) for own in depends]
        results = {index: data for index, path in enumerate(paths) if (data := _stored(path)) is not None}
        todo = [index for index in range(len(items)) if index not in results]
        tasks = [(function, paths[index] if self.writable else None, items[index]) for index in todo]
        for batch in self.executor.map(_compute, shared, tasks) if tasks else ():
            for position, data in batch:
                if isinstance(data, Lost):
                    raise CampaignError(
                        f"the stage '{name}' lost its worker {data.times} times. Give the workers more "
                        "memory or walltime, and resume."
                    )
                results[todo[position]] = data
                if (path := paths[todo[position]]) and not path.exists():
                    self._save(path, data)
        return [decode(results[index]) for index in range(len(items))]

    def forget(self, is_unwanted: Callable[[Record], bool]) -> None:
        """Stages that follow from those depend on their results, and so are computed again if these change."""
        for path in self.folder.glob("*.npz") if self.folder else ():
            if (data := _stored(path)) and is_unwanted(decode(data)):
                path.unlink()

    def _path(self, name: str, depends: Any) -> Path | None:
        return self.folder and self.folder / f"{name}-{digest(name, depends)}.npz"

    def _save(self, path: Path | None, data: bytes) -> None:
        if path and self.writable:
            write_file(path, data)


def _compute(shared: Any, task: tuple[Callable[[Any, Any], Record], Path | None, Any]) -> bytes:
    function, path, item = task
    if (data := _stored(path)) is None:
        data = encode(function(shared, item))
        if path:
            with suppress(OSError):  # The driver saves what a worker could not.
                write_file(path, data)
    return data


def _stored(path: Path | None) -> bytes | None:
    if path is None:
        return None
    try:
        data = path.read_bytes()
        decode(data, path)
    except FileNotFoundError:
        return None
    except DamagedError as error:
        log.warning("%s; that stage will be computed again.", error)
        with suppress(OSError):
            path.unlink()
        return None
    return data
