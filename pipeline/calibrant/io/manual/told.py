"""A result that the user has told, and what the readers of tables and of folders share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.labels import comparable
from calibrant.io.manual.asking import AskedRun
from calibrant.simulators.owed import Order, read_orders
from calibrant.store.ledger import PURPOSE, TABLE, Ledger

SAME_NUMBER = 1e-11
"""Numbers that differ by less than this share agree to 12 digits, however the last of those was rounded."""
NO_REASON = "it was told as failed"
"""The reason of a failed run for which the user gave none."""


@dataclass(frozen=True)
class Told:
    """What the user has told of one run: its outputs, why it failed, or nothing yet."""

    run: AskedRun
    place: str
    """Where it was told, for messages."""
    values: Mapping[str, Array] = field(default_factory=dict)
    """Its checked outputs by name, with the coordinate of its curves among them."""
    reason: str = ""
    """Empty unless it failed."""
    folder: Path | None = None
    """The folder from whose files its values were read."""

    @property
    def is_blank(self) -> bool:
        return not self.values and not self.reason


@dataclass(frozen=True)
class KnownRuns:
    """Finds the runs that a campaign has asked for by the labels that the user gives them."""

    campaign: Campaign
    ledger: Ledger

    @cached_property
    def _orders(self) -> dict[int, Order]:
        return read_orders(self.ledger)

    def find(self, label: str, place: str) -> AskedRun:
        """Return the run that a label names, or raise `InputError` at `place`."""
        row = number_in(label)
        if row is None or row >= len(self.ledger) or self.ledger[PURPOSE][row] == TABLE:
            raise InputError(
                f"{place}: run '{label}' was never asked for since the last fresh start. Use the numbers that "
                f"`calibrant ask` gives. Runs of your own choice go in a `table` {spelling.under('simulator')}."
            )
        return AskedRun.of(self.campaign, self.ledger, row, self._orders)


def number_in(label: str) -> int | None:
    """Return the number in a run's label, like "7", "7.0" or "run_007"; or None if it is no such label."""
    digits = comparable(label.removesuffix(".0"))
    is_number = digits.isascii() and digits.isdigit() and len(digits) < 19 and not label.startswith("-")
    return int(digits) if is_number else None
