"""The Dask scheduler inside the driver: TLS only, no HTTP, and one task a worker at a time.

An open Dask scheduler runs anyone's code, and even loopback is shared on a login node, so local campaigns use TLS too.
"""

import logging
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import dask.config
from distributed import Client, Scheduler, SchedulerPlugin, Security
from distributed.utils import LoopRunner, get_ip_interface, sync

from calibrant_cluster.profile import JobKeys, Profile

LOSSES_ALLOWED = 20
"""A task that loses its worker more often than this is given up on: it probably causes the loss.

Dask's default gives up at the fourth loss, which a blameless run can reach where jobs are cancelled or preempted.
"""

_DASK_CONFIG: dict[str, Any] = {
    "distributed.scheduler.allowed-failures": LOSSES_ALLOWED,
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
}


class QuietScheduler(Scheduler):
    """A Dask scheduler that serves no HTTP, and keeps every task until a worker is free."""

    def start_http_server(self, *args: Any, **kwargs: Any) -> None:
        """Start no HTTP server, since other users share a login node's loopback."""

    def is_rootish(self, ts: Any) -> bool:
        """Count every task as a root task, which is the kind that Dask queues on the scheduler.

        Tasks then wait here until a worker is free, rather than behind a day-long run on the first worker to arrive.
        """
        return True


class _RunningTask(NamedTuple):
    job_id: str
    started: float
    worker: Any
    """Dask's record of its worker, which holds the figures from the last heartbeat."""

    def seconds_at_work(self) -> float:
        """Return how long it has lasted, less any time for which its job was suspended."""
        reported: float = self.worker.metrics.get("task_seconds", 0.0)
        return min(reported, time.monotonic() - self.started)


class WorkerMonitor(SchedulerPlugin):
    """A scheduler plugin that tracks which jobs have workers, and what those are doing.

    Dask calls its hooks on the event loop, and other threads read it. Times are those of `time.monotonic`.
    """

    scheduler: Scheduler

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._job_of_worker: dict[str, str] = {}
        self._running_tasks: dict[Any, _RunningTask] = {}
        self._last_task_ended: dict[str, float] = {}
        self._slot_seconds = {"held": 0.0, "runs": 0.0, "stages": 0.0}
        self._tasks_by_kind: Counter[str] = Counter()
        self._counted_until = time.monotonic()
        self.arrival_times: dict[str, float] = {}
        """When each job's first worker connected, by job id."""
        self.longest_lost_run = 0.0
        """The most seconds that a simulator run had lasted when it lost its worker."""

    def worker_counts(self) -> Counter[str]:
        """Return the number of connected workers of each job that has any, by job id."""
        with self._lock:
            return Counter(self._job_of_worker.values())

    def idle_seconds(self, job_id: str) -> float:
        """Return for how long none of a job's workers has had a task. One of them must have connected before."""
        with self._lock:
            if any(task.job_id == job_id for task in self._running_tasks.values()):
                return 0.0
            idle_since = self._last_task_ended.get(job_id, self.arrival_times[job_id])
            return time.monotonic() - idle_since

    def slot_seconds(self) -> dict[str, float]:
        """Return the seconds for which workers were connected, and those that they spent on runs and on other tasks."""
        with self._lock:
            self._count_slot_seconds()
            return dict(self._slot_seconds)

    def _count_slot_seconds(self) -> None:
        """Bring those sums up to date. It is called with the lock held, before the workers or their tasks change."""
        now = time.monotonic()
        elapsed = now - self._counted_until
        self._counted_until = now
        self._slot_seconds["held"] += elapsed * len(self._job_of_worker)
        for kind, count in self._tasks_by_kind.items():
            self._slot_seconds[kind] += elapsed * count

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        """Note that a worker has connected. `worker` is its address."""
        job_id = _job_id_in(scheduler.workers[worker].name)
        with self._lock:
            self._count_slot_seconds()
            self._job_of_worker[worker] = job_id
            self.arrival_times.setdefault(job_id, time.monotonic())

    def remove_worker(self, scheduler: Scheduler, worker: str, **kwargs: Any) -> None:
        with self._lock:
            self._count_slot_seconds()
            self._job_of_worker.pop(worker, None)

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        """Note when a task starts or stops on a worker. `start` and `finish` are its old and new states in Dask."""
        kind = "runs" if str(key).startswith("run") else "stages"
        if finish == "processing":
            worker = self.scheduler.tasks[key].processing_on
            assert worker is not None
            with self._lock:
                self._count_slot_seconds()
                self._tasks_by_kind[kind] += 1
                self._running_tasks[key] = _RunningTask(_job_id_in(worker.name), time.monotonic(), worker)
        elif start == "processing" and key in self._running_tasks:
            with self._lock:
                self._count_slot_seconds()
                self._tasks_by_kind[kind] -= 1
                task = self._running_tasks.pop(key)
                self._last_task_ended[task.job_id] = time.monotonic()

            # Dask releases the task of a worker that is lost.
            if finish == "released" and kind == "runs":
                self.longest_lost_run = max(self.longest_lost_run, task.seconds_at_work())


def _job_id_in(worker_name: object) -> str:
    """Return the job's id from a worker's name, which is "<job id>-<slot>-<pid>"."""
    return str(worker_name).split("-")[0]


def listening_host(profile: Profile | None) -> str:
    """Return the IP address at which the driver is to listen, having checked that it can.

    Without a cluster that is loopback. Otherwise it comes from `host` or `interface` under `[driver]`, or else from
    those for the workers, or else from this machine's name.
    """
    if profile is None:
        return "127.0.0.1"

    keys: JobKeys = profile.keys.driver
    if keys.host or keys.interface:
        section = ["driver"]
        interface = keys.interface
    else:
        keys = profile.keys
        section = []
        interface = profile.worker_interface

    try:
        if interface:
            host = str(get_ip_interface(interface))
        else:
            host = socket.gethostbyname(keys.host or socket.gethostname())
        with socket.socket() as trial:
            trial.bind((host, 0))
    except (ValueError, OSError) as error:
        key = "interface" if interface else "host"
        message = f"the driver cannot listen there on {socket.gethostname()}: {error}. Name one of this node's."
        raise profile.source.error([*section, key], message) from None
    return host


@contextmanager
def running_scheduler(host: str, security: Security) -> Iterator[tuple[Client, WorkerMonitor]]:
    """Run a Dask scheduler on a free port of `host`, in a thread of its own. Yield a client of it, and its monitor."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    runner = LoopRunner()
    monitor = WorkerMonitor()
    runner.start()

    async def start_scheduler() -> Scheduler:
        options: dict[str, Any] = {"host": host, "port": 0, "protocol": "tls", "security": security}
        monitor.scheduler = await QuietScheduler(dashboard=False, plugins=[monitor], **options)
        return monitor.scheduler

    try:
        with dask.config.set(_DASK_CONFIG):
            scheduler = sync(runner.loop, start_scheduler)
            client = Client(scheduler.address, loop=runner.loop, security=security, set_as_default=False)
        try:
            yield client, monitor
        finally:
            with suppress(TimeoutError):
                client.close(timeout=5)
                sync(runner.loop, scheduler.close, callback_timeout=5)
    finally:
        runner.stop()
