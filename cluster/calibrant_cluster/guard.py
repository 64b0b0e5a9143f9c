"""What a worker does around each task: fetch what tasks share, and start no run that it cannot finish.

A worker *retires* when its job has too little time left for another run, or is being preempted: it takes no more
tasks, and leaves. Dask's own `--lifetime` does not serve, because it reruns for ever a task that is longer than that.
"""

import os
import pickle
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from distributed import Reschedule, get_worker
from distributed.core import Status
from distributed.utils import sync

from calibrant.simulators.clock import awake_seconds

BUNDLE_SECONDS = 0.1
"""Runs far quicker than Dask's own cost per task travel together in a bundle, which should take about this long."""

# A run starts only if its job has this factor times its expected duration left, and these seconds more. A wider
# margin loses fewer runs at the walltime, and leaves more of each job unused.
_MARGIN_FACTOR = 1.1
_MARGIN_SECONDS = 3

_FRESH_JOB_SECONDS = 5
"""For this long after it has started up a job needs no margin, since no other job would have more time."""


@dataclass
class WorkerState:
    """What a worker's process knows about its job's time and its own work. Times are those of `time.time`."""

    deadline: float | None = None
    """When the job will be ended. Local jobs have no deadline."""
    ready_at: float = 0.0
    """When the job had started up. A later worker of the job, for a new driver or after a crash, keeps this time."""
    retired: bool = False
    run_lock: threading.Lock = field(default_factory=threading.Lock)
    """Held during a simulator run, so that the process can outlast its driver until the run is saved."""
    task_began: float = 0.0
    """When the latest task began, by the clock that stands still while the job is suspended."""

    def task_seconds(self, worker: object = None) -> float:
        """Return how long the latest task has lasted. Dask sends this to the driver with each heartbeat."""
        return awake_seconds() - self.task_began


this_worker = WorkerState()


class JobTooShort(Exception):
    """A run would not fit even into all the time that its job had after starting up.

    The arguments are the job's id, the run's expected seconds, and the seconds that the job had.
    """


def job_deadline(walltime: float) -> float:
    """Return when the batch job that this process runs in will be ended, in seconds since the epoch.

    That is `walltime` seconds after the job's script began, or Slurm's own end time if it is earlier.
    """
    started = float(os.environ.get("CALIBRANT_JOB_START", time.time()))
    slurm_end = float(os.environ.get("SLURM_JOB_END_TIME") or "inf")
    return min(started + walltime, slurm_end)


def execute(
    pickled_items: bytes, function: Callable[[Any, Any], Any], shared_key: str, is_run: bool
) -> tuple[list[Any], float]:
    """Call `function(shared, item)` for a bundle of items, and return the results and the seconds that they took.

    This is the Dask task. `shared` is the value that the driver has left with the Dask scheduler under `shared_key`,
    and `is_run` says whether the calls are simulator runs. A bundle that proves slow is cut short, so the results
    may be those of its first items only; the driver sends the rest again.
    """
    this_worker.task_began = awake_seconds()
    if is_run:
        _require_time_for_run()
    shared = _fetch_shared(shared_key)
    items = pickle.loads(pickled_items)

    started = time.perf_counter()
    results = []
    for item in items:
        with this_worker.run_lock if is_run else nullcontext():
            if get_worker().status != Status.running:
                raise Reschedule
            results.append(function(shared, item))
        if time.perf_counter() - started > 2 * BUNDLE_SECONDS:
            break
    return results, time.perf_counter() - started


@lru_cache(maxsize=2)
def _fetch_shared(key: str) -> Any:
    """Return the value that the tasks of one map share. The cache spares fetching it for each of them."""
    return pickle.loads(_fetch_metadata(key))


@lru_cache(maxsize=1)
def _fetch_expected_duration(current_second: int) -> float | None:
    """Return the driver's present estimate of a run's seconds, if it has one.

    The argument is only the cache's key, so that the scheduler is asked at most once a second.
    """
    duration: float | None = _fetch_metadata("duration")
    return duration


def _fetch_metadata(key: str) -> Any:
    """Return what the driver has left with the Dask scheduler under `key`, or None."""
    worker = get_worker()

    async def fetch() -> Any:
        return await worker.scheduler.get_metadata(keys=["calibrant", key], default=None)

    return sync(worker.loop, fetch)


def _require_time_for_run() -> None:
    """Retire this worker and raise, unless a run can be expected to end before the job does.

    `Reschedule` has Dask give the run to another worker. `JobTooShort` tells the driver that a new job might not
    have enough time either.
    """
    if this_worker.deadline is None:
        return
    duration = _fetch_expected_duration(int(time.monotonic()))
    if duration is None:
        return

    usable_seconds = this_worker.deadline - this_worker.ready_at
    seconds_left = this_worker.deadline - time.time()
    if duration >= usable_seconds:
        retire()
        raise JobTooShort(os.environ["CALIBRANT_JOB"], duration, max(usable_seconds, 0))

    with_margin = _MARGIN_FACTOR * duration + _MARGIN_SECONDS
    enough_in_fresh_job = max(duration, usable_seconds - _FRESH_JOB_SECONDS)
    if seconds_left < min(with_margin, enough_in_fresh_job):
        retire()
        raise Reschedule


def retire() -> None:
    """Take no more tasks, and close this worker after a second, in which the driver can fetch its last result."""
    worker = get_worker()
    this_worker.retired = True

    async def close_soon() -> None:
        worker.status = Status.closing_gracefully
        worker.loop.call_later(1, worker.close, executor_wait=False)

    sync(worker.loop, close_soon)
