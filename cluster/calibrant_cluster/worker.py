"""A job's program: one single-threaded Dask worker for each slot, for as long as there is a driver to serve."""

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
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import dask.config
from distributed import Worker
from distributed.comm.addressing import get_address_host_port
from distributed.utils import get_ip_interface

import calibrant.simulators.task  # noqa: F401 - imported once here rather than in every slot
from calibrant_cluster import guard
from calibrant_cluster.job_folder import HANDOVER, JobFolder, JobSettings

_CONNECT_SECONDS = 30
_DRIVER_GONE, _BROKEN, _RETIRED = 0, 1, 3


class QuietWorker(Worker):
    def start_http_server(self, *args: Any, **kwargs: Any) -> None:
        """None at all: it would show this campaign to everyone on the node."""


def main(job_folder: JobFolder) -> int:
    if (orders := job_folder.orders) is None:
        print(f"{job_folder.folder} is not there. Its campaign has ended, or this node cannot see it; if so, set")
        print("`job_folder` in the cluster profile to a folder that all nodes share.")
        return 1
    host = _host(orders)
    if orders.slots > 1:
        import_module(
            "calibrant.methods.emulator.rounds"
        )  # With SciPy, which each slot would otherwise load for itself.
    gc.freeze()  # So that the slots go on sharing the pages of what has been imported.
    guard.shift.began, guard.shift.deadline = time.time(), orders.walltime and guard.job_deadline(orders.walltime)
    lifeline, held = os.pipe()
    slots: dict[int, int] = {}
    served: dict[int, str | None] = dict.fromkeys(range(orders.slots))
    broken, busy = False, time.monotonic()
    while job_folder.orders is not None:
        address = job_folder.address
        for slot in served.keys() - slots.values():
            if address not in (None, HANDOVER, served[slot]):
                served[slot] = address
                if not (pid := os.fork()):
                    os.close(held)
                    _serve(job_folder, orders, slot, str(address), host, lifeline)
                slots[pid] = slot
        if slots:
            busy = time.monotonic()
        elif not served or address != HANDOVER or time.monotonic() - busy > orders.patience:
            break
        time.sleep(0.5)
        while slots and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if (done := slots.pop(ended[0], None)) is None:
                continue
            code = os.waitstatus_to_exitcode(ended[1])
            broken |= code == _BROKEN
            if code == _RETIRED:
                del served[done]
            elif code < 0:
                print(f"The worker of slot {done} died of signal {-code}; starting another.", flush=True)
                served[done] = None
    return int(broken)


def _host(orders: JobSettings) -> str | None:
    try:
        return str(get_ip_interface(orders.interface)) if orders.interface else None
    except ValueError as error:
        raise SystemExit(f"{error}. Correct `interface` in the cluster profile.") from None


def _facing(address: str) -> str:
    """This node's address on the way to the driver. Left to itself, Dask would listen on every interface."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect(get_address_host_port(address))
        return str(probe.getsockname()[0])


def _serve(
    job_folder: JobFolder, orders: JobSettings, slot: int, address: str, host: str | None, lifeline: int
) -> NoReturn:
    def die_with_parent() -> None:
        os.read(lifeline, 1)
        os._exit(_BROKEN)

    try:
        threading.Thread(target=die_with_parent, daemon=True).start()
        _take_own_cores(orders, slot)
        asyncio.run(_work(job_folder, slot, address, host or _facing(address)))
    except BaseException:
        traceback.print_exc(limit=-2, chain=False)
        print(f"This worker could not serve the driver at {address}. Check `host` and `interface`.", flush=True)
    finally:
        os._exit(_BROKEN)


async def _work(job_folder: JobFolder, slot: int, address: str, host: str) -> NoReturn:
    name, forked = f"{os.environ['CALIBRANT_JOB']}-{slot}-{os.getpid()}", time.time()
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
        )
    guard.shift.began += time.time() - forked
    while worker.status.name not in ("closing", "closed", "failed"):
        await asyncio.sleep(0.1)
    await asyncio.sleep(0.2 * guard.shift.retired)
    guard.shift.running.acquire()  # A run under way is finished and saved, for the next driver to find.
    os._exit(_RETIRED if guard.shift.retired else _DRIVER_GONE)


def _take_own_cores(orders: JobSettings, slot: int) -> None:
    """Where the job is confined to exactly its cores, keep each run's ranks and threads on its own share."""
    if orders.cores_per_run > 1 and hasattr(os, "sched_getaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) // orders.cores_per_run == orders.slots:
            os.sched_setaffinity(0, cores[slot * orders.cores_per_run : (slot + 1) * orders.cores_per_run])


if __name__ == "__main__":
    logging.getLogger("distributed").setLevel(logging.WARNING)
    dask.config.set(
        {
            "distributed.worker.profile.enabled": False,
            "distributed.worker.use-file-locking": False,
            "distributed.admin.system-monitor.interval": "10s",
            "distributed.admin.tick.interval": "1s",
            "distributed.admin.tick.limit": "1h",
        }
    )
    sys.exit(main(JobFolder(Path(sys.argv[1]))))
