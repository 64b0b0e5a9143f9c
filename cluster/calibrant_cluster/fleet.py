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
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calibrant_cluster.job_folder import JobFolder, JobSettings
from calibrant_cluster.queues import JobState, Queue, QueueError
from calibrant_cluster.scheduler import WorkerMonitor
from calibrant_cluster.setbacks import HOPELESS_SECONDS, FailingCommand, HopelessJobs, delay_after_failed_start

log = logging.getLogger(__name__)

# The pause between two listings of the queue grows from the first of these to the second while nothing happens.
# Short pauses notice a lost job sooner, and long ones spare a scheduler that the whole site shares.
_MIN_POLL_SECONDS = 1.0
_MAX_POLL_SECONDS = 30.0
_POLL_GROWTH = 1.3

_CONNECTING_SECONDS = 10
"""How long after a job's first worker its others are still expected. Too short a time submits jobs for nothing."""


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

    The owner keeps `backlog` up to date and watches `error`. There are at most `max_jobs` jobs, each as `settings`
    say. A job that has had no work for `idle_limit` seconds is cancelled, unless that is None.
    """

    def __init__(
        self,
        job_folder: JobFolder,
        queue: Queue,
        monitor: WorkerMonitor,
        log_folder: Path,
        max_jobs: int,
        settings: JobSettings,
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
        self._slots_per_job = settings.slots
        self._idle_limit = idle_limit

        self._jobs: dict[str, _Job] = {}
        self._has_had_jobs = False
        self._knows_its_jobs = False
        """Whether the queue has been listed since the start, and since any submission that may have worked unseen."""
        self._failed_starts = 0
        """How many starts in a row have failed since a job last arrived."""
        self._listing = FailingCommand()
        self._submitting = FailingCommand()
        self._hopeless = HopelessJobs(settings.scheduler)

        # Copies of the monitor's figures by job id, taken at the start of each pass of the thread.
        self._worker_counts: Counter[str] = Counter()
        self._arrival_times: dict[str, float] = {}
        self._arrivals_seen = 0

        # All times are those of `time.monotonic`.
        self._poll_pause = _MIN_POLL_SECONDS
        self._next_poll_at = 0.0
        self._next_submit_at = 0.0
        self._next_cancel_at = 0.0
        self._short_of_workers_at = time.monotonic()
        """When there were last more tasks than workers."""

        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._manage_jobs, name="fleet", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop the thread, and wait for it. The jobs stay."""
        self._stopping.set()
        self._thread.join()

    def disband(self) -> None:
        """Stop the thread, and try once to cancel the known jobs. That comes first, as the thread may hang."""
        self._stopping.set()
        with suppress(QueueError):
            self._queue.cancel(self._live_jobs())
        self._thread.join()

    def make_room(self, at_any_cost: bool) -> None:
        """Stop the thread, and cancel one job, so that a limit on the user's jobs lets another in.

        A job with runs under way is cancelled only `at_any_cost`, and only if there is no other.
        """
        self.stop()
        with suppress(QueueError):
            self._update_workers()
            listing = self._queue.jobs(self._job_folder.name)
            self._jobs = {job_id: _Job(listed, failed_starts_before=None) for job_id, listed in listing.items()}
            if len(self._live_jobs()) < len(self._jobs):
                return  # One is on its way out already.
            candidates = self._jobs_without_work() + (self._live_jobs() if at_any_cost else [])
            self._cancel(candidates[:1])

    def describe(self) -> list[dict[str, Any]]:
        """Return each job's id, state, number of workers and reason for waiting, as `calibrant status` shows them."""
        worker_counts = self._monitor.worker_counts()
        descriptions = []
        for job_id, job in list(self._jobs.items()):  # A copy, since the fleet's thread may change the jobs.
            workers = worker_counts[job_id]
            has_started_since = workers and job.listed.state != "suspended"
            listed = JobState("running") if has_started_since else job.listed
            descriptions.append({"id": job_id, "state": listed.state, "workers": workers, "reason": listed.reason})
        return descriptions

    def _manage_jobs(self) -> None:
        """Match the jobs to the backlog ten times a second, until the fleet is stopped or an error ends it."""
        try:
            while True:
                self._update_workers()
                self._poll_queue_if_due()
                self._submit_needed_jobs()
                self._cancel_surplus_jobs()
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
        """List the queue if it is time to, and bring the jobs up to date with it."""
        now = time.monotonic()
        if now < self._next_poll_at:
            return
        try:
            listing = self._queue.jobs(self._job_folder.name)
        except QueueError as error:
            self._next_poll_at = time.monotonic() + self._pause_after(self._listing, error)
            return

        self._listing.outage.end()
        self._knows_its_jobs = True
        self._next_poll_at = now + self._poll_pause
        self._poll_pause = min(_POLL_GROWTH * self._poll_pause, _MAX_POLL_SECONDS)
        self._update_jobs(listing)
        if self._hopeless.review(listing, bool(self._worker_counts), bool(self._arrival_times)):
            self._poll_within(HOPELESS_SECONDS)

    def _update_jobs(self, listing: Mapping[str, JobState]) -> None:
        """Update the jobs' states, and drop those that have left the queue. One with workers stays, listed or not."""
        for job_id, listed in listing.items():
            self._has_had_jobs = True
            if job_id in self._jobs:
                self._jobs[job_id].listed = listed
            else:
                self._jobs[job_id] = _Job(listed, failed_starts_before=None)

        for job_id in self._jobs.keys() - listing.keys():
            if self._worker_counts[job_id]:
                continue
            job = self._jobs.pop(job_id)
            if job.failed_starts_before is not None and not self._has_arrived(job_id):
                self._handle_failed_start(job_id, job.failed_starts_before + 1)

    def _has_arrived(self, job_id: str) -> bool:
        return job_id in self._monitor.arrival_times

    def _handle_failed_start(self, job_id: str, failures_in_a_row: int) -> None:
        """Count a job that ended before it arrived, unless it was preempted, and put off the next one."""
        with suppress(QueueError):
            if self._queue.fate(job_id) == "preempted":
                return
        self._failed_starts = max(self._failed_starts, failures_in_a_row)
        log_path = self._log_folder / f"{self._job_folder.name}-{job_id}.log"
        delay = delay_after_failed_start(job_id, log_path, failures_in_a_row, bool(self._worker_counts))
        self._next_submit_at = time.monotonic() + delay

    def _pause_after(self, command: FailingCommand, error: QueueError) -> float:
        """Return the seconds until a command that has failed is tried again, or raise."""
        is_waiting = any(job.listed.state != "ending" for job in self._jobs.values())
        return command.pause_after(error, self._has_had_jobs, has_prospects=bool(self._worker_counts) or is_waiting)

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
        if capacity >= self.backlog or len(self._jobs) >= self._max_jobs:
            self._submitting.outage.end()

        while capacity < self.backlog and self._may_submit():
            try:
                job_id = self._queue.submit(self._job_folder.script_path)
            except QueueError as error:
                # The job may have been submitted all the same.
                self._knows_its_jobs = False
                self._poll_pause = _MIN_POLL_SECONDS
                self._next_poll_at = time.monotonic() + self._pause_after(self._submitting, error)
                return

            self._submitting.outage.end()
            self._jobs[job_id] = _Job(JobState("queued"), self._failed_starts)
            self._has_had_jobs = True
            self._poll_within(1)
            capacity += self._slots_per_job

    def _may_submit(self) -> bool:
        """Return whether another job may be submitted now. After a failed start, jobs are tried one at a time."""
        if len(self._jobs) >= self._max_jobs or self._stopping.is_set():
            return False
        if not self._knows_its_jobs or time.monotonic() < self._next_submit_at:
            return False
        if self._failed_starts:
            return all(self._has_arrived(job_id) for job_id in self._jobs)
        return True

    def _cancel_surplus_jobs(self) -> None:
        """Cancel the jobs that are not needed, and any more than are allowed."""
        now = time.monotonic()
        if self.backlog > self._worker_counts.total():
            self._short_of_workers_at = now
        if self._idle_limit is None or now < self._next_cancel_at:
            return

        if now - self._short_of_workers_at > self._idle_limit:
            surplus = [job_id for job_id in self._jobs if self._is_surplus(job_id, self._idle_limit)]
        else:
            # A submission that timed out may bring its job only after another has been made in its place.
            excess = len(self._live_jobs()) - self._max_jobs
            surplus = self._jobs_without_work()[: max(excess, 0)]
        if not surplus:
            return

        try:
            self._cancel(surplus)
        except QueueError as error:
            log.warning("%s. Trying again.", error)
            self._next_cancel_at = time.monotonic() + _MAX_POLL_SECONDS

    def _cancel(self, job_ids: list[str]) -> None:
        self._queue.cancel(job_ids)
        for job_id in job_ids:
            self._jobs[job_id] = _Job(JobState("ending"), failed_starts_before=None)
        self._poll_pause = _MIN_POLL_SECONDS
        self._next_poll_at = time.monotonic() + 1

    def _is_surplus(self, job_id: str, idle_limit: float) -> bool:
        """Return whether a job is still queued, or has workers that have had no task for `idle_limit` seconds."""
        state = self._jobs[job_id].listed.state
        if state == "ending":
            return False
        if self._worker_counts[job_id]:
            return self._monitor.idle_seconds(job_id) > idle_limit
        return state == "suspended" or (state == "queued" and not self._has_arrived(job_id))

    def _live_jobs(self) -> list[str]:
        """Return the ids of the jobs that are not ending, the newest first."""
        return [job_id for job_id, job in reversed(list(self._jobs.items())) if job.listed.state != "ending"]

    def _jobs_without_work(self) -> list[str]:
        """Return the jobs whose end would lose no run: first those that have not arrived, and then the idle ones."""
        live = self._live_jobs()
        waiting = [job_id for job_id in live if not self._has_arrived(job_id)]
        idle = [job_id for job_id in live if self._has_arrived(job_id) and self._monitor.idle_seconds(job_id) > 0]
        return waiting + idle
