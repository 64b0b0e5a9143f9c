"""The pipeline's executor on Dask: local workers, or a cluster's jobs."""

import os
import pickle
import queue
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from distributed import Client, Future, KilledWorker

from calibrant.durations import spoken
from calibrant.errors import CampaignError
from calibrant.executor import Lost
from calibrant.store.layout import Layout
from calibrant_cluster import guard
from calibrant_cluster.fleet import Fleet
from calibrant_cluster.job_folder import HANDOVER, JobFolder, JobSettings, cancel_fleet, record_fleet, recorded_fleets
from calibrant_cluster.profile import Profile
from calibrant_cluster.queues import queue_for
from calibrant_cluster.scheduler import LOSSES_ALLOWED, Watch, listening_host, serving
from calibrant_cluster.scripts import local_script, worker_script

_TICK = 0.2
_BUNDLE_MOST = 32


def local_cores_per_run() -> int:
    return int(os.environ.get("CALIBRANT_CORES", 1))


def local_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, cores // local_cores_per_run())


def fleet_folder(layout: Layout, profile: Profile | None) -> Path:
    if profile is None or profile.keys.job_folder is None:
        return layout.jobs
    return profile.source.path.parent / Path(profile.keys.job_folder).expanduser()


def log_folder(layout: Layout, profile: Profile | None) -> Path:
    return fleet_folder(layout, profile) if profile and profile.keys.job_folder else layout.logs


class Pool:
    """Starts nothing until it has work. `check` is called while waiting, and raises to stop."""

    def __init__(self, layout: Layout, where: Profile | int, check: Callable[[], None] = lambda: None) -> None:
        self._layout, self._check = layout, check
        self._profile = profile = where if isinstance(where, Profile) else None
        self._orders = JobSettings("local", where if isinstance(where, int) else 0)
        if profile:
            keys = profile.keys
            self._orders = JobSettings(
                keys.scheduler,
                profile.slots,
                profile.cores_per_run,
                profile.walltime,
                profile.worker_interface,
                max(keys.idle, 60),
            )
        self._host = listening_host(profile)
        self._jobs = profile.keys.jobs if profile else 1
        self._stack = ExitStack()
        self._running: tuple[Client, Watch, Fleet] | None = None
        self._shared: tuple[Any, str] | None = None
        self._job_folder: JobFolder | None = None
        self._too_short: set[str] = set()
        for job_folder, jobs in recorded_fleets(layout):
            if (
                job_folder.address == HANDOVER
                and job_folder.orders == self._orders
                and self._has_same_script(job_folder)
            ):
                self._job_folder = job_folder
            else:
                cancel_fleet(layout, job_folder, jobs, spare_busy=True)

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        return self._jobs * self._orders.slots

    def describe(self) -> list[dict[str, Any]]:
        return self._running[2].describe() if self._running and self._profile else []

    def warm(self) -> None:
        """Start local workers ahead of their first task."""
        if self._profile is None:
            self._start()[2].backlog = 1

    def close(self, handing_over: bool = False, interrupted: bool = False) -> None:
        """End this driver's jobs; or leave them, with their places in the queue, to the next driver.

        Earlier drivers' jobs may finish the runs that they have under way, unless the user has said to stop.
        """
        with self._stack:
            if self._running:
                self._running[2].stop()
            if handing_over and self._job_folder:
                self._job_folder.announce(HANDOVER)
            for job_folder, jobs in () if handing_over else recorded_fleets(self._layout):
                if self._running and job_folder == self._job_folder:
                    cancel_fleet(self._layout, job_folder, self._queue)
                else:
                    cancel_fleet(self._layout, job_folder, jobs, spare_busy=not interrupted)

    def map(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        items: Sequence[Any],
        duration: Callable[[], float | None] | None = None,
    ) -> Iterator[list[tuple[int, Any]]]:
        client, watch, fleet = self._start()
        arrivals: queue.SimpleQueue[tuple[Future[Any], Any]] = queue.SimpleQueue()
        flying: dict[Future[Any], list[int]] = {}
        options: dict[str, Any] = {"function": function, "shared": self._share(shared), "is_run": duration is not None}
        unsent, left, bundle = deque(range(len(items))), len(items), 1

        async def fetch(future: "Future[Any]") -> None:
            try:
                arrivals.put((future, await future))
            except BaseException as error:
                arrivals.put((future, error))

        def send() -> None:
            size = max(1, min(bundle, len(unsent) // (4 * self.slots)))
            groups = [[unsent.popleft() for _ in range(size)] for _ in range(min(self.slots + 4, len(unsent) // size))]
            keys = [f"{'run' if duration else 'stage'}-{uuid.uuid4().hex}" for _ in groups]
            # As bytes: Dask would search a list for tasks, and rebuild the tuples in it.
            parcels = [pickle.dumps([items[index] for index in group]) for group in groups]
            for group, future in zip(groups, client.map(guard.execute, parcels, key=keys, **options), strict=True):
                flying[future] = group
                watch.scheduler.loop.add_callback(fetch, future)

        try:
            while left:
                self._check()
                if fleet.error:
                    raise fleet.error
                if duration:
                    self._announce_duration(duration())
                fleet.backlog = left
                while unsent and len(flying) <= 2 * self.slots:
                    send()
                batch: list[tuple[int, Any]] = []
                for future, answer in _drain(arrivals):
                    group = flying.pop(future)
                    future.release()
                    if isinstance(answer, KilledWorker):
                        answer = [Lost(LOSSES_ALLOWED + 1)], float("inf")
                    elif isinstance(answer, guard.TooShort):
                        self._endure(*answer.args)
                        unsent.extendleft(reversed(group))
                        continue
                    elif isinstance(answer, BaseException):
                        raise answer
                    self._too_short.clear()
                    results, seconds = answer
                    batch += zip(group, results, strict=False)
                    unsent.extendleft(reversed(group[len(results) :]))
                    if duration:
                        bundle = min(2 * bundle, _BUNDLE_MOST, int(guard.BUNDLE_SECONDS * len(results) / seconds) or 1)
                fleet.backlog = left = left - len(batch)
                yield batch
        finally:
            fleet.backlog = 0
            for future in flying:
                future.release()

    def _start(self) -> tuple[Client, Watch, Fleet]:
        if self._running is None:
            logs = log_folder(self._layout, self._profile)
            if self._job_folder is None:
                self._job_folder = JobFolder.named_anew(fleet_folder(self._layout, self._profile))
                record_fleet(self._layout, self._job_folder, self._orders.scheduler)
                self._job_folder.create(self._orders, self._script(self._job_folder))
            client, watch = self._stack.enter_context(serving(self._host, self._job_folder.security()))
            self._job_folder.announce(watch.scheduler.address)
            self._queue = queue_for(self._orders.scheduler, self._job_folder.folder)
            idle = self._profile.keys.idle if self._profile else None
            self._running = (
                client,
                watch,
                Fleet(self._job_folder, self._queue, watch, logs, self._jobs, self._orders.slots, idle),
            )
        return self._running

    def _script(self, job_folder: JobFolder) -> str:
        logs = log_folder(self._layout, self._profile)
        if self._profile is None:
            return local_script(job_folder.name, job_folder.folder, logs)
        return worker_script(self._profile, job_folder.name, job_folder.folder, logs, self._layout.root.parent)

    def _has_same_script(self, job_folder: JobFolder) -> bool:
        with suppress(OSError):
            return (job_folder.folder / "job.sh").read_text(errors="surrogateescape") == self._script(job_folder)
        return False

    def _share(self, shared: Any) -> str:
        """Leave it with the scheduler, from which each worker fetches it once."""
        if self._shared is None or self._shared[0] is not shared:
            self._shared = shared, uuid.uuid4().hex
            self._start()[1].scheduler.set_metadata(["calibrant"], {self._shared[1]: pickle.dumps(shared)})
        return self._shared[1]

    def _endure(self, job: str, duration: float, whole: float) -> None:
        """One job may just have been slow to start, and so may some that started with it."""
        self._too_short.add(job)
        if len(self._too_short) >= min(self._jobs, 8) + 2:
            raise CampaignError(
                f"a run takes about {spoken(duration)}, but a job has only {spoken(whole)} left once it has "
                "started up. Raise `walltime` in the cluster profile, and resume."
            )

    def _announce_duration(self, expected: float | None) -> None:
        """A run that lost its worker has shown how long a run can last, even though it never ended."""
        watch, walltime = self._start()[1], self._orders.walltime
        if walltime is None:
            return
        if watch.longest_cut_short > 0.9 * walltime:
            raise CampaignError(
                f"a run was still going after {spoken(watch.longest_cut_short)}, when its job ended. Raise "
                "`walltime` in the cluster profile, or set `timeout` under [simulator] if it may hang."
            )
        seconds = max(expected or 0, min(watch.longest_cut_short, 0.7 * walltime))
        watch.scheduler.set_metadata(["calibrant", "duration"], seconds or None)


def _drain(arrivals: "queue.SimpleQueue[Any]") -> Iterator[Any]:
    with suppress(queue.Empty):
        yield arrivals.get(timeout=_TICK)
        while True:
            yield arrivals.get_nowait()
