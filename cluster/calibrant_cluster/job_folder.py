"""A fleet's folder: all that its jobs need to find the driver, and all that a later driver needs to end them."""

import logging
import secrets
import shutil
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from calibrant.store.files import read_json, write_file, write_json
from calibrant.store.heartbeat import Sighting
from calibrant.store.layout import Layout
from calibrant_cluster.queues import Queue, QueueError, queue_for

if TYPE_CHECKING:
    from distributed import Security

log = logging.getLogger(__name__)

HANDOVER = "handover"
"""In place of the scheduler's address while one driver job makes way for the next."""


@dataclass(frozen=True)
class JobSettings:
    """What each of a fleet's jobs does."""

    scheduler: str
    slots: int
    cores_per_run: int = 1
    walltime: float | None = None
    interface: str | None = None
    patience: float = 120.0
    """Seconds for which a job waits for the next driver."""


@dataclass(frozen=True)
class JobFolder:
    folder: Path

    @classmethod
    def named_anew(cls, parent: Path) -> "JobFolder":
        return cls(parent / f"cal-{secrets.token_hex(3)}")

    @property
    def name(self) -> str:
        """Also the name of the jobs."""
        return self.folder.name

    @property
    def orders(self) -> JobSettings | None:
        """None once the fleet is disbanded, which tells its jobs to leave."""
        found = read_json(self.folder / "orders.json")
        return JobSettings(**found) if found else None

    @property
    def address(self) -> str | None:
        return read_json(self.folder / "address.json")  # type: ignore[no-any-return]

    def announce(self, address: str) -> None:
        write_json(self.folder / "address.json", address)

    def create(self, orders: JobSettings, script: str) -> None:
        """With a key pair of its own, which only the owner can read."""
        from distributed import Security

        self.folder.mkdir(mode=0o700, parents=True)
        made = Security.temporary()
        write_file(self.folder / "key.pem", made.tls_scheduler_key.encode(), mode=0o600)
        write_file(self.folder / "certificate.pem", made.tls_scheduler_cert.encode(), mode=0o600)
        write_file(self.folder / "job.sh", script.encode(errors="surrogateescape"), mode=0o700)
        write_json(self.folder / "orders.json", asdict(orders))

    def security(self) -> "Security":
        from distributed import Security

        files = {"key": str(self.folder / "key.pem"), "cert": str(self.folder / "certificate.pem")}
        roles = {
            f"tls_{role}_{kind}": path for role in ("client", "scheduler", "worker") for kind, path in files.items()
        }
        return Security(require_encryption=True, tls_ca_file=files["cert"], **roles)


def record_fleet(layout: Layout, job_folder: JobFolder, scheduler: str) -> None:
    """Record a fleet in the store before it has any job."""
    record = {"scheduler": scheduler, "folder": str(job_folder.folder), "store": str(layout.root)}
    write_json(layout.jobs / f"{job_folder.name}.fleet", record)


def recorded_fleets(layout: Layout) -> list[tuple[JobFolder, Queue]]:
    """The fleets that this store's drivers have started and not seen leave."""
    fleets = []
    for path in sorted(layout.jobs.glob("cal-*.fleet")):
        if (found := read_json(path)) and not layout.is_copy_of(Path(found["store"])):
            inside = layout.jobs / path.stem  # The store may have been moved.
            folder = inside if inside.is_dir() else Path(found["folder"]).with_name(path.stem)
            fleets.append((JobFolder(folder), queue_for(found["scheduler"], folder)))
    return fleets


def busy_jobs(layout: Layout) -> set[str | None]:
    """The jobs that are in the middle of a run."""
    sightings = (Sighting.at(path) for path in layout.claims.glob("[!.]*"))
    return {seen.process.job for seen in sightings if seen and seen.seems_alive()}


def cancel_fleet(layout: Layout, job_folder: JobFolder, queue: Queue, spare_busy: bool = False) -> int:
    """Cancel a fleet's jobs, and return how many. Spared jobs finish their runs, save them and leave."""
    try:
        jobs = set(queue.jobs(job_folder.name))
        spared = jobs & busy_jobs(layout) if spare_busy else set()
        queue.cancel(jobs - spared)
        if spared:
            (job_folder.folder / "address.json").unlink(missing_ok=True)
            log.info("Letting %d earlier job%s finish the runs under way.", len(spared), "s" * (len(spared) > 1))
            return len(jobs - spared)
        (job_folder.folder / "orders.json").unlink(missing_ok=True)
        left = cancel_and_wait(queue, job_folder.name)
    except QueueError as error:
        left = {f"named {job_folder.name} ({error})"}
    if left:
        log.warning("Could not see the end of the jobs %s. Try `calibrant cancel` later.", ", ".join(sorted(left)))
        return 0
    shutil.rmtree(job_folder.folder, ignore_errors=True)
    (layout.jobs / f"{job_folder.name}.fleet").unlink(missing_ok=True)
    return len(jobs)


def cancel_and_wait(queue: Queue, name: str) -> set[str]:
    """Cancel jobs until they have left the queue. Returns those that will not even begin to."""
    pause, deadline = 0.02, time.monotonic() + 20
    while (jobs := queue.jobs(name)) and time.monotonic() < deadline:
        queue.cancel([job for job, found in jobs.items() if found.state != "ending"])
        time.sleep(pause := min(2 * pause, 1))
    return {job for job, found in jobs.items() if found.state != "ending"}
