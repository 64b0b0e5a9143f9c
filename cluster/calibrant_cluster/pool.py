"""The pipeline's executor on Dask: local workers, or a cluster's jobs."""

import os
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from distributed import Client, KilledWorker

from calibrant import spelling
from calibrant.durations import format_duration
from calibrant.errors import CampaignError
from calibrant.executor import Lost
from calibrant.store.layout import Layout
from calibrant_cluster.dispatch import Dispatcher
from calibrant_cluster.fleet import Fleet
from calibrant_cluster.guard import JobTooShort
from calibrant_cluster.job_folder import HANDOVER, JobFolder, JobSettings, cancel_fleet, record_fleet, recorded_fleets
from calibrant_cluster.profile import Profile
from calibrant_cluster.queues import Queue, queue_for
from calibrant_cluster.scheduler import LOSSES_ALLOWED, WorkerMonitor, listening_host, running_scheduler
from calibrant_cluster.scripts import local_script, worker_script

_MIN_HANDOVER_WAIT_SECONDS = 60
"""Jobs wait at least this long for the next driver, however short `idle` is: that driver has to start up first."""

_HOPELESS_RUN_FRACTION = 0.9
"""A run that was still going after this fraction of the walltime is taken not to fit into any job."""

_LOST_RUN_FRACTION = 0.7
"""A lost run raises the expected duration to at most this fraction of the walltime, so a new job can still try it."""

_JOBS_STARTING_TOGETHER = 8
"""Up to this many jobs may share one slow start. A higher number spends more jobs on a walltime that is too short."""


def local_cores_per_run() -> int:
    """Return how many cores a run takes without a cluster, which the user sets with CALIBRANT_CORES."""
    return int(os.environ.get("CALIBRANT_CORES", 1))


def local_workers() -> int:
    """Return how many runs fit at once on the cores that this process may use, and at least one."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):  # Not on macOS.
        cores = len(os.sched_getaffinity(0))
    return max(1, cores // local_cores_per_run())


def job_folders_parent(layout: Layout, profile: Profile | None) -> Path:
    """Return the folder under which job folders are made: the profile's `job_folder`, or else one in the store."""
    if profile is None or profile.keys.job_folder is None:
        return layout.jobs
    return profile.source.path.parent / Path(profile.keys.job_folder).expanduser()


def log_folder(layout: Layout, profile: Profile | None) -> Path:
    """Return the folder of the workers' logs: the profile's `job_folder`, or else one in the store."""
    if profile and profile.keys.job_folder:
        return job_folders_parent(layout, profile)
    return layout.logs


class _Cluster(NamedTuple):
    """The parts of a pool that exist once it has started."""

    client: Client
    monitor: WorkerMonitor
    fleet: Fleet
    queue: Queue


class Pool:
    """Runs tasks on Dask workers. It starts no scheduler and no job until it has work.

    `where` is a cluster's profile, or a number of local workers. `check` is called again and again while waiting
    for results, and raises to stop.

    Making a pool deals with the jobs that earlier drivers have left: it takes over those that were handed over and
    still suit it, and cancels the rest, except for those in the middle of a run.
    """

    def __init__(self, layout: Layout, where: Profile | int, check: Callable[[], None] = lambda: None) -> None:
        self.expected_tasks = 0
        """Jobs are kept for at least this many tasks during a `map`, whose caller adds items as slots fall free."""

        self._layout = layout
        self._check = check
        self._profile = where if isinstance(where, Profile) else None
        self._settings = _job_settings(where)
        self._host = listening_host(self._profile)
        self._max_jobs = self._profile.keys.jobs if self._profile else 1

        self._exit_stack = ExitStack()
        self._cluster: _Cluster | None = None
        self._job_folder: JobFolder | None = None
        self._shared_value: Any = None
        self._shared_key: str | None = None
        self._short_jobs: set[str] = set()
        """The ids of the jobs that have proved too short for a run since the last result came."""

        for job_folder, queue in recorded_fleets(layout):
            if self._can_take_over(job_folder):
                self._job_folder = job_folder
            else:
                cancel_fleet(layout, job_folder, queue, spare_busy=True)

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        return self._max_jobs * self._settings.slots

    @property
    def working_slots(self) -> int:
        """How many tasks can run at this moment, in the jobs that have started."""
        return self._cluster.monitor.worker_counts().total() if self._cluster else 0

    def slot_seconds(self) -> dict[str, float]:
        """Return the seconds, summed over the slots, that were "held" and that went into "runs" and into "stages"."""
        return self._cluster.monitor.slot_seconds() if self._cluster else {}

    def describe_jobs(self) -> list[dict[str, Any]]:
        """Return the id, state, number of workers and reason for waiting of each batch job. A local pool has none."""
        if self._cluster and self._profile:
            return self._cluster.fleet.describe()
        return []

    def start_local_workers(self) -> None:
        """Start local workers ahead of their first task. On a cluster this does nothing."""
        if self._profile is None:
            self._start().fleet.backlog = 1

    def make_room(self, at_any_cost: bool) -> None:
        """Submit no more jobs, and give one up for the next driver's. Only `at_any_cost` may it have runs."""
        if self._cluster:
            self._cluster.fleet.make_room(at_any_cost)

    def close(self, handing_over: bool = False, interrupted: bool = False) -> None:
        """Stop the Dask scheduler, and cancel this driver's jobs.

        When `handing_over`, the jobs are left to the next driver instead, with their places in the queue. Earlier
        drivers' jobs may finish the runs that they have under way, unless the user has `interrupted` the campaign.
        """
        with self._exit_stack:
            if handing_over:
                if self._job_folder:  # First, since a preempted driver may be killed at any moment.
                    self._job_folder.write_address(HANDOVER)
                if self._cluster:
                    self._cluster.fleet.stop()
                return

            if self._cluster:
                self._cluster.fleet.disband()

            for job_folder, queue in recorded_fleets(self._layout):
                if self._cluster and job_folder == self._job_folder:
                    cancel_fleet(self._layout, job_folder, self._cluster.queue)
                else:
                    cancel_fleet(self._layout, job_folder, queue, spare_busy=not interrupted)

    def map(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        items: Sequence[Any],
        duration: Callable[[], float | None] | None = None,
    ) -> Iterator[list[tuple[int, Any]]]:
        """Call `function(shared, item)` on the workers for each item, and yield batches of (item's index, result).

        Batches come in any order, and empty ones come while waiting. The result is a `Lost` if the task lost its
        worker too often. `duration` marks the tasks as simulator runs, and gives the seconds that one is now
        expected to take. Items that the caller appends between batches are done too.
        """
        client, monitor, fleet, _ = self._start()
        shared_key = self._share(shared)
        is_run = duration is not None
        dispatcher = Dispatcher(client, monitor.scheduler, function, shared_key, items, is_run, self.slots)

        answered = 0
        try:
            while answered < len(items):
                self._check()
                if fleet.error:
                    raise fleet.error
                if duration:
                    self._publish_duration(duration())

                fleet.backlog = max(len(items) - answered, self.expected_tasks)
                dispatcher.send()
                batch = self._collect(dispatcher)

                answered += len(batch)
                fleet.backlog = max(len(items) - answered, self.expected_tasks)
                yield batch
        finally:
            fleet.backlog = 0
            dispatcher.release()

    def _collect(self, dispatcher: Dispatcher) -> list[tuple[int, Any]]:
        """Return the (index, result) pairs that have arrived, and have items that got no result sent again.

        An exception that a task raised is raised here.
        """
        batch: list[tuple[int, Any]] = []
        for bundle, answer in dispatcher.receive():
            if isinstance(answer, JobTooShort):
                self._note_short_job(*answer.args)
                dispatcher.send_again(bundle)
                continue

            if isinstance(answer, KilledWorker):
                # Only the bundle's first item is given up on. The endless time brings bundles back to one item.
                results = [Lost(LOSSES_ALLOWED + 1)]
                seconds = float("inf")
            elif isinstance(answer, BaseException):
                raise answer
            else:
                results, seconds = answer

            self._short_jobs.clear()
            batch.extend(zip(bundle, results, strict=False))
            dispatcher.send_again(bundle[len(results) :])
            dispatcher.adapt_bundle_size(len(results), seconds)
        return batch

    def _start(self) -> _Cluster:
        """Return the running cluster. The first call starts the Dask scheduler, and the fleet that submits jobs."""
        if self._cluster is not None:
            return self._cluster

        if self._job_folder is None:
            self._job_folder = JobFolder.with_random_name(job_folders_parent(self._layout, self._profile))
            record_fleet(self._layout, self._job_folder, self._settings.scheduler)
            self._job_folder.create(self._settings, self._script(self._job_folder))

        security = self._job_folder.security()
        client, monitor = self._exit_stack.enter_context(running_scheduler(self._host, security))
        self._job_folder.write_address(monitor.scheduler.address)

        queue = queue_for(self._settings.scheduler, self._job_folder.folder)
        fleet = Fleet(
            self._job_folder,
            queue,
            monitor,
            log_folder(self._layout, self._profile),
            max_jobs=self._max_jobs,
            settings=self._settings,
            idle_limit=self._profile.keys.idle if self._profile else None,
        )
        self._cluster = _Cluster(client, monitor, fleet, queue)
        return self._cluster

    def _script(self, job_folder: JobFolder) -> str:
        """Return the text of the script that this pool's jobs would run from that job folder."""
        logs = log_folder(self._layout, self._profile)
        if self._profile is None:
            return local_script(job_folder.name, job_folder.folder, logs)
        return worker_script(self._profile, job_folder.name, job_folder.folder, logs, self._layout.root.parent)

    def _can_take_over(self, job_folder: JobFolder) -> bool:
        """Return whether an earlier driver has handed these jobs over, with this pool's own settings and script."""
        if job_folder.read_address() != HANDOVER or job_folder.read_settings() != self._settings:
            return False
        try:
            return job_folder.script_path.read_text(errors="surrogateescape") == self._script(job_folder)
        except OSError:
            return False

    def _share(self, value: Any) -> str:
        """Leave a value with the Dask scheduler in place of the last one, and return its key.

        Each worker fetches it from there once. The same object as last time keeps its key, and is not sent again.
        """
        if self._shared_key is None or self._shared_value is not value:
            self._shared_value = value
            self._shared_key = uuid.uuid4().hex
            scheduler = self._start().monitor.scheduler
            scheduler.set_metadata(["calibrant"], {self._shared_key: pickle.dumps(value)})
        return self._shared_key

    def _note_short_job(self, job_id: str, run_seconds: float, usable_seconds: float) -> None:
        """Count a job that had too little time for a run after starting up. Raise once too many in a row have.

        One job may just have been slow to start, and so may some that started with it. The error therefore comes
        only at two more jobs than can have started together.
        """
        self._short_jobs.add(job_id)
        excused = min(self._max_jobs, _JOBS_STARTING_TOGETHER)
        if len(self._short_jobs) >= excused + 2:
            raise CampaignError(
                f"a run takes about {format_duration(run_seconds)}, but a job has only "
                f"{format_duration(usable_seconds)} left once it has started up. "
                "Raise `walltime` in the cluster profile, and resume."
            )

    def _publish_duration(self, expected_seconds: float | None) -> None:
        """Tell the workers how many seconds to allow for a run. Raise if a run has outlasted nearly a whole job.

        A run that lost its worker has shown how long a run can last, even though it never ended.
        """
        walltime = self._settings.walltime
        if walltime is None:
            return

        monitor = self._start().monitor
        if monitor.longest_lost_run > _HOPELESS_RUN_FRACTION * walltime:
            raise CampaignError(
                f"a run was still going after {format_duration(monitor.longest_lost_run)}, when its job ended. Raise "
                f"`walltime` in the cluster profile, or set `timeout` {spelling.under('simulator')} if it may hang."
            )

        lost_run_seconds = min(monitor.longest_lost_run, _LOST_RUN_FRACTION * walltime)
        seconds = max(expected_seconds or 0, lost_run_seconds)
        monitor.scheduler.set_metadata(["calibrant", "duration"], seconds or None)


def _job_settings(where: Profile | int) -> JobSettings:
    """Return the settings of a cluster's jobs, or those of one local job with that many workers."""
    if not isinstance(where, Profile):
        return JobSettings("local", slots=where)
    return JobSettings(
        scheduler=where.keys.scheduler,
        slots=where.slots,
        cores_per_run=where.cores_per_run_and_node,
        walltime=where.walltime,
        interface=where.worker_interface,
        patience=max(where.keys.idle, _MIN_HANDOVER_WAIT_SECONDS),
        gpus_per_run=where.gpus_per_run_and_node,
        ranks_per_node=where.ranks_per_node,
    )
