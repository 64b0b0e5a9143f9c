"""The directives at the top of a job script: dask-jobqueue's, with the site's settings, and those for large runs.

The *site* is the computing centre, and its *settings* are its dask-jobqueue configuration. Throughout, `name` is the
job's name, and its output goes to `<logs>/<name>-<job id>.log`.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calibrant_cluster.profile import JobKeys, Profile
from calibrant_cluster.site_settings import import_jobqueue, list_or_site_setting

_DEFAULT_DRIVER_MEMORY = "4GB"

_SPECIAL_IN_SLURM_PATH = "%\\\"'#\n"
"""Characters that Slurm may not take literally in a directive's path."""

_SIZE_OPTIONS = {
    "slurm": re.compile(
        r"(?<!\S)(--(gres|gpu|nodes\b|ntasks|cpus-per|mem-per-gpu)[\w-]*[=\s]+\S+|-[GNnc]\s*\S+|--exclusive\S*)"
    ),
    "pbs": re.compile(r"(?<!\S)-l\s*\S*\b(select|nodes|ncpus|n?gpus|place)=\S+"),
}
"""Match the options that ask for GPUs, nodes or cores. The driver needs one core, and must not take the workers'."""

_MEBIBYTE = 2**20


@dataclass(frozen=True)
class Header:
    """The top of a job script."""

    text: str
    """The shebang and the directives."""
    mebibytes: int | None
    """The memory of each node, if Slurm is asked for so much."""


@dataclass(frozen=True)
class _Size:
    """What a job asks for. All but `nodes` and `walltime` are of each node."""

    walltime: float
    cores: int = 1
    nodes: int = 1
    ranks: int | None = None
    """The MPI ranks of all the runs that the job holds at once, or None if a run has but one."""
    cores_per_rank: int = 1
    gpus: int = 0


def worker_header(profile: Profile, name: str, logs: Path) -> Header:
    """Return the top of the script of a job that runs workers."""
    size = _Size(
        walltime=profile.walltime,
        cores=profile.cores,
        nodes=profile.keys.nodes_per_run,
        ranks=profile.slots * profile.ranks_per_node if profile.ranks_per_run > 1 else None,
        cores_per_rank=profile.cores_per_rank,
        gpus=0 if profile.gpus_in_directives else profile.gpus,
    )
    return _header(profile, profile.keys, size, name, logs)


def driver_header(profile: Profile, name: str, logs: Path) -> Header:
    """Return the top of the script of a job that runs the driver on one core.

    Unless `[driver]` gives its own, it takes the workers' queue, and those of their directives that ask for no size.
    """
    size_options = _SIZE_OPTIONS[profile.keys.scheduler]
    shortened = [size_options.sub("", directive).strip() for directive in profile.directives]
    defaults = {
        "queue": profile.keys.queue,
        "directives": [directive for directive in shortened if directive],
        "memory": _DEFAULT_DRIVER_MEMORY,
    }
    missing = {key: value for key, value in defaults.items() if getattr(profile.keys.driver, key) is None}
    keys = profile.keys.driver.model_copy(update=missing)
    return _header(profile, keys, _Size(profile.driver_walltime), name, logs)


def _header(profile: Profile, keys: JobKeys, size: _Size, name: str, logs: Path) -> Header:
    """Return the header for the workers' `keys`, which are the profile's own, or for the driver's.

    The scheduler is told never to requeue the job: a fresh one is submitted instead, since Slurm holds a requeued
    job back for two minutes.
    """
    scheduler = profile.keys.scheduler
    added = list_or_site_setting(keys.directives, scheduler, "job-extra-directives")
    skipped = list_or_site_setting(profile.keys.skip_directives, scheduler, "job-directives-skip")
    options: dict[str, Any] = {
        "job_name": name,
        "queue": keys.queue,
        "account": profile.keys.account,
        "cores": size.cores,
        "processes": 1,
        "memory": keys.memory,
        "walltime": _format_walltime(size.walltime),
    }
    if scheduler == "pbs":
        return _pbs_header(options | {"resource_spec": keys.resource_spec}, size, added, skipped)

    is_driver = keys is not profile.keys
    if is_driver:
        # Otherwise it would get the site's `job-cpu` and `job-mem`, which are meant for workers.
        options["job_cpu"] = 1
        options["job_mem"] = _slurm_memory(keys.memory) if keys.memory else None
    return _slurm_header(options, size, [_slurm_output_directive(name, logs), *added], skipped)


def _pbs_header(options: dict[str, Any], size: _Size, added: list[str], skipped: list[str]) -> Header:
    """Return a PBS header, in whose `select` each chunk is one node."""
    generated = ["-r n"]
    if size.nodes > 1 and not any("place=" in directive for directive in added):
        generated.append("-l place=scatter")
    job = import_jobqueue().pbs.PBSJob(
        job_extra_directives=[*generated, *added], job_directives_skip=[*skipped, "#PBS -e ", "#PBS -o "], **options
    )

    text = job.job_header
    if size.gpus:
        text = re.sub(r"select=\S+", rf"\g<0>:ngpus={size.gpus}", text, count=1)
    if size.ranks and "mpiprocs" not in text:
        text = text.replace(f":ncpus={size.cores}", f":ncpus={size.cores}:mpiprocs={size.ranks}")
    text = text.replace("select=1:", f"select={size.nodes}:")
    return Header(f"{job.shebang}\n{text}", mebibytes=None)


def _slurm_header(options: dict[str, Any], size: _Size, added: list[str], skipped: list[str]) -> Header:
    """Return a Slurm header, with a task for each rank."""
    generated = ["--no-requeue", "--open-mode=append"]
    skipped = [*skipped, "#SBATCH -e ", "#SBATCH -o "]
    if size.ranks:
        # dask-jobqueue asks for one task with all the cores, but srun needs a task for each rank.
        skipped += ["#SBATCH -n 1", "--cpus-per-task"]
        generated += [f"-N {size.nodes}", f"-n {size.nodes * size.ranks}", f"--cpus-per-task={size.cores_per_rank}"]
    if size.nodes > 1:
        generated.append(f"--ntasks-per-node={size.ranks}")
    if size.gpus:
        generated.append(f"--gres=gpu:{size.gpus}")

    job = import_jobqueue().slurm.SLURMJob(
        job_extra_directives=[*generated, *added], job_directives_skip=skipped, **options
    )
    mebibytes = job.worker_memory // _MEBIBYTE if "--mem=" in job.job_header else None
    return Header(f"{job.shebang}\n{job.job_header}", mebibytes)


def _format_walltime(walltime: float) -> str:
    """Return seconds as HH:MM:SS, rounded up."""
    minutes, seconds = divmod(math.ceil(walltime), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours:02d}:{minutes:02d}:{seconds:02d}"


def _slurm_output_directive(name: str, logs: Path) -> str:
    """Return the directive that sends Slurm's own notes (time limit, out of memory) to the job's log.

    Where the log's path cannot be spelt in a directive, those notes are discarded.
    """
    if any(character in _SPECIAL_IN_SLURM_PATH for character in str(logs)):
        return "-o /dev/null"
    return f'-o "{logs}/{name}-%j.log"'


def _slurm_memory(memory: str) -> str:
    """Return an amount of memory such as "4GB" in whole mebibytes, rounded up, as Slurm writes it."""
    from dask.utils import parse_bytes

    mebibytes = math.ceil(parse_bytes(memory) / _MEBIBYTE)
    return f"{mebibytes}M"
