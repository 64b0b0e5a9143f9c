"""A driver that is a batch job submits its *successor* when its time runs out, or when the scheduler preempts it.

A thread watches for that and submits at once. The driver itself may be deep in a computation, and a preempted job has
only seconds left.
"""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from calibrant.errors import CampaignError
from calibrant.store.heartbeat import job_id
from calibrant_cluster.driver_job import DriverJob
from calibrant_cluster.guard import job_deadline
from calibrant_cluster.queues import QueueError, ask_patiently, queue_of_this_job
from calibrant_flows.stopping import Stop

log = logging.getLogger(__name__)

# The driver stops this share of its walltime early, within these seconds, which leaves it time to save its state and
# submit its successor.
_HANDOVER_SHARE = 0.1
_SHORTEST_HANDOVER = 12
_LONGEST_HANDOVER = 300

_FATE_POLL_SECONDS = 30.0
"""Slurm sends no signal until a preempted job's grace time is over, so the driver asks this often."""

_EVICTED_SECONDS = 60.0
"""How long an evicted driver tries to submit its successor, if it is left to live so long."""

_CLOSING_SECONDS = 5.0
"""A driver whose successor is refused keeps this much of its time, to say so and to cancel its workers."""


class Handover:
    """Watches this process's batch job, which is the last of the chain `job`, and submits its successor."""

    def __init__(self, job: DriverJob, stop: Stop, walltime: float) -> None:
        self.job = job
        self.stop = stop
        self.make_room: Callable[[bool], None] = lambda at_any_cost: None
        """Gives up one of the workers' jobs. The owner sets this once there is a pool."""

        self._job_ends_at = job_deadline(walltime)
        margin = min(max(_HANDOVER_SHARE * walltime, _SHORTEST_HANDOVER), _LONGEST_HANDOVER)
        self._due_at = self._job_ends_at - margin
        self._own_id = job_id() or ""
        self._queue = queue_of_this_job(job.scheduler, stop.layout.jobs)

        self._successor: DriverJob | None = None
        self._error: Exception | None = None
        self._settling = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="handover", daemon=True)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Watch the job within the block. When it is time to hand over, the driver's `Stop` raises `OutOfTime`."""
        self._thread.start()
        try:
            yield
        finally:
            self._settle()

    def successor(self) -> DriverJob | None:
        """Stop watching, and return the chain with its next job; or None if the driver was stopped by a person.

        Raises `CampaignError` if there should be a next job, but the scheduler has not taken it.
        """
        self._settle()
        if self._error:
            raise CampaignError(
                f"the driver's job is ending, and the next one could not be submitted: {self._error}. "
                "Carry on with `calibrant submit`."
            )
        return self._successor

    def call_off(self) -> None:
        """Stop watching, and end the chain with this job, since the campaign has ended."""
        self._settle()
        DriverJob.forget(self.stop.layout)  # A successor that starts all the same finds that it is not wanted.
        if self._successor:
            with suppress(QueueError):
                self.job.queue.cancel([self._successor.last])

    def _settle(self) -> None:
        self._settling.set()
        self._thread.join()

    def _watch(self) -> None:
        """Wait until the driver must hand over, and submit its successor; or until that is ruled out."""
        asked_at = time.monotonic()
        while True:
            is_last_look = self._settling.wait(0.1)
            if self.stop.signalled:
                if self.stop.signalled == signal.SIGTERM and self._was_evicted():
                    self._submit(_EVICTED_SECONDS)
                return
            if is_last_look:
                return

            if time.time() > self._due_at:
                self._submit(self._job_ends_at - _CLOSING_SECONDS - time.time())
                return
            if time.monotonic() - asked_at > _FATE_POLL_SECONDS:
                asked_at = time.monotonic()
                if self._is_in_grace():
                    self._submit(_EVICTED_SECONDS)
                    return

    def _is_in_grace(self) -> bool:
        try:
            return self._queue.fate(self._own_id) == "preempted"
        except QueueError:
            return False

    def _was_evicted(self) -> bool:
        """Say whether the scheduler sent the signal of its own accord.

        If it does not answer, it is taken to have: a person who had cancelled the job would just have reached it.
        """
        try:
            return ask_patiently(lambda: self._queue.fate(self._own_id), seconds=0) in ("preempted", "expired")
        except QueueError:
            return True

    def _submit(self, seconds: float) -> None:
        """Tell the driver to stop, and try for so many seconds to submit its successor."""
        self.stop.is_out_of_time = True
        try:
            self._successor = self.job.submit(self.stop.layout, seconds, after=self._own_id, on_refusal=self._refused)
        except (QueueError, OSError) as error:
            self._error = error
        else:
            log.info("Handing over to job %s.", self._successor.last)

    def _refused(self, error: QueueError) -> None:
        """Make room if the refusal may be for the number of the user's jobs, which our own workers can fill."""
        log.warning("The next driver's job was not taken: %s. Trying again.", error)
        if error.is_at_job_limit or not error.is_passing:
            self.make_room(error.is_at_job_limit)
