"""What identifies a callable, and the simulator that a packed one makes. Reading either runs none of its code."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from calibrant.errors import InputError
from calibrant.hashing import digest, file_digest
from calibrant.simulators.python import PythonSimulator

PARCEL_SUFFIX = ".callable"
"""The extension of a file that holds a packed callable."""

# A message names at most this many of the things that have changed.
_MOST_NAMED = 5


@dataclass(frozen=True)
class Label:
    """What is known of a packed callable."""

    name: str
    fingerprint: str
    """A hash of its code, and of all that this reaches."""
    parts: Mapping[str, str]
    """The hashes of some of those things, by phrases like "the value of `scale`", so that a change can be named."""
    files: Mapping[str, str]
    """The hashes of the user's modules that a worker imports for it, by their whole paths."""
    doubt: str
    """Why a change might leave the fingerprint as it is, or nothing."""
    call: str
    """With a doubt, a random name for the call that packed it. Only that call's runs are certainly its own."""
    version: str | None
    """What the user gave to stand for all of the above."""

    @classmethod
    def read(cls, parcel: Path) -> "Label":
        """Return the label on the first line of a parcel, or raise `InputError`."""
        try:
            with parcel.open("rb") as file:
                return cls(**json.loads(file.readline()))
        except (OSError, ValueError, TypeError):
            raise InputError(f"{parcel} is missing or damaged. Call `calibrate` again, which writes it.") from None


@dataclass(frozen=True)
class CallableSimulator(PythonSimulator):
    """A simulator whose `file` is a parcel. Its `code` holds only the campaign's `files`."""

    label: Label

    @property
    def identity(self) -> dict[str, object]:
        """What its runs depend on. The name is in the label, so that a version can stand for that too."""
        return {**super().identity, "function": "a callable", "callable": asdict(self.label)}

    @property
    def fingerprint(self) -> dict[str, object]:
        """What its stored outputs depend on: with a version, nothing else of the callable."""
        label = self.label
        essence = [label.fingerprint, label.call] if label.version is None else label.version
        return {**self.identity, "callable": essence}

    @cached_property
    def digest(self) -> str:
        """A short name for this version of the simulator, which is stored with each run that it makes."""
        return digest(self.fingerprint["callable"], self.code)[:12]

    def describe_change(self) -> str:
        """Return a message on any edit since loading. Without a version, that includes the modules that it imports."""
        if self.label.version is None:
            for name, packed_digest in self.label.files.items():
                if not Path(name).is_file() or file_digest(Path(name)) != packed_digest:
                    return (
                        f"{name} is not as it was when `calibrate` was called, and nothing is run rather than mix two "
                        "simulators. Undo that, or call `calibrate` again."
                    )
        return super().describe_change()


def callable_differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Return a phrase for each way in which the labels of two callables, as a store records them, differ."""
    if old["version"] is not None and new["version"] is not None:
        return [] if old["version"] == new["version"] else [f"its version is {new['version']}, not {old['version']}"]
    if old["fingerprint"] == new["fingerprint"]:
        return []

    changed = [phrase for phrase, hashed in old["parts"].items() if new["parts"].get(phrase, hashed) != hashed]
    if changed:
        return [f"{phrase} differs" for phrase in changed[:_MOST_NAMED]]
    if old["name"] != new["name"]:
        return [f"it is now `{new['name']}`, not `{old['name']}`"]
    return [f"something that `{new['name']}` holds or uses differs"]


def doubt_of_sameness(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Return why two callables with no known difference may still not be the same, or nothing."""
    is_vouched_for = new["version"] is not None or old["call"] == new["call"]
    return "" if is_vouched_for else str(new["doubt"] or old["doubt"])
