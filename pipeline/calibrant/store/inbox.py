"""The inbox: a folder where a worker saves each finished run, until the driver has moved it into the Zarr arrays.

Only the driver writes Zarr, so without the inbox a run that ends while the driver is dead would be lost.
"""

import logging
from dataclasses import dataclass
from pathlib import Path

from calibrant.errors import DamagedError
from calibrant.retries import read_shared
from calibrant.store.files import write_file
from calibrant.store.records import Record, decode, encode

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inbox:
    """A folder with a file for each finished run, named by the run's key, which is a hash of its inputs."""

    folder: Path
    lineage: str
    """A hash that names the store's simulator, and how a program's results are read. Every file carries it.

    It is needed because a worker that outlived its driver may deliver into a store that was begun afresh.
    """

    def pack(self, key: str, outcome: Record) -> bytes:
        """Return the content of a run's file. `outcome` holds the fields of a `ledger.Outcome`."""
        return encode({"key": key, "lineage": self.lineage, "outcome": outcome})

    def put(self, key: str, packed: bytes) -> None:
        """Save what `pack` returned. It has reached the disk on return."""
        write_file(self._path(key), packed)

    def get(self, key: str) -> bytes | None:
        """Return the content of a run's file, or None if there is none that can be used.

        A file that is damaged, or that comes from another simulator, is reported and set aside.
        """
        path = self._path(key)
        try:
            packed = read_shared(path)
            record = decode(packed, path)
        except FileNotFoundError:
            return None
        except DamagedError as error:
            log.warning("%s; that run will be computed again.", error)
            _set_aside(path)
            return None

        if (record["key"], record["lineage"]) != (key, self.lineage):
            log.warning("%s comes from another simulator; setting it aside.", path)
            _set_aside(path)
            return None
        return packed

    def keys(self) -> list[str]:
        """Return the keys of the runs that wait here, sorted."""
        return sorted(path.stem for path in self.folder.glob("*.npz"))

    def remove(self, key: str) -> None:
        self._path(key).unlink(missing_ok=True)

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}.npz"


def _set_aside(path: Path) -> None:
    """Rename a file so that it no longer counts as a run, but can still be examined."""
    path.replace(path.with_suffix(".rejected"))
