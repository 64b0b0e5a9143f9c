"""The driver as a batch job, which submits its own successor before its walltime ends.

The driver is the process that runs a campaign. As a chain of jobs, it outlasts both the user's login and the walltime.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path

from calibrant.store.files import read_json, write_file, write_json
from calibrant.store.layout import Layout
from calibrant_cluster.profile import Profile
from calibrant_cluster.queues import JobState, Queue, QueueError, ask_patiently, queue_for
from calibrant_cluster.queues.commands import Places
from calibrant_cluster.scripts import driver_script


@dataclass(frozen=True)
class DriverJob:
    """The chain of driver jobs that one `calibrant submit` starts. The store keeps these fields as JSON."""

    scheduler: str
    """The batch scheduler: "slurm" or "pbs"."""
    name: str
    """The job name, which all the jobs of the chain share."""
    store: str
    """The store's path when it was submitted, which tells the store from a copy of it."""
    last: str = ""
    """The id of the job that was submitted last. It is empty until the first has been accepted."""

    @classmethod
    def new(cls, layout: Layout, profile: Profile) -> "DriverJob":
        """Return a chain with a random name. Nothing is submitted or recorded yet."""
        name = f"drv-{secrets.token_hex(3)}"
        return cls(profile.keys.scheduler, name, str(layout.root))

    @classmethod
    def recorded(cls, layout: Layout) -> "DriverJob | None":
        """Return the chain that the store records, or None. A copy of a store has no say over the original's jobs."""
        record = read_json(_record_path(layout))
        if not record or layout.is_copy_of(Path(record["store"])):
            return None
        return cls(**record | {"store": str(layout.root)})

    @cached_property
    def queue(self) -> Queue:
        return queue_for(self.scheduler, Layout(Path(self.store)).jobs)

    def jobs(self) -> dict[str, JobState]:
        """Ask the scheduler for the chain's jobs that are queued or running, and return their states by id."""
        listed = self.queue.jobs(self.name)
        return {job_id: job for job_id, job in listed.items() if job.state != "ending"}

    def script(self, layout: Layout, profile: Profile, arguments: Sequence[str]) -> str:
        """Return the text of a job script that runs Python with `arguments` in the campaign's folder."""
        return driver_script(profile, self.name, layout.logs, layout.root.parent, arguments)

    def log(self, layout: Layout) -> Path:
        """Return the path of the last job's log."""
        return layout.logs / f"{self.name}-{self.last}.log"

    def submit(
        self,
        layout: Layout,
        seconds: float,
        script: str | None = None,
        after: str | None = None,
        on_refusal: Callable[[QueueError], None] = lambda error: None,
    ) -> "DriverJob":
        """Submit a driver job, record it in the store, and return the chain with that job as its last.

        Without a `script`, the previous one is submitted again. With `after`, the new job starts only once the job
        of that id has ended. Passing faults are borne for so many `seconds`. So is any refusal of a script that the
        scheduler has taken before, and `on_refusal` hears of each.
        """
        script_path = layout.jobs / "driver.sh"
        if script is not None:
            write_file(script_path, script.encode(errors="surrogateescape"), mode=0o700)
        write_json(_record_path(layout), asdict(self))  # First, so that no job ever exists unrecorded.
        has_tried = False

        def submit_unless_there() -> str:
            nonlocal has_tried
            if has_tried:  # A submission that timed out may have worked.
                others = [job_id for job_id in self.jobs() if job_id != after]
                if others:
                    return others[0]
            has_tried = True
            try:
                return self.queue.submit(script_path, after)
            except QueueError as error:
                on_refusal(error)
                raise

        job_id = ask_patiently(submit_unless_there, seconds, any_may_pass=script is None)
        submitted = replace(self, last=job_id)
        write_json(_record_path(layout), asdict(submitted))
        return submitted

    @staticmethod
    def forget(layout: Layout) -> None:
        """Delete the store's record of its driver jobs. This cancels none of them."""
        _record_path(layout).unlink(missing_ok=True)

    @staticmethod
    def forget_places(layout: Layout) -> None:
        """Forget to which other clusters earlier chains were sent, before a new one begins."""
        Places.forget(layout.jobs)


def _record_path(layout: Layout) -> Path:
    return layout.jobs / "driver.json"
