"""Zarr as the store uses it: every write is synced to disk, and every chunk has a CRC."""

import asyncio
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from calibrant.arrays import Array
from calibrant.errors import DamagedError
from calibrant.store.files import sync_folder, write_file
from calibrant.store.metadata import METADATA, damage_at

TEXT = np.dtypes.StringDType()
"""The dtype of all stored text. Strings of a fixed width have no stable form in Zarr 3."""

_RESERVED_PREFIXES = (".", "__", "zarr.json")
"""Beginnings of names that mean something to the file system or to Zarr."""


class SyncedStore(LocalStore):
    """A Zarr store in a folder, which syncs each file to disk before it renames it into place.

    Zarr's own store renames a rewritten chunk into place unsynced, so a power cut could take older rows with it.
    """

    def set_sync(self, key: str, value: Buffer) -> None:
        """Write the file `key`, creating its folder if need be. The "sync" in Zarr's name means "not async"."""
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
    """Open a group as it is on disk, whatever the consolidated metadata says. If `writable`, create it if need be."""
    store = SyncedStore(path, read_only=not writable)
    mode: Literal["a", "r"] = "a" if writable else "r"
    try:
        return zarr.open_group(store, mode=mode, use_consolidated=False)
    except (ValueError, TypeError, KeyError, FileNotFoundError):
        raise damage_at(path / METADATA) from None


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
    """Create a blank array in `group`, which lies at `folder`. If its name is taken, underscores are appended.

    Blank cells read as empty strings for text, NaN for floats, and 0 for any other dtype.
    """
    # The file system is asked, and not the group, since `M` is taken by `m` where letter case is ignored.
    stored_name = safe_name(name)
    while (folder / stored_name / "zarr.json").exists():
        stored_name += "_"

    kind = np.dtype(dtype).kind
    fill_value: str | float
    if kind in "TUO":  # Strings of any width, strings of a fixed width, and Python objects.
        dtype = str
        fill_value = ""
    elif kind == "f":
        fill_value = np.nan
    else:
        fill_value = 0

    return group.create_array(
        stored_name,
        shape=tuple(shape),
        chunks=tuple(max(size, 1) for size in chunks),
        dtype=dtype,
        fill_value=fill_value,
        compressors=(ZstdCodec(level=1), Crc32cCodec()),
        chunk_key_encoding={"name": "default", "separator": "."},  # The default, "/", costs folders as well as files.
        dimension_names=tuple(dimensions),
        attributes=dict(attributes),
    )


def safe_name(name: str) -> str:
    """Return a user's name in a form that a Zarr array or dimension can have. Most names stay as they are.

    Slashes, backslashes, percent signs and unprintable characters are percent-encoded, and so is the first character
    of a name that begins like a reserved one.
    """
    safe = ""
    for character in name:
        is_unsafe = character in "/\\%" or not character.isprintable()
        safe += quote(character, safe="") if is_unsafe else character

    if safe.startswith(_RESERVED_PREFIXES):
        return f"%{ord(safe[0]):02X}{safe[1:]}"  # `quote` never encodes a dot, an underscore or a letter.
    return safe


def read_rows(array: "zarr.Array[Any]", rows: slice) -> Array:
    """Return some rows of an array, or raise `DamagedError` if one of their chunks fails its CRC or is unreadable."""
    try:
        return np.asarray(array[rows])
    except (ValueError, RuntimeError) as error:
        first_sentence = str(error).split(".")[0]
        raise DamagedError(
            f"a chunk of '{array.basename}' in the store is damaged ({first_sentence}). "
            "Run `calibrant resume` to compute it again."
        ) from None


def consolidate(root: Path) -> None:
    """Copy all metadata into the root's. Plain xarray reads that copy, so it sees one committed state."""
    with quiet_zarr():
        zarr.consolidate_metadata(SyncedStore(root))


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Silence Zarr's warnings that a store holds files of another kind, as in `work`, and consolidated metadata."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield
