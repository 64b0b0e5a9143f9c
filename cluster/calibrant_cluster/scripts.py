"""Job scripts for the workers and for a submitted driver.

dask-jobqueue writes the directives, with the site's settings. The shell lines below them are written here, with
every path and argument quoted, so that the shell takes no part of a name for a command.

Throughout, `name` is the job's name, and its output goes to `<logs>/<name>-<job id>.log`.

The *site* is the computing centre, and its *settings* are its dask-jobqueue configuration.
"""

import math
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from calibrant.simulators.process import THREAD_VARIABLES
from calibrant_cluster.profile import JobKeys, Profile, site_setting

_JOB_ID_IN_SHELL = {"local": "$$", "slurm": "$SLURM_JOB_ID", "pbs": '"${PBS_JOBID:-$SLURM_JOB_ID}"'}
"""How a script finds its job's id. A PBS script may also be run by Slurm, through its `qsub`."""

_DEFAULT_DRIVER_MEMORY = "4GB"

_SPECIAL_IN_SLURM_PATH = "%\\\"'#\n"
"""Characters that Slurm may not take literally in a directive's path."""

_MEBIBYTE = 2**20


def local_script(name: str, job_folder: Path, logs: Path) -> str:
    """Return the script that starts the workers of a job folder on this machine."""
    opening = _opening_lines("local", name, logs)
    start = _python_lines(sys.executable, _worker_arguments(job_folder), {})
    return "\n".join(["#!/bin/sh", *opening, *start, ""])


def worker_script(profile: Profile, name: str, job_folder: Path, logs: Path, campaign_folder: Path) -> str:
    """Return the script of a batch job that starts the workers of a job folder."""
    keys = profile.keys
    ranks = profile.slots * keys.ranks_per_run
    job = _jobqueue_job(profile, keys, name, logs, cores=profile.cores, walltime=profile.walltime, ranks=ranks)

    variables = {
        "CALIBRANT_CORES": profile.cores_per_run,
        "CALIBRANT_RANKS": keys.ranks_per_run,
        # Seconds to wait before believing a run's failure: a scheduler that ends the job may signal the run first.
        "CALIBRANT_GRACE": 1,
    }
    if keys.scheduler == "slurm":
        variables |= _srun_variables(profile, job)
    return _batch_script(profile, job, name, logs, campaign_folder, _worker_arguments(job_folder), variables)


def driver_script(profile: Profile, name: str, logs: Path, campaign_folder: Path, arguments: Sequence[str]) -> str:
    """Return the script of a batch job that runs the driver on one core, as Python with `arguments`.

    The driver takes the workers' queue and directives unless `[driver]` gives its own.
    """
    driver_keys = profile.keys.driver
    defaults = {"queue": profile.keys.queue, "directives": profile.keys.directives, "memory": _DEFAULT_DRIVER_MEMORY}
    missing = {key: value for key, value in defaults.items() if getattr(driver_keys, key) is None}
    keys = driver_keys.model_copy(update=missing)

    job = _jobqueue_job(profile, keys, name, logs, cores=1, walltime=profile.driver_walltime, ranks=1)
    return _batch_script(profile, job, name, logs, campaign_folder, arguments, {})


def _srun_variables(profile: Profile, job: Any) -> dict[str, int]:
    """Return the variables under which a simulator's bare `srun` takes one run's share of the job, not all of it."""
    variables = {
        "SLURM_EXACT": 1,
        "SLURM_NTASKS": profile.keys.ranks_per_run,
        "SLURM_NPROCS": profile.keys.ranks_per_run,
        "SRUN_CPUS_PER_TASK": profile.cores_per_rank,
        "SLURM_CPUS_PER_TASK": profile.cores_per_rank,
    }
    if "--mem=" in job.job_header:
        variables["SLURM_MEM_PER_NODE"] = job.worker_memory // profile.slots // _MEBIBYTE
    return variables


def _jobqueue_job(
    profile: Profile, keys: JobKeys, name: str, logs: Path, cores: int, walltime: float, ranks: int
) -> Any:
    """Return dask-jobqueue's description of a job, whose `job_header` holds the directives. It is never submitted.

    `keys` are the profile's own for the workers' job, and otherwise the driver's. `ranks` counts the MPI ranks of
    all the runs that the job holds at once.

    The scheduler is told never to requeue the job: a fresh one is submitted instead, since Slurm holds a requeued
    job back for two minutes.
    """
    from dask_jobqueue.pbs import PBSJob
    from dask_jobqueue.slurm import SLURMJob

    scheduler = profile.keys.scheduler
    options: dict[str, Any] = {
        "job_name": name,
        "queue": keys.queue,
        "account": profile.keys.account,
        "cores": cores,
        "processes": 1,
        "memory": keys.memory,
        "walltime": _format_walltime(walltime),
    }
    added = _list_or_site_setting(keys.directives, scheduler, "job-extra-directives")
    skipped = _list_or_site_setting(profile.keys.skip_directives, scheduler, "job-directives-skip")
    uses_mpi = profile.keys.ranks_per_run > 1 and ranks > 1

    if scheduler == "pbs":
        options["job_extra_directives"] = ["-r n", *added]
        options["job_directives_skip"] = [*skipped, "#PBS -e ", "#PBS -o "]
        job: Any = PBSJob(resource_spec=keys.resource_spec, **options)  # type: ignore[no-untyped-call]
        if uses_mpi and "mpiprocs" not in job.job_header:
            job.job_header = job.job_header.replace(f":ncpus={cores}", f":ncpus={cores}:mpiprocs={ranks}")
        return job

    generated = ["--no-requeue", "--open-mode=append", _slurm_output_directive(name, logs)]
    skipped = [*skipped, "#SBATCH -e ", "#SBATCH -o "]
    if uses_mpi:
        # dask-jobqueue asks for one task with all the cores, but srun needs a task for each rank.
        skipped += ["#SBATCH -n 1", "--cpus-per-task"]
        generated += ["-N 1", f"-n {ranks}", f"--cpus-per-task={profile.cores_per_rank}"]
    options["job_extra_directives"] = [*generated, *added]
    options["job_directives_skip"] = skipped

    is_driver = keys is not profile.keys
    if is_driver:
        # Otherwise it would get the site's `job-cpu` and `job-mem`, which are meant for workers.
        options["job_cpu"] = 1
        options["job_mem"] = _slurm_memory(keys.memory) if keys.memory else None
    return SLURMJob(**options)  # type: ignore[no-untyped-call]


def _list_or_site_setting(from_profile: list[str] | None, scheduler: str, site_key: str) -> list[str]:
    """Return the profile's list, even if it is empty; or the site's, if the profile leaves the key out."""
    if from_profile is not None:
        return from_profile
    return list(site_setting(scheduler, site_key) or [])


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


def _batch_script(
    profile: Profile,
    job: Any,
    name: str,
    logs: Path,
    campaign_folder: Path,
    arguments: Sequence[str],
    variables: Mapping[str, int],
) -> str:
    """Return a script with the directives of dask-jobqueue's `job`, which runs the prologue and then Python.

    Both run in the campaign's folder. Python gets `arguments`, and `variables` in its environment.
    """
    scheduler = profile.keys.scheduler
    python = profile.keys.python or site_setting(scheduler, "python") or sys.executable
    lines = [
        job.shebang,
        job.job_header,
        "",
        *_opening_lines(scheduler, name, logs),
        f"cd {shlex.quote(str(campaign_folder))}",
        *_prologue_lines(profile),
        *_python_lines(python, arguments, variables),
    ]
    return "\n".join(lines) + "\n"


def _opening_lines(scheduler: str, name: str, logs: Path) -> list[str]:
    """Return the lines that export the job's id and starting time, and send all further output to its log."""
    log_prefix = shlex.quote(f"{logs}/{name}-")
    return [
        f"CALIBRANT_JOB={_JOB_ID_IN_SHELL[scheduler]}",
        # "%%.*" drops the server's name, which PBS adds to the id.
        'export CALIBRANT_JOB="${CALIBRANT_JOB%%.*}" CALIBRANT_JOB_START="$(date +%s)"',
        f'exec >>{log_prefix}"$CALIBRANT_JOB".log 2>&1',
    ]


def _prologue_lines(profile: Profile) -> list[str]:
    """Return the profile's or the site's prologue, under a trap that ends the job if one of its lines fails.

    Running on without a module would give results from some other program.
    """
    prologue = _list_or_site_setting(profile.keys.prologue, profile.keys.scheduler, "job-script-prologue")
    if not prologue:
        return []
    on_failure = 'echo "The prologue failed at: $BASH_COMMAND"; exit 1'
    return [f"trap {shlex.quote(on_failure)} ERR", *prologue, "trap - ERR"]


def _python_lines(python: str, arguments: Sequence[str], variables: Mapping[str, int]) -> list[str]:
    """Return the lines that export `variables`, limit numerical libraries to one thread, and start Python."""
    environment = {**dict.fromkeys(THREAD_VARIABLES, 1), **variables}
    assignments = " ".join(f"{name}={value}" for name, value in environment.items())
    # -P keeps the working folder off Python's path, so that a user's file cannot stand in for one of our imports.
    command = shlex.join([python, "-P", *arguments])
    return [f"export {assignments}", f"exec {command}"]


def _worker_arguments(job_folder: Path) -> list[str]:
    return ["-m", "calibrant_cluster.worker", str(job_folder)]
