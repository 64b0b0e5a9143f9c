"""A job's program: one single-threaded Dask worker for each slot, for as long as there is a driver to serve.

A slot is the share of the job that one simulator run needs. The job's first process forks a worker for each slot. It
forks another if a signal kills one, or if a new driver takes the job over.

Job scripts start this module with the path of their job folder as its argument.
"""

import asyncio
import gc
import logging
import os
import socket
import sys
import tempfile
import threading
import time
import traceback
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import dask.config
from distributed import Worker
from distributed.comm.addressing import get_address_host_port
from distributed.utils import get_ip_interface

import calibrant.simulators.task  # noqa: F401 - imported once here rather than in every slot
from calibrant.simulators import blame
from calibrant_cluster.guard import job_deadline, this_worker
from calibrant_cluster.job_folder import HANDOVER, NO_DRIVER, JobFolder, JobSettings
from calibrant_cluster.queues import queue_of_this_job
from calibrant_cluster.referee import JobReferee
from calibrant_cluster.slots import enter_slot, prepare_job

_CONNECT_SECONDS = 30
"""How long a worker tries to reach the driver. A queued job of a dead driver still starts, and wastes this long."""

# The job looks at its folder so often. A shared file system may hide a file for a while, so the job believes that its
# fleet is cancelled only after so many looks in vain.
_LOOK_SECONDS = 0.5
_LOOKS_IN_VAIN = 40

# The exit codes of a worker's process.
_EXIT_DRIVER_GONE = 0
_EXIT_FAILED = 1
_EXIT_RETIRED = 3  # The job has too little time left for another run, or is being preempted.

_DASK_CONFIG: dict[str, Any] = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.use-file-locking": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
}


class QuietWorker(Worker):
    """A Dask worker that serves no HTTP."""

    def start_http_server(self, *args: Any, **kwargs: Any) -> None:
        """Start no HTTP server, since it would show this campaign to everyone on the node."""


def main(job_folder: JobFolder) -> int:
    """Keep a worker in each slot until the job is of no more use, and return the job's exit code."""
    settings = _wait_for_settings(job_folder)
    if settings is None:
        print(f"{job_folder.folder} is not there. Its campaign has ended, or this node cannot see it; if so, set")
        print("`job_folder` in the cluster profile to a folder that all nodes share.")
        return 1
    host = _interface_address(settings.interface)

    if settings.slots > 1:
        # This brings in SciPy, which each slot would otherwise load for itself.
        import_module("calibrant.learn.emulator.survey")
    gc.freeze()  # So that the slots go on sharing the pages of what has been imported.

    this_worker.ready_at = time.time()
    if settings.walltime:
        this_worker.deadline = job_deadline(settings.walltime)

    if settings.scheduler != "local":
        blame.scheduler_check = JobReferee(queue_of_this_job(settings.scheduler, job_folder.folder))

    with ExitStack() as held:
        prepare_job(settings, held)
        supervisor = _Supervisor(job_folder, settings, host)
        supervisor.run()
    return 1 if supervisor.has_failed_worker else 0


def _wait_for_settings(job_folder: JobFolder) -> JobSettings | None:
    """Return the job's settings, or None if they stay unreadable."""
    for _ in range(_LOOKS_IN_VAIN):
        settings = job_folder.read_settings()
        if settings is not None:
            return settings
        time.sleep(_LOOK_SECONDS)
    return None


class _Supervisor:
    """Forks the workers of a job's slots, and watches them end.

    Workers listen at `host`. If that is None, they listen at this node's address on the way to the driver.
    """

    def __init__(self, job_folder: JobFolder, settings: JobSettings, host: str | None) -> None:
        self.has_failed_worker = False
        self._job_folder = job_folder
        self._settings = settings
        self._host = host

        self._slot_of_pid: dict[int, int] = {}
        """The workers whose end has not been seen."""
        self._driver_of_slot: dict[int, str | None] = dict.fromkeys(range(settings.slots))
        """The address of the driver that each slot served last, if any. A slot whose worker retires is removed."""

        # Only this process keeps the writing end open, so a read from the pipe returns when this process dies.
        self._lifeline_reader, self._lifeline_writer = os.pipe()

    def run(self) -> None:
        """Supervise until the fleet is cancelled, or no worker is left and no other driver is to be expected."""
        had_workers_at = time.monotonic()
        while _wait_for_settings(self._job_folder) is not None:
            address = self._job_folder.read_address()
            if address is not None and address not in (HANDOVER, NO_DRIVER):
                self._fork_workers(address)

            if self._slot_of_pid:
                had_workers_at = time.monotonic()
            else:
                all_retired = not self._driver_of_slot
                waited_too_long = time.monotonic() - had_workers_at > self._settings.patience
                expects_a_driver = address in (HANDOVER, None)
                if all_retired or not expects_a_driver or waited_too_long:
                    return

            time.sleep(_LOOK_SECONDS)
            self._reap_workers()

    def _fork_workers(self, address: str) -> None:
        """Fork a worker in each empty slot that has not yet served the driver at `address`."""
        empty_slots = self._driver_of_slot.keys() - self._slot_of_pid.values()
        for slot in empty_slots:
            if self._driver_of_slot[slot] == address:
                continue
            self._driver_of_slot[slot] = address

            pid = os.fork()
            if pid == 0:
                os.close(self._lifeline_writer)
                self._become_worker(slot, address)
            self._slot_of_pid[pid] = slot

    def _reap_workers(self) -> None:
        """Empty the slots of the workers that have ended, without waiting for any other."""
        while self._slot_of_pid:
            pid, wait_status = os.waitpid(-1, os.WNOHANG)
            if pid == 0:
                return
            slot = self._slot_of_pid.pop(pid, None)
            if slot is None:
                continue

            exit_code = os.waitstatus_to_exitcode(wait_status)
            if exit_code == _EXIT_FAILED:
                self.has_failed_worker = True
            elif exit_code == _EXIT_RETIRED:
                del self._driver_of_slot[slot]
            elif exit_code < 0:
                print(f"The worker of slot {slot} died of signal {-exit_code}; starting another.", flush=True)
                self._driver_of_slot[slot] = None

    def _become_worker(self, slot: int, address: str) -> NoReturn:
        """In a forked child, serve the driver at `address` and then exit. Exit at once if the supervisor dies."""

        def exit_with_supervisor() -> None:
            os.read(self._lifeline_reader, 1)
            os._exit(_EXIT_FAILED)

        try:
            threading.Thread(target=exit_with_supervisor, daemon=True).start()
            enter_slot(self._settings, slot)
            host = self._host or _address_towards(address)
            asyncio.run(_run_dask_worker(self._job_folder, slot, address, host))
        except BaseException:
            traceback.print_exc(limit=-2, chain=False)
            print(f"This worker could not serve the driver at {address}. Check `host` and `interface`.", flush=True)
        finally:
            os._exit(_EXIT_FAILED)


async def _run_dask_worker(job_folder: JobFolder, slot: int, address: str, host: str) -> NoReturn:
    """Run a Dask worker at `host` for the driver at `address`, and exit the process once the worker closes."""
    name = f"{os.environ['CALIBRANT_JOB']}-{slot}-{os.getpid()}"  # The driver reads the job's id from this.
    connecting_since = time.time()
    with tempfile.TemporaryDirectory(prefix="calibrant-") as scratch:
        # Nothing is ever spilled here, so the folder can go at once rather than be left by a killed job.
        worker = await QuietWorker(
            address,
            name=name,
            host=host,
            nthreads=1,
            memory_limit=0,
            security=job_folder.security(),
            protocol="tls",
            dashboard=False,
            local_directory=scratch,
            death_timeout=_CONNECT_SECONDS,
            metrics={"task_seconds": this_worker.task_seconds},
        )
    this_worker.ready_at += time.time() - connecting_since  # Connecting is part of any job's start-up.

    while worker.status.name not in ("closing", "closed", "failed"):
        await asyncio.sleep(0.1)

    # A retired worker's driver is still there, so Dask gets a moment to close their connection.
    await asyncio.sleep(0.2 if this_worker.retired else 0)
    this_worker.run_lock.acquire()  # A run under way is finished and saved, for the next driver to find.
    os._exit(_EXIT_RETIRED if this_worker.retired else _EXIT_DRIVER_GONE)


def _interface_address(interface: str | None) -> str | None:
    """Return this node's address on a network interface, or None if none is named. Exit if the node lacks it."""
    if not interface:
        return None
    try:
        return str(get_ip_interface(interface))
    except ValueError as error:
        raise SystemExit(f"{error}. Correct `interface` in the cluster profile.") from None


def _address_towards(driver_address: str) -> str:
    """Return this node's address on the way to the driver. Left to itself, Dask would listen on every interface."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect(get_address_host_port(driver_address))  # For UDP this sends nothing, and only picks a route.
        return str(probe.getsockname()[0])


if __name__ == "__main__":
    logging.getLogger("distributed").setLevel(logging.WARNING)
    dask.config.set(_DASK_CONFIG)
    sys.exit(main(JobFolder(Path(sys.argv[1]))))
