"""Job scripts. dask-jobqueue writes the directives, with the site's settings; every name stays quoted text."""

import math
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from calibrant.simulators.process import THREAD_VARIABLES
from calibrant_cluster.profile import JobKeys, Profile, site_setting

_JOB_ID = {"local": "$$", "slurm": "$SLURM_JOB_ID", "pbs": '"${PBS_JOBID:-$SLURM_JOB_ID}"'}
_DRIVER_MEMORY = "4GB"


def local_script(name: str, folder: Path, logs: Path) -> str:
    return "\n".join(["#!/bin/sh", *_opening("local", name, logs), *_start(sys.executable, _worker(folder), {}), ""])


def worker_script(profile: Profile, name: str, folder: Path, logs: Path, home: Path) -> str:
    keys, slots = profile.keys, profile.slots
    job = _job(profile, keys, name, logs, profile.cores, profile.walltime, slots * keys.ranks_per_run)
    variables = {"CALIBRANT_CORES": profile.cores_per_run, "CALIBRANT_RANKS": keys.ranks_per_run, "CALIBRANT_GRACE": 1}
    if keys.scheduler == "slurm":
        # A bare `srun` in a simulator then takes one run's share of the job, and not the whole of it.
        variables |= {
            "SLURM_EXACT": 1,
            "SLURM_NTASKS": keys.ranks_per_run,
            "SLURM_NPROCS": keys.ranks_per_run,
            "SRUN_CPUS_PER_TASK": profile.cores_per_run // keys.ranks_per_run,
            "SLURM_CPUS_PER_TASK": profile.cores_per_run // keys.ranks_per_run,
        }
        if "--mem=" in job.job_header:
            variables["SLURM_MEM_PER_NODE"] = job.worker_memory // slots // 2**20
    return _script(profile, job, name, logs, home, _worker(folder), variables)


def driver_script(profile: Profile, name: str, logs: Path, home: Path, arguments: Sequence[str]) -> str:
    """The driver takes the workers' queue and directives unless `[driver]` gives its own."""
    own = profile.keys.driver
    inherited = {"queue": profile.keys.queue, "directives": profile.keys.directives, "memory": _DRIVER_MEMORY}
    keys = own.model_copy(update={key: value for key, value in inherited.items() if getattr(own, key) is None})
    job = _job(profile, keys, name, logs, 1, profile.driver_walltime, 1)
    return _script(profile, job, name, logs, home, arguments, {})


def _job(profile: Profile, keys: JobKeys, name: str, logs: Path, cores: int, walltime: float, ranks: int) -> Any:
    from dask_jobqueue.pbs import PBSJob
    from dask_jobqueue.slurm import SLURMJob

    scheduler, is_mpi = profile.keys.scheduler, profile.keys.ranks_per_run > 1 and ranks > 1

    def listed(own: list[str] | None, key: str) -> list[str]:
        return list(site_setting(scheduler, key) or []) if own is None else own

    skipped = listed(profile.keys.skip_directives, "job-directives-skip")
    seconds = math.ceil(walltime)
    options: dict[str, Any] = {}
    if scheduler == "slurm":
        # Slurm's own notes (time limit, out of memory) go to the job's log where its path can be spelt here.
        plain = not set(str(logs)) & set("%\\\"'#\n")
        extra = ["--no-requeue", "--open-mode=append", f'-o "{logs}/{name}-%j.log"' if plain else "-o /dev/null"]
        skipped = [*skipped, "#SBATCH -e ", "#SBATCH -o "]
        if is_mpi:
            skipped += ["#SBATCH -n 1", "--cpus-per-task"]
            extra += ["-N 1", f"-n {ranks}", f"--cpus-per-task={profile.cores_per_run // profile.keys.ranks_per_run}"]
        options = (
            {"job_cpu": 1, "job_mem": keys.memory and _slurm_size(keys.memory)} if keys is not profile.keys else {}
        )
    else:
        extra = ["-r n"]
        skipped = [*skipped, "#PBS -e ", "#PBS -o "]
        options = {"resource_spec": keys.resource_spec}
    job: Any = (SLURMJob if scheduler == "slurm" else PBSJob)(
        job_name=name,
        queue=keys.queue,
        account=profile.keys.account,
        cores=cores,
        processes=1,
        memory=keys.memory,
        walltime=f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}",
        job_extra_directives=[*extra, *listed(keys.directives, "job-extra-directives")],
        job_directives_skip=skipped,
        **options,
    )
    if is_mpi and scheduler == "pbs" and "mpiprocs" not in job.job_header:
        job.job_header = job.job_header.replace(f":ncpus={cores}", f":ncpus={cores}:mpiprocs={ranks}")
    return job


def _slurm_size(memory: str) -> str:
    from dask.utils import parse_bytes

    return f"{math.ceil(parse_bytes(memory) / 2**20)}M"


def _script(
    profile: Profile,
    job: Any,
    name: str,
    logs: Path,
    home: Path,
    arguments: Sequence[str],
    variables: Mapping[str, int],
) -> str:
    scheduler, prologue = profile.keys.scheduler, profile.keys.prologue
    if prologue is None:
        prologue = list(site_setting(scheduler, "job-script-prologue") or [])
    if prologue:
        # Running on without a module would give results from some other program.
        failed = 'echo "The prologue failed at: $BASH_COMMAND"; exit 1'
        prologue = [f"trap {shlex.quote(failed)} ERR", *prologue, "trap - ERR"]
    python = profile.keys.python or site_setting(scheduler, "python") or sys.executable
    opening = [*_opening(scheduler, name, logs), f"cd {shlex.quote(str(home))}"]
    return "\n".join([job.shebang, job.job_header, "", *opening, *prologue, *_start(python, arguments, variables), ""])


def _opening(scheduler: str, name: str, logs: Path) -> list[str]:
    return [
        f"CALIBRANT_JOB={_JOB_ID[scheduler]}",
        'export CALIBRANT_JOB="${CALIBRANT_JOB%%.*}" CALIBRANT_JOB_START="$(date +%s)"',
        f'exec >>{shlex.quote(f"{logs}/{name}-")}"$CALIBRANT_JOB".log 2>&1',
    ]


def _worker(folder: Path) -> list[str]:
    return ["-m", "calibrant_cluster.worker", str(folder)]


def _start(python: str, arguments: Sequence[str], variables: Mapping[str, int]) -> list[str]:
    settings = {**dict.fromkeys(THREAD_VARIABLES, 1), **variables}
    exports = " ".join(f"{name}={value}" for name, value in settings.items())
    return [f"export {exports}", f"exec {shlex.join([python, '-P', *arguments])}"]
