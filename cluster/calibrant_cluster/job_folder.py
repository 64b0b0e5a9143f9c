"""A fleet's folder: all that its jobs need to find the driver, and all that a later driver needs to end them.

A fleet is the set of workers' jobs that one driver has started. They all have the name of its folder, which holds:

- `job.sh`, the script of each job;
- `orders.json`, the jobs' `JobSettings`;
- `address.json`, where the driver's Dask scheduler listens;
- `key.pem` and `certificate.pem`, for TLS between the driver and its workers.

The folder may lie outside the store, so the store records each fleet in a file of its own, `<name>.fleet`.
"""

import logging
import secrets
import shutil
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from calibrant.store.files import read_json, write_file, write_json
from calibrant.store.heartbeat import Beat
from calibrant.store.layout import Layout
from calibrant_cluster.queues import Queue, QueueError, ask_patiently, queue_for

if TYPE_CHECKING:
    from distributed import Security

log = logging.getLogger(__name__)

HANDOVER = "handover"
"""Stands in place of the scheduler's address while one driver job makes way for the next."""

NO_DRIVER = "none"
"""Stands in place of the address once the jobs are only to finish the runs that they have under way."""

_CANCEL_OUTAGE_SECONDS = 45
"""How long a scheduler that does not answer is tried, when jobs are to be cancelled. The user is waiting."""

_CANCEL_WAIT_SECONDS = 20
"""How long to wait for cancelled jobs to leave the queue. Longer suits a slow scheduler, but holds up the command."""


@dataclass(frozen=True)
class JobSettings:
    """What each of a fleet's jobs needs to know to start its workers. The job folder keeps these fields as JSON."""

    scheduler: str
    """One of "slurm", "pbs" and "local"."""
    slots: int
    """How many workers a job starts. Each holds one run at a time."""
    cores_per_run: int = 1
    """On each of the run's nodes, like `gpus_per_run`."""
    walltime: float | None = None
    """A job's time limit in seconds. Local jobs have none."""
    interface: str | None = None
    """The network interface on which workers listen. By default it is the one that leads to the driver."""
    patience: float = 120.0
    """Seconds for which a job waits for the next driver during a handover."""
    gpus_per_run: int = 0
    ranks_per_node: int = 1
    """How many of one run's MPI ranks lie on each of its nodes."""


@dataclass(frozen=True)
class JobFolder:
    """The folder through which a driver and its fleet's jobs find each other."""

    folder: Path

    @classmethod
    def with_random_name(cls, parent: Path) -> "JobFolder":
        """Return a job folder with a random name under `parent`. It is not created yet."""
        return cls(parent / f"cal-{secrets.token_hex(3)}")

    @property
    def name(self) -> str:
        """The folder's name, which is also the name of the fleet's jobs."""
        return self.folder.name

    @property
    def script_path(self) -> Path:
        return self.folder / "job.sh"

    @property
    def settings_path(self) -> Path:
        return self.folder / "orders.json"

    @property
    def address_path(self) -> Path:
        return self.folder / "address.json"

    def read_settings(self) -> JobSettings | None:
        """Return the jobs' settings, or None once the fleet is cancelled, which tells its jobs to leave."""
        record = read_json(self.settings_path)
        return JobSettings(**record) if record else None

    def read_address(self) -> str | None:
        """Return the address of the driver's Dask scheduler, `HANDOVER` or `NO_DRIVER`; or None if it is unreadable."""
        address: str | None = read_json(self.address_path)
        return address

    def write_address(self, address: str) -> None:
        write_json(self.address_path, address)

    def dismiss_jobs(self) -> None:
        """Take the settings away, so that the jobs leave before long even if the scheduler cannot be reached."""
        with suppress(OSError):
            self.settings_path.unlink()

    def create(self, settings: JobSettings, script: str) -> None:
        """Create the folder with the jobs' settings, their script and a new key pair. Only the owner can read it."""
        from distributed import Security

        self.folder.mkdir(mode=0o700, parents=True)
        key_pair = Security.temporary()
        write_file(self.folder / "key.pem", key_pair.tls_scheduler_key.encode(), mode=0o600)
        write_file(self.folder / "certificate.pem", key_pair.tls_scheduler_cert.encode(), mode=0o600)
        write_file(self.script_path, script.encode(errors="surrogateescape"), mode=0o700)
        write_json(self.settings_path, asdict(settings))

    def security(self) -> "Security":
        """Return Dask's TLS settings, under which client, scheduler and workers use and trust only this key pair."""
        from distributed import Security

        key = str(self.folder / "key.pem")
        certificate = str(self.folder / "certificate.pem")
        files = {}
        for role in ("client", "scheduler", "worker"):
            files[f"tls_{role}_key"] = key
            files[f"tls_{role}_cert"] = certificate
        return Security(require_encryption=True, tls_ca_file=certificate, **files)


def record_fleet(layout: Layout, job_folder: JobFolder, scheduler: str) -> None:
    """Record a fleet in the store. Do so before it has any job, so that a later driver can find every one."""
    record = {"scheduler": scheduler, "folder": str(job_folder.folder), "store": str(layout.root)}
    write_json(_record_path(layout, job_folder), record)


def recorded_fleets(layout: Layout) -> list[tuple[JobFolder, Queue]]:
    """Return the folder and the queue of each fleet that this store's drivers have started and not seen leave."""
    fleets = []
    for path in sorted(layout.jobs.glob("cal-*.fleet")):
        record = read_json(path)
        if not record or layout.is_copy_of(Path(record["store"])):
            continue

        folder = layout.jobs / path.stem  # Look inside the store first, since it may have been moved.
        if not folder.is_dir():
            folder = Path(record["folder"]).with_name(path.stem)
        fleets.append((JobFolder(folder), queue_for(record["scheduler"], folder)))
    return fleets


def cancel_fleet(layout: Layout, job_folder: JobFolder, queue: Queue, spare_busy: bool = False) -> int:
    """Cancel a fleet's jobs, delete its folder and its record, and return how many jobs were cancelled.

    With `spare_busy`, jobs in the middle of a run finish it, save it and leave by themselves. If there are such
    jobs, the folder and the record stay for a later call. They also stay if the scheduler does not confirm that the
    jobs are ending; that gives a warning, and the result is 0.
    """
    busy = _busy_jobs(layout) if spare_busy else set()
    if not busy:
        job_folder.dismiss_jobs()
    try:
        job_ids = set(ask_patiently(lambda: queue.jobs(job_folder.name), _CANCEL_OUTAGE_SECONDS))
        spared = job_ids & busy
        cancelled = job_ids - spared
        ask_patiently(lambda: queue.cancel(cancelled), _CANCEL_OUTAGE_SECONDS)

        if spared:
            with suppress(OSError):
                job_folder.write_address(NO_DRIVER)
            plural = "s" if len(spared) > 1 else ""
            log.info("Letting %d earlier job%s finish the runs under way.", len(spared), plural)
            return len(cancelled)

        job_folder.dismiss_jobs()
        remaining = cancel_and_wait(queue, job_folder.name)
    except QueueError as error:
        remaining = {f"named {job_folder.name} ({error})"}

    if remaining:
        log.warning("Could not see the end of the jobs %s. Try `calibrant cancel` later.", ", ".join(sorted(remaining)))
        return 0

    shutil.rmtree(job_folder.folder, ignore_errors=True)
    _record_path(layout, job_folder).unlink(missing_ok=True)
    return len(cancelled)


def cancel_and_wait(queue: Queue, name: str) -> set[str]:
    """Cancel the jobs of that name until they have left the queue, or the wait is over.

    Return the ids of those that have not even begun to end by then.
    """
    pause = 0.02
    deadline = time.monotonic() + _CANCEL_WAIT_SECONDS
    while True:
        jobs = ask_patiently(lambda: queue.jobs(name), _CANCEL_OUTAGE_SECONDS)
        not_ending = {job_id for job_id, job in jobs.items() if job.state != "ending"}
        if not jobs or time.monotonic() >= deadline:
            return not_ending

        with suppress(QueueError):  # The next listing shows whether it has worked.
            queue.cancel(not_ending)
        pause = min(2 * pause, 1)
        time.sleep(pause)


def _busy_jobs(layout: Layout) -> set[str | None]:
    """Return the ids of the jobs that are in the middle of a run.

    A worker claims the run that it is making with a heartbeat file, which names its process and its job.
    """
    job_ids = set()
    for path in layout.claims.glob("[!.]*"):  # A name with a leading dot is a file that is still being written.
        claim = Beat.at(path)
        if claim and claim.seems_alive():
            job_ids.add(claim.process.job)
    return job_ids


def _record_path(layout: Layout, job_folder: JobFolder) -> Path:
    return layout.jobs / f"{job_folder.name}.fleet"
