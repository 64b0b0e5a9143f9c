"""What each driver of a campaign did and is doing. `status` and the Prefect mirror read nothing else."""

import time
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from calibrant.durations import spoken
from calibrant.store.files import read_json, write_json
from calibrant.store.heartbeat import Process
from calibrant.store.layout import Layout
from calibrant.store.lock import driver


@dataclass
class StageProgress:
    name: str
    started: float = field(default_factory=time.time)
    ended: float | None = None
    done: int = 0
    total: int | None = None
    note: str = ""
    seconds_left: float | None = None

    def __str__(self) -> str:
        count = f"{self.done}/{self.total}" if self.total else ""
        left = f"about {spoken(self.seconds_left)} left" if self.seconds_left and not self.ended else ""
        return f"{self.name}: {', '.join(filter(None, (count, self.note, left)))}".removesuffix(": ")


@dataclass
class Attempt:
    """One driver's turn at a campaign. Losing this record loses no result."""

    number: int
    name: str
    method: str
    digest: str
    process: Process
    tracking: bool
    flow_run: str | None = None
    """The Prefect flow run that started this driver, if one did."""
    status: str = "running"
    """Then "complete", "failed", "interrupted" or "handed-over"; read as "killed" if its driver died."""
    error: str = ""
    started: float = field(default_factory=time.time)
    updated: float = field(default_factory=time.time)
    stages: list[StageProgress] = field(default_factory=list)
    messages: list[tuple[float, int, str]] = field(default_factory=list)
    """Time, logging level and text."""
    jobs: list[dict[str, Any]] = field(default_factory=list)

    def path(self, layout: Layout) -> Path:
        return layout.attempts / f"{self.number:06d}.json"

    def save(self, layout: Layout) -> None:
        self.updated = time.time()
        write_json(self.path(layout), asdict(self), durable=self.status != "running")


def attempt_numbers(layout: Layout) -> list[int]:
    return sorted(int(path.stem) for path in layout.attempts.glob("[0-9]" * 6 + ".json"))


def read_attempt(layout: Layout, number: int) -> Attempt | None:
    holder = driver(layout)
    for _ in range(2):
        content = read_json(layout.attempts / f"{number:06d}.json")
        try:
            known = {one.name: content[one.name] for one in fields(Attempt) if one.name in content}
            known["process"] = Process(**content["process"])
            known["stages"] = [StageProgress(**stage) for stage in content["stages"]]
            attempt = Attempt(**known)
        except (TypeError, KeyError):
            return None
        if attempt.status != "running" or (holder and holder.process == attempt.process):
            return attempt
        holder = driver(layout)  # It may have begun or ended between the two reads.
    attempt.status = "killed"
    return attempt


def last_attempt(layout: Layout) -> Attempt | None:
    numbers = attempt_numbers(layout)
    return read_attempt(layout, numbers[-1]) if numbers else None
