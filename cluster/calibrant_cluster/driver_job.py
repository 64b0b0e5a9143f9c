"""The driver as a batch job, which submits its own successor."""

import secrets
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from calibrant.store.files import read_json, write_file, write_json
from calibrant.store.layout import Layout
from calibrant_cluster.profile import Profile
from calibrant_cluster.queues import JobState, Queue, queue_for
from calibrant_cluster.scripts import driver_script


@dataclass(frozen=True)
class DriverJob:
    """All the driver jobs of one submission share a name."""

    scheduler: str
    name: str
    store: str
    last: str = ""

    @classmethod
    def new(cls, layout: Layout, profile: Profile) -> "DriverJob":
        return cls(profile.keys.scheduler, f"drv-{secrets.token_hex(3)}", str(layout.root))

    @classmethod
    def recorded(cls, layout: Layout) -> "DriverJob | None":
        found = read_json(_record(layout))
        return cls(**found) if found and not layout.is_copy_of(Path(found["store"])) else None

    @property
    def queue(self) -> Queue:
        return queue_for(self.scheduler, Path())

    def jobs(self) -> dict[str, JobState]:
        return {job: found for job, found in self.queue.jobs(self.name).items() if found.state != "ending"}

    def script(self, layout: Layout, profile: Profile, arguments: Sequence[str]) -> str:
        return driver_script(profile, self.name, layout.logs, layout.root.parent, arguments)

    def log(self, layout: Layout) -> Path:
        return layout.logs / f"{self.name}-{self.last}.log"

    def submit(self, layout: Layout, script: str | None = None, after: str | None = None) -> "DriverJob":
        """Without a script, the last one is submitted again."""
        path = layout.jobs / "driver.sh"
        if script is not None:
            write_file(path, script.encode(errors="surrogateescape"), mode=0o700)
        write_json(_record(layout), asdict(self))  # First, so that no job ever exists unrecorded.
        job = DriverJob(self.scheduler, self.name, self.store, self.queue.submit(path, after))
        write_json(_record(layout), asdict(job))
        return job

    @staticmethod
    def forget(layout: Layout) -> None:
        _record(layout).unlink(missing_ok=True)


def _record(layout: Layout) -> Path:
    return layout.jobs / "driver.json"
