"""Keeping as many jobs as the waiting tasks need: replacing lost ones, releasing idle ones, giving up on broken ones.

Dask's own ways do not serve: `scale` does not replace a lost job, `adapt` leaves long tasks waiting, and neither says
why a job died.

A job has *arrived* once its first worker has connected to the driver. A job that ends before it arrives is a *failed
start*.

A fleet is the jobs that one driver has started to run its workers. Each job has a *slot*, with one worker, for each run
that it can hold at once.
"""

import logging
import threading
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calibrant.errors import CampaignError, InputError
from calibrant_cluster.job_folder import JobFolder
from calibrant_cluster.queues import JobState, Queue, QueueError
from calibrant_cluster.scheduler import WorkerMonitor

log = logging.getLogger(__name__)

_MAX_FAILED_STARTS = 3
"""This many failed starts in a row stop a campaign that has no workers. One alone may be the fault of its node."""

_MAX_SUBMIT_DELAY_SECONDS = 3600
"""However many starts have failed while other jobs work, another is tried after this long."""

# The pause between two listings of the queue grows from the first of these to the second while nothing happens.
# Short pauses notice a lost job sooner, and long ones spare a scheduler that the whole site shares.
_MIN_POLL_SECONDS = 1.0
_MAX_POLL_SECONDS = 30.0
_POLL_GROWTH = 1.3

_CONNECTING_SECONDS = 10
"""How long after a job's first worker its others are still expected. Too short a time submits jobs for nothing."""

_OUTAGE_SECONDS = 900
"""How long a fleet with no workers and no queued job waits for a failing scheduler, which may be restarting."""

_LOG_TAIL_CHARACTERS = 2000

_FATAL_REASONS = (
    "PartitionTimeLimit",
    "PartitionConfig",
    "PartitionNodeLimit",
    "BadConstraints",
    "InvalidAccount",
    "InvalidQOS",
)
"""Slurm's reasons for keeping a job queued that are taken to mean that it will never start."""


@dataclass
class _Job:
    """What the fleet knows about one of its jobs."""

    listed: JobState
    """Its state in the last listing of the queue, or as expected after submitting or cancelling it."""
    failed_starts_before: int | None
    """How many starts in a row had failed when it was submitted.

    None if its end is never a failed start, because it was taken over from an earlier driver or is being cancelled.
    """


class Fleet:
    """Submits and cancels the workers' jobs from a thread of its own, which starts at once.

    The owner keeps `backlog` up to date and watches `error`. There are at most `max_jobs` jobs, of `slots_per_job`
    workers each. A job that has had no work for `idle_limit` seconds is cancelled, unless that is None.
    """

    def __init__(
        self,
        job_folder: JobFolder,
        queue: Queue,
        monitor: WorkerMonitor,
        log_folder: Path,
        max_jobs: int,
        slots_per_job: int,
        idle_limit: float | None,
    ) -> None:
        self.backlog = 0
        """How many tasks are running or waiting."""
        self.error: BaseException | None = None
        """The error that ended the thread, for the owner to raise."""

        self._job_folder = job_folder
        self._queue = queue
        self._monitor = monitor
        self._log_folder = log_folder
        self._max_jobs = max_jobs
        self._slots_per_job = slots_per_job
        self._idle_limit = idle_limit

        self._jobs: dict[str, _Job] = {}
        self._has_submitted = False
        self._failed_starts = 0
        """How many starts in a row have failed since a job last arrived."""
        self._last_queue_error = ""

        # Copies of the monitor's figures by job id, taken at the start of each pass of the thread.
        self._worker_counts: Counter[str] = Counter()
        self._arrival_times: dict[str, float] = {}
        self._arrivals_seen = 0

        # All times are those of `time.monotonic`.
        self._poll_pause = _MIN_POLL_SECONDS
        self._next_poll_at = 0.0
        self._next_submit_at = 0.0
        self._short_of_workers_at = time.monotonic()
        """When there were last more tasks than workers."""
        self._healthy_at = time.monotonic()
        """When the scheduler last took a job, or last failed while the fleet had workers or queued jobs."""

        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._manage_jobs, name="fleet", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop the thread, and wait for it. The jobs stay."""
        self._stopping.set()
        self._thread.join()

    def describe(self) -> list[dict[str, Any]]:
        """Return each job's id, state, number of workers and reason for waiting, as `calibrant status` shows them."""
        worker_counts = self._monitor.worker_counts()
        descriptions = []
        for job_id, job in list(self._jobs.items()):  # A copy, since the fleet's thread may change the jobs.
            workers = worker_counts[job_id]
            # A job with workers is running, whatever the last listing said.
            state, reason = JobState("running") if workers else job.listed
            descriptions.append({"id": job_id, "state": state, "workers": workers, "reason": reason})
        return descriptions

    def _manage_jobs(self) -> None:
        """Match the jobs to the backlog ten times a second, until the fleet is stopped or an error ends it."""
        try:
            while True:
                try:
                    self._update_workers()
                    self._poll_queue_if_due()
                    self._submit_needed_jobs()
                    self._cancel_surplus_jobs()
                except QueueError as error:
                    self._handle_queue_error(error)
                if self._stopping.wait(0.1):
                    return
        except BaseException as error:
            self.error = error

    def _update_workers(self) -> None:
        """Copy the monitor's figures, and react to workers that have left and to jobs that have arrived."""
        # In this order, a job that arrives in between still counts as starting, and not as having lost its workers.
        self._arrival_times = dict(self._monitor.arrival_times)
        worker_counts = self._monitor.worker_counts()

        lost_workers = self._worker_counts - worker_counts
        if lost_workers:
            self._poll_within(0.5)
        self._worker_counts = worker_counts

        arrivals = len(self._monitor.arrival_times)
        if arrivals > self._arrivals_seen:
            self._arrivals_seen = arrivals
            self._failed_starts = 0

    def _poll_within(self, seconds: float) -> None:
        """Have the queue listed within that time, and often after it, because something has changed."""
        self._poll_pause = _MIN_POLL_SECONDS
        self._next_poll_at = min(self._next_poll_at, time.monotonic() + seconds)

    def _poll_queue_if_due(self) -> None:
        """List the queue if it is time to, update the jobs' states, and drop the jobs that have left it."""
        now = time.monotonic()
        if now < self._next_poll_at:
            return
        self._next_poll_at = now + self._poll_pause
        self._poll_pause = min(_POLL_GROWTH * self._poll_pause, _MAX_POLL_SECONDS)

        listing = self._queue.jobs(self._job_folder.name)
        for job_id, listed in listing.items():
            if job_id in self._jobs:
                self._jobs[job_id].listed = listed
            else:
                self._jobs[job_id] = _Job(listed, failed_starts_before=None)
            if listed.state == "queued" and listed.reason in _FATAL_REASONS:
                raise InputError(
                    f"job {job_id} can never start; the scheduler says {listed.reason}. Correct the cluster profile."
                )

        for job_id in self._jobs.keys() - listing.keys():
            job = self._jobs.pop(job_id)
            if job.failed_starts_before is not None and not self._has_arrived(job_id):
                self._handle_failed_start(job_id, job.failed_starts_before + 1)

    def _has_arrived(self, job_id: str) -> bool:
        return job_id in self._monitor.arrival_times

    def _handle_failed_start(self, job_id: str, failures_in_a_row: int) -> None:
        """Warn of a job that ended before it arrived. Raise if too many have, and no other job has workers."""
        self._failed_starts = max(self._failed_starts, failures_in_a_row)

        log_path = self._log_folder / f"{self._job_folder.name}-{job_id}.log"
        log_tail = ""
        if log_path.exists():
            log_tail = log_path.read_text(errors="replace").strip()[-_LOG_TAIL_CHARACTERS:]

        if failures_in_a_row >= _MAX_FAILED_STARTS and not self._worker_counts:
            if log_tail:
                evidence = f"The last one's log, {log_path}, ends:\n{log_tail}"
            else:
                evidence = f"Job {job_id} wrote nothing to {log_path}; ask the scheduler why it ended."
            raise CampaignError(
                f"{failures_in_a_row} jobs in a row ended before their workers reached the driver. {evidence}"
            )

        last_line = log_tail.split("\n")[-1]
        log.warning("Job %s ended before its workers reached the driver. %s", job_id, last_line)

        # With other jobs at work the campaign goes on, but submits less and less often: after 0, 3, 15, 63, … seconds.
        delay = 0.0
        if self._worker_counts:
            delay = min(4.0 ** (failures_in_a_row - 1) - 1, _MAX_SUBMIT_DELAY_SECONDS)
        self._next_submit_at = time.monotonic() + delay

    def _expected_workers(self, job_id: str) -> int:
        """Return how many workers a job has, or will have if it is still starting."""
        if self._jobs[job_id].listed.state == "ending":
            return 0

        arrived_at = self._arrival_times.get(job_id)
        if arrived_at is None:
            return self._slots_per_job

        workers = self._worker_counts[job_id]
        if workers and time.monotonic() - arrived_at < _CONNECTING_SECONDS:
            return self._slots_per_job
        return workers

    def _submit_needed_jobs(self) -> None:
        """Submit jobs until every task can expect a worker, or there are as many jobs as allowed."""
        capacity = sum(self._expected_workers(job_id) for job_id in self._jobs)
        while capacity < self.backlog and self._may_submit():
            job_id = self._queue.submit(self._job_folder.script_path)
            self._jobs[job_id] = _Job(JobState("queued"), self._failed_starts)
            self._has_submitted = True
            self._healthy_at = time.monotonic()
            self._poll_within(1)
            capacity += self._slots_per_job

    def _may_submit(self) -> bool:
        """Return whether another job may be submitted now. After a failed start, jobs are tried one at a time."""
        if len(self._jobs) >= self._max_jobs or self._stopping.is_set():
            return False
        if time.monotonic() < self._next_submit_at:
            return False
        if self._failed_starts:
            return all(self._has_arrived(job_id) for job_id in self._jobs)
        return True

    def _cancel_surplus_jobs(self) -> None:
        """Cancel the idle and the queued jobs, once there have been enough workers for longer than the idle limit."""
        if self._idle_limit is None:
            return

        now = time.monotonic()
        if self.backlog > self._worker_counts.total():
            self._short_of_workers_at = now
        if now - self._short_of_workers_at <= self._idle_limit:
            return

        surplus = [job_id for job_id in self._jobs if self._is_surplus(job_id, self._idle_limit)]
        if not surplus:
            return

        self._queue.cancel(surplus)
        for job_id in surplus:
            self._jobs[job_id] = _Job(JobState("ending"), failed_starts_before=None)
        self._poll_pause = _MIN_POLL_SECONDS
        self._next_poll_at = now + 1

    def _is_surplus(self, job_id: str, idle_limit: float) -> bool:
        """Return whether a job is still queued, or has workers that have had no task for `idle_limit` seconds."""
        state = self._jobs[job_id].listed.state
        if state == "ending":
            return False
        if self._worker_counts[job_id]:
            return self._monitor.idle_seconds(job_id) > idle_limit
        return state == "queued" and not self._has_arrived(job_id)

    def _handle_queue_error(self, error: QueueError) -> None:
        """Warn of a scheduler's command that failed, and put off the next one. Raise if waiting is unlikely to help.

        A scheduler that has taken jobs before may be restarting, or at a limit on submitted jobs. One that never
        has is taken to refuse the profile.
        """
        now = time.monotonic()
        if not self._has_submitted and not self._jobs:
            raise InputError(f"{error}. Check the cluster profile.")

        has_queued_jobs = any(job.listed.state == "queued" for job in self._jobs.values())
        if self._worker_counts or has_queued_jobs:
            self._healthy_at = now
        if now - self._healthy_at > _OUTAGE_SECONDS:
            raise error

        if str(error) != self._last_queue_error:
            log.warning("%s. Trying again later.", error)
        self._last_queue_error = str(error)

        retry_at = now + _MAX_POLL_SECONDS / 2
        self._next_submit_at = retry_at
        self._next_poll_at = retry_at
