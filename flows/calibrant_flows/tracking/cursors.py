"""How much of each attempt a Prefect database has. A small file beside the attempt says so, for each database.

Losing a cursor makes no second flow run.
"""

from dataclasses import asdict, dataclass, fields
from pathlib import Path

from calibrant.store.files import read_json, write_json
from calibrant.store.layout import Layout


@dataclass
class Cursor:
    """How much of an attempt one Prefect database has."""

    flow_run: str | None = None
    """The id of the attempt's flow run."""
    task_run: str | None = None
    """The id of the task run of the stage that is under way."""
    stages_ended: int = 0
    """How many stages have a task run in its final state."""
    messages: int = 0
    """How many of the attempt's messages have been sent."""
    progress_card: str | None = None
    """The id of the artifact that shows the progress."""
    failures_table: str | None = None
    """The id of the artifact that lists the failed runs."""
    line: str = ""
    """The stage's description and the attempt's status when the progress card was last updated."""
    refreshed: float = 0.0
    """When a refresh of the progress card was last tried, in seconds since the epoch."""
    results: int = 0
    """How many of the artifacts of its results have been sent."""
    finished: bool = False
    """Whether there will never be more to send."""
    instance_id: str = ""
    """Which of the databases that have lain in one place this holds for. It is empty for a site's."""

    @classmethod
    def read(cls, path: Path) -> "Cursor":
        """Return the cursor in a file, or a new one if that is missing or damaged."""
        saved = read_json(path)
        names = [field.name for field in fields(cls)] if isinstance(saved, dict) else []
        return cls(**{name: saved[name] for name in names if name in saved})

    def write(self, path: Path) -> None:
        write_json(path, asdict(self), durable=False)

    def reset(self) -> None:
        """Forget all that was sent, in place."""
        vars(self).update(asdict(Cursor(instance_id=self.instance_id)))


def cursor_path(layout: Layout, attempt_number: int, database: str) -> Path:
    return layout.attempts / f"{attempt_number:06d}.{database}.cursor"


def is_behind_elsewhere(layout: Layout, database: str) -> bool:
    """Say whether another database than this one was sent a part of some attempt only."""
    paths = [path for path in layout.attempts.glob("*.cursor") if path.suffixes[0] != f".{database}"]
    return not all(Cursor.read(path).finished for path in paths)
