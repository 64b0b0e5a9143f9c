"""Zarr as the store uses it: every write synced, every chunk with a CRC."""

import asyncio
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from calibrant.arrays import Array
from calibrant.errors import DamagedError
from calibrant.store.files import sync_folder, write_file

TEXT = np.dtypes.StringDType()


class SyncedStore(LocalStore):
    """Zarr renames a rewritten chunk into place unsynced, so a power cut could take older rows with it."""

    def set_sync(self, key: str, value: Buffer) -> None:
        self._check_writable()
        path = self.root / key
        if not path.parent.is_dir():
            path.parent.mkdir(parents=True, exist_ok=True)
            sync_folder(path.parent.parent)
        write_file(path, value.to_bytes())

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not (self.root / key).exists():
            await self.set(key, value)


def open_group(path: Path, writable: bool) -> zarr.Group:
    """The group as it is on disk, whatever the consolidated metadata says."""
    store = SyncedStore(path, read_only=not writable)
    try:
        return zarr.open_group(store, mode="a" if writable else "r", use_consolidated=False)
    except ValueError as error:
        raise DamagedError(f"{path / 'zarr.json'} is damaged ({error}). Restore it from a backup.") from None


def create_array(
    group: zarr.Group,
    folder: Path,
    name: str,
    dtype: Any,
    shape: Sequence[int],
    chunks: Sequence[int],
    dimensions: Sequence[str],
    attributes: Mapping[str, Any],
) -> "zarr.Array[Any]":
    """Create an array under the nearest name that is free in the group's `folder`."""
    stored = safe_name(name)
    while (folder / stored / "zarr.json").exists():  # Also `M` beside `m`, where letter case is ignored.
        stored += "_"
    kind = np.dtype(dtype).kind
    return group.create_array(
        stored,
        shape=tuple(shape),
        chunks=tuple(max(size, 1) for size in chunks),
        dtype=str if kind in "TUO" else dtype,
        fill_value="" if kind in "TUO" else np.nan if kind == "f" else 0,
        compressors=(ZstdCodec(level=1), Crc32cCodec()),
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=tuple(dimensions),
        attributes=dict(attributes),
    )


def safe_name(name: str) -> str:
    """A user's name as a Zarr node's: itself, but for the few characters that a path cannot hold."""
    safe = "".join(quote(c, safe="") if c in "/\\%" or not c.isprintable() else c for c in name)
    return f"%{ord(safe[0]):02X}{safe[1:]}" if safe.startswith((".", "__", "zarr.json")) else safe


def read(array: "zarr.Array[Any]", rows: slice) -> Array:
    try:
        return np.asarray(array[rows])
    except (ValueError, RuntimeError) as error:
        raise DamagedError(
            f"a chunk of '{array.basename}' in the store is damaged ({str(error).split('.')[0]}). "
            "Run `calibrant resume` to compute it again."
        ) from None


def consolidate(root: Path) -> None:
    """Copy all metadata into the root's. Plain xarray reads that copy, so it sees one committed state."""
    with quiet_zarr():
        zarr.consolidate_metadata(SyncedStore(root))


@contextmanager
def quiet_zarr() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield
