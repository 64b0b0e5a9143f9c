"""A worker's referee, which asks the batch scheduler before a run's failure is believed.

When Slurm preempts a job with a grace time, it kills the runs that `srun` has started, and leaves the workers alive.
And while its controller is down, `srun` fails or hangs. Neither says anything about the simulator.
"""

import os
import re
import time

from distributed import Reschedule

from calibrant.retries import OUTAGE_SECONDS
from calibrant.simulators.clock import was_suspended_since
from calibrant_cluster.guard import retire, this_worker
from calibrant_cluster.queues import PASSING_FAULT, Queue, QueueError, ask_patiently

_SCHEDULER_MAY_BE_INVOLVED = re.compile(r"srun|[Ss]lurm|mpirun|mpiexec|\b[OP]RTE\b|SIGTERM|SIGKILL|^hit the timeout")
_EVICTED = re.compile(r"CANCELLED AT \S+ DUE TO (PREEMPTION|NODE FAILURE|JOB REQUEUE)|Job/step already complet")
_COMPLAINT_OF_SRUN = re.compile(r"^srun: .*", re.MULTILINE)

_RECOVERY_SECONDS = 180.0
"""For about two minutes after its restart, Slurm may hold the cores of steps that ended while it was down."""

_TRUSTED_SECONDS = 30.0
"""For this long, one answer of the scheduler serves for all of a sampler's failures that do not point to it."""


class JobReferee:
    """Judges the failures of runs in this process's job, which `queue` knows."""

    def __init__(self, queue: Queue) -> None:
        self._queue = queue
        self._asked_at = -_TRUSTED_SECONDS

    def __call__(self, evidence: str, is_one_of_many: bool) -> bool:
        """Return whether a passing fault spoilt the run. If the job is being ended, retire and give the task back."""
        is_suspicious = bool(_SCHEDULER_MAY_BE_INVOLVED.search(evidence))
        if is_one_of_many and not is_suspicious and time.monotonic() - self._asked_at < _TRUSTED_SECONDS:
            return False

        if self._job_is_ending(evidence, is_suspicious):
            print("This job is being ended, so its run will be made again elsewhere.", flush=True)
            retire()
            raise Reschedule
        # An `srun` that asked for its step as the job was suspended may wait a minute before it asks again.
        is_timeout = evidence.startswith("hit the timeout")
        if is_timeout and (was_suspended_since(this_worker.task_began) or self._has_just_restarted()):
            return True
        return any(PASSING_FAULT.search(complaint) for complaint in _COMPLAINT_OF_SRUN.findall(evidence))

    def _has_just_restarted(self) -> bool:
        """Say whether the scheduler has restarted during this job, and so lately that it may have held up this task."""
        task_began = time.time() - this_worker.task_seconds()
        since = max(float(os.environ["CALIBRANT_JOB_START"]), task_began - _RECOVERY_SECONDS)
        try:
            return ask_patiently(self._queue.restarted_at, OUTAGE_SECONDS) > since
        except QueueError:
            return False

    def _job_is_ending(self, evidence: str, is_suspicious: bool) -> bool:
        """Ask the scheduler, or else go by what the run printed. Only a suspicious failure is worth a long wait."""
        job_id = os.environ["CALIBRANT_JOB"]
        try:
            if is_suspicious:
                return ask_patiently(lambda: self._queue.fate(job_id), OUTAGE_SECONDS) != "lives"
            return self._queue.fate(job_id) != "lives"
        except QueueError:
            return bool(_EVICTED.search(evidence))
        finally:
            self._asked_at = time.monotonic()
