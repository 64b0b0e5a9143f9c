"""Giving each slot of a job its own cores and GPUs.

A slot is the share of a job that one simulator run needs. What is set here in a slot's worker is inherited by its
runs, and by the ranks that `mpirun` starts on this node. `srun` inherits none of it: Slurm gives each step its own.
"""

import errno
import itertools
import os
import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

from calibrant_cluster.job_folder import JobSettings

_NO_BINDING = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
"""Open MPI 4 and 5 would bind each run's first rank to the same core, whatever its slot's cores are."""

_CUDA = "CUDA_VISIBLE_DEVICES"
_ROCM = "ROCR_VISIBLE_DEVICES"
_OTHER_DEVICE_LISTS = ("GPU_DEVICE_ORDINAL", "ZE_AFFINITY_MASK")


def prepare_job(settings: JobSettings, held: ExitStack) -> None:
    """Set up what all the job's slots share, in its first process. `held` keeps what must last as long as the job."""
    for name, value in _NO_BINDING.items():
        os.environ.setdefault(name, value)
    if "PBS_NODEFILE" in os.environ and settings.scheduler == "pbs" and settings.slots > 1:
        _list_hosts_of_one_run(settings, held)
    if settings.gpus_per_run:
        _require_gpus(settings.gpus_per_run * settings.slots, held)


def enter_slot(settings: JobSettings, slot: int) -> None:
    """Keep this process, and all that it starts, to the slot's own cores and GPUs."""
    if settings.scheduler != "local":
        _pin_to_cores(settings, slot)
    if settings.gpus_per_run:
        _narrow_gpus(settings.gpus_per_run, slot)


def _list_hosts_of_one_run(settings: JobSettings, held: ExitStack) -> None:
    """Replace PBS's file, which has a line for each rank of the whole job, by one with a line for each of one run."""
    lines = Path(os.environ["PBS_NODEFILE"]).read_text().split()
    if len(lines) == settings.slots * int(os.environ["CALIBRANT_RANKS"]):
        hosts = lines[:: settings.slots]
    else:  # It has a line for each node, or for each core.
        hosts = [host for host in dict.fromkeys(lines) for _ in range(settings.ranks_per_node)]

    file = held.enter_context(tempfile.NamedTemporaryFile("w", prefix="calibrant-hosts-"))  # noqa: SIM115
    file.writelines(f"{host}\n" for host in hosts)
    file.flush()
    os.environ["PBS_NODEFILE"] = file.name


def _require_gpus(needed: int, held: ExitStack) -> None:
    """Exit unless the scheduler has named enough GPUs. If it names none, as PBS does without hooks, choose them."""
    listed = _devices(_CUDA) or _devices(_ROCM) or _devices("ZE_AFFINITY_MASK")
    if not listed:
        os.environ[_CUDA] = ",".join(_claim_gpus(needed, held))
    elif len(listed) < needed:
        raise SystemExit(
            f"This job's slots need {needed} GPUs, but it was given {len(listed)}. "
            "Correct `gpus` or the directive that asks for GPUs in the cluster profile."
        )


def _claim_gpus(needed: int, held: ExitStack) -> list[str]:
    """Return the lowest numbers of GPUs that no other job of Calibrant on this node has claimed.

    A claim is a name in Linux's table of sockets, on which nothing listens. It vanishes however the job ends.
    """
    claimed: list[str] = []
    for number in itertools.count():
        claim = held.enter_context(socket.socket(socket.AF_UNIX))
        try:
            claim.bind(f"\0calibrant-gpu-{number}")
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            continue
        claimed.append(str(number))
        if len(claimed) == needed:
            break
    return claimed


def _narrow_gpus(gpus_per_run: int, slot: int) -> None:
    """Cut each list of the job's GPUs down to the slot's."""
    # On AMD's GPUs the other lists count within ROCm's, so that only one of the two may be cut.
    names = [_CUDA, *_OTHER_DEVICE_LISTS] if _devices(_CUDA) else [_ROCM, "ZE_AFFINITY_MASK"]
    first = slot * gpus_per_run
    for name in names:
        own = _devices(name)[first : first + gpus_per_run]
        if own:
            os.environ[name] = ",".join(own)


def _devices(variable: str) -> list[str]:
    return [device for device in os.environ.get(variable, "").split(",") if device not in ("", "NoDevFiles")]


def _pin_to_cores(settings: JobSettings, slot: int) -> None:
    """Share the cores that the job may use evenly among its slots, unless they are too few for that."""
    if not hasattr(os, "sched_getaffinity"):
        return
    cores = sorted(os.sched_getaffinity(0), key=_place_on_chip)
    share = len(cores) // settings.slots
    if share >= settings.cores_per_run:
        os.sched_setaffinity(0, cores[slot * share : (slot + 1) * share])


def _place_on_chip(cpu: int) -> tuple[int, int, int]:
    """Return a key that sorts the hardware threads of a core together, and the cores of a socket."""
    topology = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology")
    try:
        return int((topology / "physical_package_id").read_text()), int((topology / "core_id").read_text()), cpu
    except (OSError, ValueError):
        return 0, cpu, cpu
