"""What a worker does around each task: fetch what tasks share, and start no run that it cannot finish."""

import os
import pickle
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from distributed import Reschedule, get_worker
from distributed.core import Status
from distributed.utils import sync

BUNDLE_SECONDS = 0.1
"""Runs far quicker than Dask's own cost per task travel together, about this long a bundle."""


@dataclass
class Shift:
    """This process's time as a worker."""

    deadline: float | None = None
    began: float = 0.0
    """When the job had started up. A later worker of the job, for a new driver or after a crash, keeps this time."""
    retired: bool = False
    running: threading.Lock = field(default_factory=threading.Lock)
    """Held during a simulator run, so that the process can outlast its driver until the run is saved."""


shift = Shift()


class TooShort(Exception):
    """A job, a run's seconds, and the fewer that the job had once it had started up."""


def job_deadline(walltime: float) -> float:
    """When the batch job that this process runs in will be ended."""
    planned = float(os.environ.get("CALIBRANT_JOB_START", time.time())) + walltime
    return min(planned, float(os.environ.get("SLURM_JOB_END_TIME") or "inf"))


def execute(parcel: bytes, function: Callable[[Any, Any], Any], shared: str, is_run: bool) -> tuple[list[Any], float]:
    """The results of the pickled items, or of as many as a bundle has time for; and the seconds that they took."""
    if is_run:
        _require_time()
    common, items = _shared(shared), pickle.loads(parcel)
    began, results = time.perf_counter(), []
    for item in items:
        with shift.running if is_run else threading.Lock():
            if get_worker().status != Status.running:
                raise Reschedule
            results.append(function(common, item))
        if time.perf_counter() - began > 2 * BUNDLE_SECONDS:
            break
    return results, time.perf_counter() - began


@lru_cache(maxsize=2)
def _shared(name: str) -> Any:
    return pickle.loads(_ask(name))


def _ask(name: str) -> Any:
    worker = get_worker()

    async def ask() -> Any:
        return await worker.scheduler.get_metadata(keys=["calibrant", name], default=None)

    return sync(worker.loop, ask)


@lru_cache(maxsize=1)
def _expected(second: int) -> float | None:
    """The driver's present estimate of a run's duration, asked for at most once a second."""
    return _ask("duration")  # type: ignore[no-any-return]


def _require_time() -> None:
    if shift.deadline is None or (duration := _expected(int(time.monotonic()))) is None:
        return
    whole, left = shift.deadline - shift.began, shift.deadline - time.time()
    if duration >= whole:
        _retire()
        raise TooShort(os.environ["CALIBRANT_JOB"], duration, max(whole, 0))
    # The margin gives way for a job that has only just begun: no other job would have more time.
    if left < min(1.1 * duration + 3, max(duration, whole - 5)):
        _retire()
        raise Reschedule


def _retire() -> None:
    """Take no more tasks, and leave once the last result has been fetched."""
    worker = get_worker()
    shift.retired = True

    async def retire() -> None:
        worker.status = Status.closing_gracefully
        worker.loop.call_later(1, worker.close, executor_wait=False)

    sync(worker.loop, retire)
