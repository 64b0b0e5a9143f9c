"""Where a campaign's table of runs lies, and a hash of what it holds."""

from dataclasses import dataclass, field
from pathlib import Path

from calibrant.campaign.keys.simulator import TableKeys
from calibrant.campaign.keys.source import Source
from calibrant.errors import InputError
from calibrant.hashing import digest, file_digest
from calibrant.store.layout import Layout
from calibrant.store.ledger import CHECKSUM, KEY, STATUS, is_counted
from calibrant.store.store import Store
from calibrant.tables.sheets import file_of
from calibrant.tables.text import require_file


@dataclass(frozen=True)
class RunTable:
    inputs: Path = field(compare=False)
    outputs: Path | None = field(compare=False)
    is_store: bool
    content: str

    @classmethod
    def locate(cls, keys: TableKeys, source: Source) -> "RunTable":
        paths = [source.path.parent / name for name in (keys.inputs, keys.outputs) if name is not None]
        try:
            if paths[0].is_dir() or paths[0].suffix in (".zarr", ".toml"):
                return cls(paths[0], None, True, _store_digest(Layout.of(paths[0]), source))
            for path in paths:
                require_file(file_of(path))
        except InputError as error:
            raise source.error(["simulator", "table"], str(error)) from None
        files = [(file_digest(file_of(path)), path.name.removeprefix(file_of(path).name)) for path in paths]
        return cls(paths[0], paths[1] if paths[1:] else None, False, digest(files, keys.coordinates))


def _store_digest(layout: Layout, source: Source) -> str:
    if layout.root.resolve() == source.path.with_suffix(".zarr").resolve():
        raise InputError("this is the campaign's own store, whose runs it uses anyway. Name another.")
    ledger = Store(layout).ledger
    own = is_counted(ledger) & (ledger[STATUS] != "pending")
    return digest(*(ledger[column][own] for column in (KEY, STATUS, CHECKSUM)))
