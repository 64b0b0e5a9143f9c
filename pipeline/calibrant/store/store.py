"""A store as a whole: its format version, its root attributes and its published results."""

import json
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

from calibrant.arrays import Array
from calibrant.errors import DamagedError, InputError
from calibrant.store.files import PARTIAL, sync_folder, write_json
from calibrant.store.inbox import Inbox
from calibrant.store.layout import Layout
from calibrant.store.ledger import STATUS, Ledger, Outcome
from calibrant.store.lock import locked
from calibrant.store.records import decode
from calibrant.store.repair import repair
from calibrant.store.zarr_io import TEXT, consolidate, create_array, open_group, safe_name

FORMAT_VERSION = 1
_FOLD_FILES = 1024


@dataclass(frozen=True)
class Variable:
    dimensions: tuple[str, ...]
    values: Array
    attributes: Mapping[str, Any] = field(default_factory=dict)


Group = Mapping[str, Variable]


class Store:
    def __init__(self, layout: Layout, writable: bool = False) -> None:
        """Open a store to read it, which is safe beside a live driver. To write, use `Store.driving`."""
        self.layout = layout
        self._root = _read_root(layout)
        self.ledger = Ledger(layout, writable)

    @classmethod
    @contextmanager
    def driving(cls, layout: Layout) -> Iterator["Store"]:
        """Become the store's one writer: create or mend it, and take in the runs that wait in its inbox."""
        if layout.exists:
            _read_root(layout)  # Refuse a newer format before touching anything.
        with locked(layout):
            if not layout.exists:
                open_group(layout.root / "runs", writable=True)
                _write_root(layout, {"format_version": FORMAT_VERSION})
            store = cls(layout, writable=True)
            store._tidy()
            repair(store.ledger)
            store.collect()
            yield store

    @property
    def attributes(self) -> Mapping[str, Any]:
        return self._root

    @property
    def inbox(self) -> Inbox:
        return Inbox(self.layout.inbox, self._root.get("lineage", ""))

    def annotate(self, **attributes: Any) -> None:
        if any(self._root.get(name) != value for name, value in attributes.items()):
            self._set_root({**self._root, **attributes})
            consolidate(self.layout.root)

    def fold(self, outcomes: Mapping[int, Outcome], keys: list[str]) -> None:
        """Move finished runs into the ledger, and only then drop their inbox files."""
        self.ledger.record(outcomes)
        for key in keys:
            self.inbox.remove(key)

    def collect(self) -> None:
        """Fold whatever the inbox holds. Only while no task of this driver is under way."""
        keys = self.inbox.keys()
        for start in range(0, len(keys), _FOLD_FILES):
            outcomes, folded = {}, []
            for key in keys[start : start + _FOLD_FILES]:
                if (packed := self.inbox.get(key)) and (row := self.ledger.row_of(key)) is not None:
                    folded.append(key)
                    if self.ledger[STATUS][row] != "done":
                        outcomes[row] = Outcome(**decode(packed)["outcome"])
            self.fold(outcomes, folded)

    def publish(self, groups: Mapping[str, Group], result: Mapping[str, Any]) -> None:
        """Replace the results. At no moment does the root point at a half-written group."""
        staging = self.layout.work / "publishing"
        for name, group in groups.items():
            _write_group(staging / name, group)
        self._set_root({key: value for key, value in self._root.items() if key != "result"})
        for folder in self._result_groups():
            folder.rename(staging / f"old-{folder.name}")
        for name in groups:
            (staging / name).rename(self.layout.root / name)
        sync_folder(self.layout.root)
        self.annotate(result=dict(result))
        shutil.rmtree(staging)

    def _set_root(self, attributes: dict[str, Any]) -> None:
        packages = ("calibrant", "numpy", "scipy", "zarr", "dask", "prefect")
        self._root = attributes | {"versions": {p: version(p) for p in packages} | {"python": python_version()}}
        _write_root(self.layout, self._root)

    def _result_groups(self) -> list[Path]:
        return [p.parent for p in self.layout.root.glob("*/zarr.json") if p.parent.name != "runs"]

    def _tidy(self) -> None:
        """Remove what a crash left half-written. A worker may still be writing a young file."""
        shutil.rmtree(self.layout.work / "publishing", ignore_errors=True)
        for partial in self.layout.root.rglob(f".*{PARTIAL}"):
            with suppress(OSError):
                if self.layout.work not in partial.parents or time.time() - partial.stat().st_mtime > 3600:
                    partial.unlink()


def _read_root(layout: Layout) -> dict[str, Any]:
    path = layout.root / "zarr.json"
    try:
        attributes: dict[str, Any] = json.loads(path.read_bytes())["attributes"]
    except FileNotFoundError:
        raise InputError(f"{layout.root}: there is no store yet. Start with `calibrant run`.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedError(f"{path} is damaged ({error}). Restore it from a backup.") from None
    if "format_version" not in attributes:
        raise InputError(f"{layout.root} is not a Calibrant store. Move it, or rename the campaign file.")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{layout.root} has format {attributes['format_version']}, and this Calibrant reads up to "
            f"{FORMAT_VERSION}. Upgrade Calibrant."
        )
    return attributes


def _write_root(layout: Layout, attributes: Mapping[str, Any]) -> None:
    """Also withdraws the consolidated metadata, until `consolidate` writes it anew."""
    write_json(layout.root / "zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": attributes})


def _write_group(folder: Path, variables: Group) -> None:
    folder.mkdir(parents=True)
    group = open_group(folder, writable=True)
    for name, variable in variables.items():
        values = variable.values.astype(TEXT) if variable.values.dtype.kind == "U" else variable.values
        dimensions = [safe_name(dimension) for dimension in variable.dimensions]
        attributes = {"name": name, **variable.attributes}
        array = create_array(group, folder, name, values.dtype, values.shape, values.shape, dimensions, attributes)
        array.with_config({"order": "C", "write_empty_chunks": True})[...] = values
