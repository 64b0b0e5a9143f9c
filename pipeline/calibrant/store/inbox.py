"""The inbox, where a worker saves a finished run until the driver has folded it into the ledger."""

import logging
from dataclasses import dataclass
from pathlib import Path

from calibrant.errors import DamagedError
from calibrant.store.files import write_file
from calibrant.store.records import Record, decode, encode

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inbox:
    folder: Path
    lineage: str
    """Names the simulator. A worker that outlived its driver may deliver into a store begun afresh."""

    def pack(self, key: str, outcome: Record) -> bytes:
        return encode({"key": key, "lineage": self.lineage, "outcome": outcome})

    def put(self, key: str, packed: bytes) -> None:
        write_file(self._path(key), packed)

    def get(self, key: str) -> bytes | None:
        """A saved run. A damaged or foreign file is reported and set aside."""
        path = self._path(key)
        try:
            packed = path.read_bytes()
            record = decode(packed, path)
            if (record["key"], record["lineage"]) == (key, self.lineage):
                return packed
            log.warning("%s comes from another simulator; setting it aside.", path)
        except FileNotFoundError:
            return None
        except DamagedError as error:
            log.warning("%s; that run will be computed again.", error)
        path.replace(path.with_suffix(".rejected"))
        return None

    def keys(self) -> list[str]:
        return sorted(path.stem for path in self.folder.glob("*.npz"))

    def remove(self, key: str) -> None:
        self._path(key).unlink(missing_ok=True)

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}.npz"
