"""A store as a whole: its format version, its root attributes, its runs and its published results."""

import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.metadata import version
from platform import python_version
from typing import Any

from calibrant.errors import DamagedError
from calibrant.store.files import PARTIAL, sync_folder
from calibrant.store.inbox import Inbox
from calibrant.store.layout import Layout
from calibrant.store.ledger import STATUS, Ledger, Outcome
from calibrant.store.lock import locked
from calibrant.store.metadata import (
    FORMAT_VERSION,
    RUNS,
    read_root_attributes,
    restore_metadata,
    result_groups,
    write_root_attributes,
)
from calibrant.store.migrations import current_attributes, migrate
from calibrant.store.records import decode
from calibrant.store.repair import repair
from calibrant.store.results import Group, write_group
from calibrant.store.zarr_io import consolidate, open_group

_RUNS_PER_WRITE = 1024
"""How many runs are taken from the inbox at a time. More would hold more in memory, and fewer rewrite more chunks."""
_ABANDONED_AFTER = 3600
"""Seconds after which a half-written file counts as abandoned. It only takes up space, so the wait is generous."""
_RECORDED_PACKAGES = ("calibrant", "numpy", "scipy", "zarr", "dask", "prefect")


class Store:
    """An open store, with its root attributes, its ledger (the list of runs) and its inbox (of finished runs)."""

    def __init__(self, layout: Layout, writable: bool = False) -> None:
        """Open a store to read it, which is safe beside a live driver. To write, use `Store.driving`."""
        self.layout = layout
        self._attributes = current_attributes(read_root_attributes(layout))
        self.ledger = Ledger(layout, writable)

    @classmethod
    @contextmanager
    def driving(cls, layout: Layout) -> Iterator["Store"]:
        """Become the store's one writer: lock it; create, mend or migrate it; and take in the runs in its inbox."""
        if layout.exists:
            with suppress(DamagedError):
                read_root_attributes(layout)  # Refuse a newer format before touching anything.

        with locked(layout):
            if layout.exists:
                restore_metadata(layout)
                migrate(layout)
            else:
                open_group(layout.root / RUNS, writable=True)  # Opening it creates it.
                write_root_attributes(layout, {"format_version": FORMAT_VERSION})

            store = cls(layout, writable=True)
            store._remove_half_written_files()
            repair(store.ledger)
            store.collect_inbox()
            yield store

    @property
    def attributes(self) -> Mapping[str, Any]:
        """The root attributes, which docs/store.md lists."""
        return self._attributes

    @property
    def inbox(self) -> Inbox:
        """The folder of finished runs. It accepts only those of the simulator that the attribute `lineage` names."""
        return Inbox(self.layout.inbox, self._attributes.get("lineage", ""))

    def annotate(self, **attributes: Any) -> None:
        """Set some root attributes, and keep the rest. Nothing is written if they have these values already."""
        has_changes = any(self._attributes.get(name) != value for name, value in attributes.items())
        if has_changes:
            self._replace_attributes(self._attributes | attributes)
            consolidate(self.layout.root)

    def record_runs(self, outcomes: Mapping[int, Outcome], keys: list[str]) -> None:
        """Write the outcomes of runs, given by row, into the ledger, and only then delete the inbox files of `keys`."""
        self.ledger.record(outcomes)
        for key in keys:
            self.inbox.remove(key)

    def collect_inbox(self) -> None:
        """Move the runs that wait in the inbox into the ledger. No task of this driver may be under way."""
        keys = self.inbox.keys()
        for start in range(0, len(keys), _RUNS_PER_WRITE):
            self._collect_runs(keys[start : start + _RUNS_PER_WRITE])

    def publish(self, groups: Mapping[str, Group], result: Mapping[str, Any]) -> None:
        """Replace all of the store's result groups by `groups`, and its summary by `result`.

        Readers trust the groups only while the root has the attribute `result`. That is withdrawn while they are
        swapped, so at no moment does the root point at a half-written group.
        """
        old_groups = result_groups(self.layout)
        staging = self.layout.publishing
        for name, group in groups.items():
            write_group(staging / name, group)

        without_result = {name: value for name, value in self._attributes.items() if name != "result"}
        self._replace_attributes(without_result)

        for name in old_groups:
            with suppress(FileNotFoundError):
                (self.layout.root / name).rename(staging / f"old-{name}")
        for name in groups:
            (staging / name).rename(self.layout.root / name)
        sync_folder(self.layout.root)

        self.annotate(result=dict(result))
        shutil.rmtree(staging)

    def _collect_runs(self, keys: list[str]) -> None:
        """Move some runs from the inbox into the ledger.

        A run that is done already only loses its file. One that the ledger does not list stays in the inbox.
        """
        outcomes = {}
        listed_keys = []
        for key in keys:
            packed = self.inbox.get(key)
            if packed is None:
                continue
            row = self.ledger.row_of(key)
            if row is None:
                continue

            listed_keys.append(key)
            if self.ledger[STATUS][row] != "done":
                record = decode(packed)
                outcomes[row] = Outcome(**record["outcome"])
        self.record_runs(outcomes, listed_keys)

    def _replace_attributes(self, attributes: dict[str, Any]) -> None:
        """Replace all root attributes, adding the versions of the software that writes them."""
        versions = {package: version(package) for package in _RECORDED_PACKAGES}
        versions["python"] = python_version()
        self._attributes = attributes | {"versions": versions}
        write_root_attributes(self.layout, self._attributes)

    def _remove_half_written_files(self) -> None:
        """Remove what a crash left half-written, except for young files that a worker may still be writing."""
        shutil.rmtree(self.layout.publishing, ignore_errors=True)
        for partial in self.layout.root.rglob(f".*{PARTIAL}"):
            workers_write_here = self.layout.work in partial.parents
            with suppress(OSError):
                if not workers_write_here or time.time() - partial.stat().st_mtime > _ABANDONED_AFTER:
                    partial.unlink()
