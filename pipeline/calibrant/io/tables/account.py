"""The record of how a file was read, which `calibrant check` shows so that the user can spot a misreading."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array

# A list of labels or of lines is cut after this many, so that it fits on a line.
_MOST_LISTED = 8

_collected: ContextVar["list[Account] | None"] = ContextVar("accounts", default=None)


class ColumnUse(NamedTuple):
    """What became of one column."""

    heading: str
    name: str
    """What the campaign took it for."""
    contents: str
    """Its count and range of values, in words."""


@dataclass
class Account:
    """How one file was read. Readers fill it in as they go."""

    path: Path
    facts: list[str] = field(default_factory=list)
    """Phrases on its encoding, separator, header and the like."""
    headings: list[str] = field(default_factory=list)
    uses: dict[str, ColumnUse] = field(default_factory=dict)
    """By the campaign's name for the column."""
    further_headings: set[str] = field(default_factory=set)
    """Those of columns that were used as part of another, such as the points of a curve."""
    left_out: dict[str, list[int]] = field(default_factory=dict)
    """The numbers of the lines that are no data, by what they are."""
    notices: list[str] = field(default_factory=list)
    """Sentences on what the user might not expect of the reading. Every command that uses the file repeats them."""

    def leave_out(self, line: int, reason: str) -> None:
        self.left_out.setdefault(reason, []).append(line)

    def notify(self, notice: str) -> None:
        """Add a notice, unless it has been given."""
        if notice not in self.notices:
            self.notices.append(notice)

    def use(self, heading: str, name: str, values: Array | list[str]) -> None:
        """Note that a column was read, if anyone collects the accounts. Describing it takes a pass over it."""
        if _collected.get() is not None and name not in self.uses:
            self.uses[name] = ColumnUse(heading, name, _describe(values))

    def register(self) -> None:
        """Add this account to those that are being collected, if any are."""
        accounts = _collected.get()
        if accounts is not None:
            accounts.append(self)

    def unregister(self) -> None:
        """Undo `register`, because the file turns out to need another reading."""
        accounts = _collected.get()
        if accounts is not None:
            accounts[:] = [account for account in accounts if account is not self]


@contextmanager
def collecting_accounts() -> Iterator[list[Account]]:
    """Give a list that gets the account of every file that is read within the block."""
    accounts: list[Account] = []
    token = _collected.set(accounts)
    try:
        yield accounts
    finally:
        _collected.reset(token)


def describe_lines(lines: list[int]) -> str:
    """Spell some lines' numbers, like "lines 1–3, 7"."""
    stretches: list[list[int]] = []
    for line in sorted(lines):
        if stretches and line <= stretches[-1][-1] + 1:
            stretches[-1][-1] = line
        else:
            stretches.append([line, line])

    parts = [str(first) if first == last else f"{first}–{last}" for first, last in stretches]
    noun = "line" if len(lines) == 1 else "lines"
    return f"{noun} {shortened_list(parts)}"


def shortened_list(words: list[str]) -> str:
    """Join the first few of some words with commas, and count the rest."""
    listed = ", ".join(words[:_MOST_LISTED])
    if len(words) > _MOST_LISTED:
        return f"{listed} and {len(words) - _MOST_LISTED:,} more"
    return listed


def _describe(values: Array | list[str]) -> str:
    """Say how many labels, numbers or dates there are, and which."""
    if isinstance(values, list):
        return "text: " + shortened_list([repr(label) for label in dict.fromkeys(values)])

    present = values[~np.isnan(values)]
    if not present.size:
        return "no values"
    if present.dtype.kind == "M":
        low, high = np.datetime_as_string(np.array([present.min(), present.max()]), unit="auto")
    else:
        low, high = f"{present.min():.6g}", f"{present.max():.6g}"

    description = f"{present.size:,} values from {low} to {high}" if present.size > 1 else str(low)
    if present.size < values.size:
        description += f", {values.size - present.size:,} missing"
    return description
