"""Job scripts for the workers and for a submitted driver.

The module `directives` writes a script's top. The shell lines below it are written here, with every path and argument
quoted, so that the shell takes no part of a name for a command.

Throughout, `name` is the job's name, and its output goes to `<logs>/<name>-<job id>.log`.
"""

import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from calibrant.simulators.process import THREAD_VARIABLES
from calibrant_cluster.directives import Header, driver_header, worker_header
from calibrant_cluster.profile import Profile
from calibrant_cluster.site_settings import list_or_site_setting, site_setting

_JOB_ID_IN_SHELL = {"local": "$$", "slurm": "$SLURM_JOB_ID", "pbs": '"${PBS_JOBID:-$SLURM_JOB_ID}"'}
"""How a script finds its job's id. A PBS script may also be run by Slurm, through its `qsub`."""


def local_script(name: str, job_folder: Path, logs: Path) -> str:
    """Return the script that starts the workers of a job folder on this machine."""
    opening = _opening_lines("local", name, logs)
    start = _python_lines(sys.executable, _worker_arguments(job_folder), {})
    return "\n".join(["#!/bin/sh", *opening, *start, ""])


def worker_script(profile: Profile, name: str, job_folder: Path, logs: Path, campaign_folder: Path) -> str:
    """Return the script of a batch job that starts the workers of a job folder."""
    header = worker_header(profile, name, logs)
    variables: dict[str, int | str] = {
        "CALIBRANT_CORES": profile.cores_per_run,
        "CALIBRANT_RANKS": profile.ranks_per_run,
        # Seconds to wait before believing a run's failure: a scheduler that ends the job may signal the run first.
        "CALIBRANT_GRACE": 1,
    }
    if profile.keys.scheduler == "slurm":
        variables |= _launcher_variables(profile, header)
    return _batch_script(profile, header, name, logs, campaign_folder, _worker_arguments(job_folder), variables)


def driver_script(profile: Profile, name: str, logs: Path, campaign_folder: Path, arguments: Sequence[str]) -> str:
    """Return the script of a batch job that runs the driver on one core, as Python with `arguments`."""
    header = driver_header(profile, name, logs)
    return _batch_script(profile, header, name, logs, campaign_folder, arguments, {})


def _launcher_variables(profile: Profile, header: Header) -> dict[str, int | str]:
    """Return the variables under which a bare `srun` or `mpirun` takes one run's share of a Slurm job."""
    nodes = profile.keys.nodes_per_run
    variables: dict[str, int | str] = {
        "SLURM_EXACT": 1,
        "SLURM_NTASKS": profile.ranks_per_run,
        "SLURM_NPROCS": profile.ranks_per_run,
        "SRUN_CPUS_PER_TASK": profile.cores_per_rank,
        "SLURM_CPUS_PER_TASK": profile.cores_per_rank,
        "SLURM_TASKS_PER_NODE": f"{profile.ranks_per_node}(x{nodes})",  # What mpirun reads.
    }
    if header.mebibytes:
        variables["SLURM_MEM_PER_NODE"] = header.mebibytes // profile.slots
    if nodes > 1 or profile.keys.gpus_per_run:
        variables["SLURM_NTASKS_PER_NODE"] = profile.ranks_per_node
    if profile.keys.gpus_per_run:
        variables["SLURM_GRES"] = f"gpu:{profile.gpus_per_run_and_node}"
    if profile.ranks_per_run > 1:
        # Open MPI starts one daemon on each other node through srun, and that must hold the cores of all its ranks.
        daemon_options = f"--cpus-per-task={profile.cores_per_run_and_node}"
        variables |= dict.fromkeys(["OMPI_MCA_plm_slurm_args", "PRTE_MCA_plm_slurm_args"], daemon_options)
    return variables


def _batch_script(
    profile: Profile,
    header: Header,
    name: str,
    logs: Path,
    campaign_folder: Path,
    arguments: Sequence[str],
    variables: Mapping[str, int | str],
) -> str:
    """Return a script with that header, which runs the prologue and then Python.

    Both run in the campaign's folder. Python gets `arguments`, and `variables` in its environment.
    """
    scheduler = profile.keys.scheduler
    python = profile.keys.python or site_setting(scheduler, "python") or sys.executable
    lines = [
        header.text,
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
    prologue = list_or_site_setting(profile.keys.prologue, profile.keys.scheduler, "job-script-prologue")
    if not prologue:
        return []
    on_failure = 'echo "The prologue failed at: $BASH_COMMAND"; exit 1'
    return [f"trap {shlex.quote(on_failure)} ERR", *prologue, "trap - ERR"]


def _python_lines(python: str, arguments: Sequence[str], variables: Mapping[str, int | str]) -> list[str]:
    """Return the lines that export `variables`, limit numerical libraries to one thread, and start Python."""
    environment = {**dict.fromkeys(THREAD_VARIABLES, 1), **variables}
    assignments = " ".join(f"{name}={shlex.quote(str(value))}" for name, value in environment.items())
    # -P keeps the working folder off Python's path, so that a user's file cannot stand in for one of our imports.
    command = shlex.join([python, "-P", *arguments])
    return [f"export {assignments}", f"exec {command}"]


def _worker_arguments(job_folder: Path) -> list[str]:
    return ["-m", "calibrant_cluster.worker", str(job_folder)]
