"""Records of what each driver of a campaign did and is doing.

The driver is the process that runs a campaign, and an attempt is one driver's turn at it: each `run` or `resume`
begins a new one. `calibrant status` and the mirror into Prefect read these records, and never talk to the driver.
"""

import time
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from calibrant.durations import format_duration
from calibrant.store.files import read_json, write_json
from calibrant.store.heartbeat import Process
from calibrant.store.layout import Layout
from calibrant.store.lock import live_driver


@dataclass
class StageProgress:
    """How far one step of a campaign has come, as the user is shown it."""

    name: str
    started: float = field(default_factory=time.time)
    ended: float | None = None
    """Like `started`, in seconds since the epoch. None while the step is under way."""
    done: int = 0
    total: int | None = None
    """How many items, such as runs, the step has to do. None if it does not count them."""
    note: str = ""
    seconds_left: float | None = None
    """An estimate, where there is one."""

    def __str__(self) -> str:
        """Return a line like "design: 12/40, about 3.0 min left"."""
        details = []
        if self.total:
            details.append(f"{self.done}/{self.total}")
        if self.note:
            details.append(self.note)
        if self.seconds_left and not self.ended:
            details.append(f"about {format_duration(self.seconds_left)} left")
        return f"{self.name}: {', '.join(details)}".removesuffix(": ")


@dataclass
class Attempt:
    """One driver's turn at a campaign. Losing this record loses no result."""

    number: int
    """Counts the attempts at this store, and names the record's file."""
    name: str
    """The campaign's name."""
    method: str
    digest: str
    """The campaign's hash of all that bears on the answer."""
    process: Process
    """The driver."""
    tracking: bool
    """Whether the attempt is to be mirrored into Prefect."""
    flow_run: str | None = None
    """The Prefect flow run that started this driver, if one did."""
    status: str = "running"
    """Ends as "complete", "failed", "interrupted", "handed-over", or "waiting" for runs that are made by hand.

    It is read as "killed" if its driver died.
    """
    error: str = ""
    started: float = field(default_factory=time.time)
    updated: float = field(default_factory=time.time)
    """When the record was last saved. Like `started`, in seconds since the epoch."""
    stages: list[StageProgress] = field(default_factory=list)
    messages: list[tuple[float, int, str]] = field(default_factory=list)
    """The time, the logging level and the text of each logged message."""
    jobs: list[dict[str, Any]] = field(default_factory=list)
    """The workers' jobs, as last seen."""
    slot_seconds: dict[str, float] = field(default_factory=dict)
    """Summed over the workers' slots: the seconds that were "held", and that went into "runs" and into "stages"."""

    def save(self, layout: Layout) -> None:
        """Write the record to the store. Only that of an attempt which has ended is synced to disk."""
        self.updated = time.time()
        has_ended = self.status != "running"
        write_json(_attempt_path(layout, self.number), asdict(self), durable=has_ended)


def attempt_numbers(layout: Layout) -> list[int]:
    """Return the numbers of the store's attempts, in ascending order."""
    six_digits = "[0-9]" * 6
    return sorted(int(path.stem) for path in layout.attempts.glob(f"{six_digits}.json"))


def read_attempt(layout: Layout, number: int) -> Attempt | None:
    """Return an attempt, with the status "killed" if its driver died, or None if its record is absent or unreadable."""
    attempt = _read_and_check_driver(layout, number)
    if attempt and attempt.status == "killed":
        # Look again: the driver may have begun or ended between the read of the lock and that of the record.
        return _read_and_check_driver(layout, number)
    return attempt


def last_attempt(layout: Layout) -> Attempt | None:
    """Return the latest attempt, or None if there is none or its record is unreadable."""
    numbers = attempt_numbers(layout)
    return read_attempt(layout, numbers[-1]) if numbers else None


def _read_and_check_driver(layout: Layout, number: int) -> Attempt | None:
    """Read an attempt, and call it "killed" if it says "running" although its process does not hold the lock."""
    lock_holder = live_driver(layout)
    attempt = _parse(read_json(_attempt_path(layout, number)))
    if attempt is None:
        return None

    holds_lock = lock_holder is not None and lock_holder.process == attempt.process
    if attempt.status == "running" and not holds_lock:
        attempt.status = "killed"
    return attempt


def _parse(content: Any) -> Attempt | None:
    """Build an attempt from its JSON, ignoring keys that are no fields of it. Return None if that fails."""
    names = [attempt_field.name for attempt_field in fields(Attempt)]
    try:
        arguments = {name: content[name] for name in names if name in content}
        arguments["process"] = Process(**content["process"])
        arguments["stages"] = [StageProgress(**stage) for stage in content["stages"]]
        return Attempt(**arguments)
    except (TypeError, KeyError):
        return None


def _attempt_path(layout: Layout, number: int) -> Path:
    return layout.attempts / f"{number:06d}.json"
