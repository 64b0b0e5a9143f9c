"""Keeping as many jobs as the backlog needs: replacing lost ones, releasing idle ones, giving up on broken ones."""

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
from calibrant_cluster.scheduler import Watch

log = logging.getLogger(__name__)

_FALSE_STARTS = 3
_POLL_SECONDS = (1.0, 30.0)
_OUTAGE_SECONDS = 900
_HOPELESS = (
    "PartitionTimeLimit",
    "PartitionConfig",
    "PartitionNodeLimit",
    "BadConstraints",
    "InvalidAccount",
    "InvalidQOS",
)


@dataclass
class _Job:
    state: JobState
    false_starts: int | None
    """How many jobs in a row had died at start-up when this was submitted. None if its end means nothing."""


class Fleet:
    def __init__(
        self, job_folder: JobFolder, queue: Queue, watch: Watch, logs: Path, most: int, slots: int, idle: float | None
    ) -> None:
        self.backlog = 0
        """The tasks that are running or waiting."""
        self.error: BaseException | None = None
        self._job_folder, self._queue, self._watch, self._logs = job_folder, queue, watch, logs
        self._most, self._slots, self._idle = most, slots, idle
        self._jobs: dict[str, _Job] = {}
        self._workers: Counter[str] = Counter()
        self._arrived: dict[str, float] = {}
        self._false_starts, self._arrivals, self._ever_submitted = 0, 0, False
        self._pause, self._next_poll, self._next_submit = _POLL_SECONDS[0], 0.0, 0.0
        self._needed, self._answered = time.monotonic(), time.monotonic()
        self._complaint = ""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._steer, name="fleet", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop steering. The jobs stay."""
        self._stopping.set()
        self._thread.join()

    def describe(self) -> list[dict[str, Any]]:
        workers = self._watch.workers()
        return [
            {
                "id": job,
                "state": "running" if workers[job] else found.state.state,
                "workers": workers[job],
                "reason": "" if workers[job] else found.state.reason,
            }
            for job, found in list(self._jobs.items())
        ]

    def _steer(self) -> None:
        try:
            while True:
                try:
                    self._observe()
                    self._grow()
                    self._shrink()
                except QueueError as error:
                    self._endure(error)
                if self._stopping.wait(0.1):
                    return
        except BaseException as error:
            self.error = error

    def _observe(self) -> None:
        """Ask the scheduler soon after a change, and ever more rarely while nothing happens."""
        # In this order, a job that arrives in between still counts as starting, and not as emptied.
        now, self._arrived, workers = time.monotonic(), dict(self._watch.arrived), self._watch.workers()
        if self._workers - workers:
            self._pause, self._next_poll = _POLL_SECONDS[0], min(self._next_poll, now + 0.5)
        self._workers = workers
        if len(self._watch.arrived) > self._arrivals:
            self._arrivals, self._false_starts = len(self._watch.arrived), 0
        if now < self._next_poll:
            return
        self._next_poll, self._pause = now + self._pause, min(1.3 * self._pause, _POLL_SECONDS[1])
        states = self._queue.jobs(self._job_folder.name)
        for job, state in states.items():
            self._jobs.setdefault(job, _Job(state, None)).state = state
            if state.state == "queued" and state.reason in _HOPELESS:
                raise InputError(
                    f"job {job} can never start; the scheduler says {state.reason}. Correct the cluster profile."
                )
        for job in self._jobs.keys() - states.keys():
            before = self._jobs.pop(job).false_starts
            if before is not None and job not in self._watch.arrived:
                self._died_at_start(job, before + 1)

    def _died_at_start(self, job: str, count: int) -> None:
        self._false_starts = max(self._false_starts, count)
        path = self._logs / f"{self._job_folder.name}-{job}.log"
        said = path.read_text(errors="replace").strip()[-2000:] if path.exists() else ""
        if count >= _FALSE_STARTS and not self._workers:
            raise CampaignError(
                f"{count} jobs in a row ended before their workers reached the driver. "
                + (
                    f"The last one's log, {path}, ends:\n{said}"
                    if said
                    else f"Job {job} wrote nothing to {path}; ask the scheduler why it ended."
                )
            )
        log.warning("Job %s ended before its workers reached the driver. %s", job, said.split("\n")[-1])
        # With other jobs at work the campaign goes on, but asks less and less often.
        self._next_submit = time.monotonic() + min(4.0 ** (count - 1) - 1 if self._workers else 0, 3600)

    def _capacity(self, job: str) -> int:
        arrived = self._arrived.get(job)
        starting = arrived is None or (self._workers[job] and time.monotonic() - arrived < 10)
        return 0 if self._jobs[job].state.state == "ending" else self._slots if starting else self._workers[job]

    def _grow(self) -> None:
        capacity = sum(map(self._capacity, self._jobs))
        while capacity < self.backlog and len(self._jobs) < self._most and not self._stopping.is_set():
            on_trial = any(job not in self._watch.arrived for job in self._jobs)
            if time.monotonic() < self._next_submit or (self._false_starts and on_trial):
                return
            job = self._queue.submit(self._job_folder.folder / "job.sh")
            self._jobs[job] = _Job(JobState("queued"), self._false_starts)
            self._ever_submitted, self._answered = True, time.monotonic()
            self._pause, self._next_poll = _POLL_SECONDS[0], min(self._next_poll, time.monotonic() + 1)
            capacity += self._slots

    def _shrink(self) -> None:
        if self._idle is None:
            return
        now, live = (time.monotonic(), [job for job, found in self._jobs.items() if found.state.state != "ending"])
        if self.backlog > self._workers.total():
            self._needed = now
        idle = [job for job in live if self._workers[job] and self._watch.idle_seconds(job) > self._idle]
        queued = [job for job in live if job not in self._watch.arrived and self._jobs[job].state.state == "queued"]
        if now - self._needed > self._idle and (surplus := idle + queued):
            self._queue.cancel(surplus)
            self._jobs |= {job: _Job(JobState("ending"), None) for job in surplus}
            self._pause, self._next_poll = _POLL_SECONDS[0], now + 1

    def _endure(self, error: QueueError) -> None:
        """A scheduler that has taken jobs before may be restarting, or at a limit on submitted jobs."""
        now = time.monotonic()
        if not self._ever_submitted and not self._jobs:
            raise InputError(f"{error}. Check the cluster profile.")
        if self._workers or any(found.state.state == "queued" for found in self._jobs.values()):
            self._answered = now
        if now - self._answered > _OUTAGE_SECONDS:
            raise error
        if str(error) != self._complaint:
            log.warning("%s. Trying again later.", error)
        self._complaint = str(error)
        self._next_submit = self._next_poll = now + _POLL_SECONDS[1] / 2
