"""The Dask scheduler inside the driver: TLS only, no HTTP, and one task a worker at a time."""

import logging
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask.config
from distributed import Client, Scheduler, SchedulerPlugin, Security
from distributed.utils import LoopRunner, get_ip_interface, sync

from calibrant_cluster.profile import Profile

LOSSES_ALLOWED = 20
"""A task that loses its worker more often than this is given up on: it probably causes the loss."""

_CONFIG: dict[str, Any] = {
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
    def start_http_server(self, *args: Any, **kwargs: Any) -> None:
        """None at all: a login node's loopback is shared."""

    def is_rootish(self, ts: Any) -> bool:
        """Tasks wait here until a worker is free, rather than behind a day-long run on the first to arrive."""
        return True


class Watch(SchedulerPlugin):
    """Which jobs have workers, and what those are doing. Written on the event loop, read from other threads."""

    scheduler: Scheduler

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._job_of: dict[str, str] = {}
        self._under_way: dict[Any, tuple[str, float]] = {}
        self._last_busy: dict[str, float] = {}
        self.arrived: dict[str, float] = {}
        """When each job's first worker came."""
        self.longest_cut_short = 0.0
        """The most seconds that a simulator run had lasted when it lost its worker."""

    def workers(self) -> Counter[str]:
        with self._lock:
            return Counter(self._job_of.values())

    def idle_seconds(self, job: str) -> float:
        with self._lock:
            if any(job == busy for busy, _ in self._under_way.values()):
                return 0.0
            return time.monotonic() - self._last_busy.get(job, self.arrived[job])

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        job = str(scheduler.workers[worker].name).split("-")[0]
        with self._lock:
            self._job_of[worker] = job
            self.arrived.setdefault(job, time.monotonic())

    def remove_worker(self, scheduler: Scheduler, worker: str, **kwargs: Any) -> None:
        with self._lock:
            self._job_of.pop(worker, None)

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        if finish == "processing":
            worker = self.scheduler.tasks[key].processing_on
            assert worker is not None
            with self._lock:
                self._under_way[key] = str(worker.name).split("-")[0], time.monotonic()
        elif start == "processing" and key in self._under_way:
            with self._lock:
                job, began = self._under_way.pop(key)
                self._last_busy[job] = time.monotonic()
            if finish == "released" and str(key).startswith("run"):
                self.longest_cut_short = max(self.longest_cut_short, time.monotonic() - began)


def listening_host(profile: Profile | None) -> str:
    if profile is None:
        return "127.0.0.1"
    own = profile.keys.driver.host or profile.keys.driver.interface
    keys, prefix = (profile.keys.driver, ["driver"]) if own else (profile.keys, [])
    interface = keys.interface if own else profile.worker_interface
    try:
        host = (
            str(get_ip_interface(interface)) if interface else socket.gethostbyname(keys.host or socket.gethostname())
        )
        with socket.socket() as trial:
            trial.bind((host, 0))
    except (ValueError, OSError) as error:
        raise profile.source.error(
            [*prefix, "interface" if interface else "host"],
            f"the driver cannot listen there on {socket.gethostname()}: {error}. Name one of this node's.",
        ) from None
    return host


@contextmanager
def serving(host: str, security: Security) -> Iterator[tuple[Client, Watch]]:
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    runner, watch = LoopRunner(), Watch()
    runner.start()

    async def start() -> Scheduler:
        options: dict[str, Any] = {"host": host, "port": 0, "protocol": "tls", "security": security}
        watch.scheduler = await QuietScheduler(dashboard=False, plugins=[watch], **options)
        return watch.scheduler

    try:
        with dask.config.set(_CONFIG):
            scheduler = sync(runner.loop, start)
            client = Client(scheduler.address, loop=runner.loop, security=security, set_as_default=False)
        try:
            yield client, watch
        finally:
            with suppress(TimeoutError):
                client.close(timeout=5)
                sync(runner.loop, scheduler.close, callback_timeout=5)
    finally:
        runner.stop()
