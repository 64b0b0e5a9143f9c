"""Submitting, listing and cancelling jobs: on SLURM, on PBS, or as processes of this machine."""

import getpass
import os
import re
import signal
import subprocess
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

from calibrant.errors import CampaignError
from calibrant.store.files import read_json, write_json
from calibrant.store.heartbeat import Process

_JOB_ID_LINE = re.compile(r"^\s*(?:Submitted batch job )?(\d+)(?:[.;]\S*)?\s*$", re.MULTILINE)
"""Matches "123", "Submitted batch job 123", Slurm's "123;cluster" and PBS's "123.server", and captures the number."""

_WITHHELD_VARIABLES = re.compile(
    r"SLURM_(?!CONF|JWT|CLUSTERS)|SRUN_|SQUEUE_|SCANCEL_|SBATCH_(JOB_NAME|TIMELIMIT)|PBS_JOBID|CALIBRANT_JOB"
)
"""Matches the start of the names of environment variables that a scheduler's commands must not see.

A driver that is itself a job must not pass its own allocation on. Nor may a user's defaults for squeue hide jobs, or
those for sbatch rename them.
"""


class QueueError(CampaignError):
    """A scheduler's command failed. The message quotes the scheduler's answer, if there was one."""


class JobState(NamedTuple):
    """What the scheduler says about a job that has not left the queue."""

    state: Literal["queued", "running", "ending"]
    reason: str = ""
    """Slurm's reason for the state, such as "Resources". Other schedulers give none."""


class Queue(Protocol):
    """The three things that Calibrant asks of a batch scheduler."""

    def submit(self, script: Path, after: str | None = None) -> str:
        """Submit a job, to start once the job `after` has ended, and return its id."""
        ...

    def jobs(self, name: str) -> dict[str, JobState]:
        """Return this user's unfinished jobs of that name, by id.

        Names are random, so an id that the scheduler has reused is never mistaken for one of ours.
        """
        ...

    def cancel(self, ids: Collection[str]) -> None:
        """Ask for the jobs to be ended, without waiting for that. A job that has ended already is no error."""
        ...


class Slurm:
    """A `Queue` that calls sbatch, squeue and scancel."""

    def submit(self, script: Path, after: str | None = None) -> str:
        """Submit the script from its own folder, and return the job's id."""
        dependency = [f"--dependency=afterany:{after}"] if after else []
        answer = _run_command(["sbatch", "--parsable", *dependency, script.name], script.parent)
        return _parse_job_id(answer)

    def jobs(self, name: str) -> dict[str, JobState]:
        """Return this user's jobs of that name in all partitions, hidden ones included."""
        listing = _run_command(["squeue", "-a", "-h", "-u", str(os.getuid()), "-n", name, "-o", "%i|%t|%r"])

        jobs = {}
        for line in listing.splitlines():
            if line.count("|") < 2:
                continue
            job_id, code, reason = line.strip().split("|", 2)
            reason = reason.removeprefix("None")
            if code in ("PD", "CF"):  # Pending, or configuring its nodes.
                jobs[job_id] = JobState("queued", reason)
            elif code == "CG":  # Completing.
                jobs[job_id] = JobState("ending", reason)
            else:
                jobs[job_id] = JobState("running", reason)
        return jobs

    def cancel(self, ids: Collection[str]) -> None:
        _cancel_with("scancel", ids)


class PBS:
    """A `Queue` that calls qsub, qstat and qdel."""

    def submit(self, script: Path, after: str | None = None) -> str:
        """Submit the script from its own folder, and return the job's id without the server's name."""
        dependency = ["-W", f"depend=afterany:{after}"] if after else []
        # The script writes its own log, which PBS would deliver only once the job has ended.
        discard_output = ["-j", "oe", "-o", "/dev/null"]
        answer = _run_command(["qsub", *discard_output, *dependency, script.name], script.parent)
        return _parse_job_id(answer)

    def jobs(self, name: str) -> dict[str, JobState]:
        """Return this user's unfinished jobs of that name, from the table that `qstat -u` prints.

        Every PBS has this table: id, user, queue, name, …, state, time. It cuts names to ten letters.
        """
        listing = _run_command(["qstat", "-u", getpass.getuser()])

        jobs = {}
        for line in listing.splitlines():
            columns = line.split()
            if name not in columns[1:-2]:
                continue
            code = columns[-2]
            if code in "CFX":  # Each means finished, in one PBS or another.
                continue
            job_id = _parse_job_id(columns[0])
            if code in "QHWT":  # Queued, held, waiting for its start time, or in transit.
                jobs[job_id] = JobState("queued")
            elif code == "E":  # Exiting.
                jobs[job_id] = JobState("ending")
            else:
                jobs[job_id] = JobState("running")
        return jobs

    def cancel(self, ids: Collection[str]) -> None:
        _cancel_with("qdel", ids)


@dataclass
class Local:
    """A `Queue` whose jobs are process groups on this machine. A job's id is the pid of its first process."""

    folder: Path
    """Where each job's process is recorded, so that a later driver can end exactly that one."""
    _children: list["subprocess.Popen[bytes]"] = field(default_factory=list)

    def submit(self, script: Path, after: str | None = None) -> str:
        """Start the script at once, in a process group of its own. `after` is ignored."""
        child = subprocess.Popen(
            ["/bin/sh", script], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True
        )
        self._children.append(child)
        write_json(self.folder / f"{child.pid}.process", asdict(Process.of(child.pid)), durable=False)
        return str(child.pid)

    def jobs(self, name: str) -> dict[str, JobState]:
        """Return the live jobs that this queue has started or its folder records. `name` is ignored."""
        self._children = [child for child in self._children if child.poll() is None]
        live_pids = {child.pid for child in self._children}

        for path in self.folder.glob("*.process"):
            record = read_json(path)
            if not record:
                continue
            process = Process(**record)
            if process.is_alive_here():
                live_pids.add(process.pid)
        return {str(pid): JobState("running") for pid in live_pids}

    def cancel(self, ids: Collection[str]) -> None:
        """Kill the process groups of those of the jobs that are alive."""
        for pid in self.jobs("").keys() & ids:
            with suppress(ProcessLookupError):
                os.killpg(int(pid), signal.SIGKILL)


def queue_for(scheduler: str, folder: Path) -> Queue:
    """Return the queue of "slurm", of "pbs", or else of this machine, which records its processes in `folder`."""
    if scheduler == "slurm":
        return Slurm()
    if scheduler == "pbs":
        return PBS()
    return Local(folder)


def _cancel_with(program: str, ids: Collection[str]) -> None:
    """Run scancel or qdel on the jobs, if there are any."""
    if ids:
        with suppress(QueueError):  # A job that has just ended is no error, and callers list the jobs again.
            _run_command([program, *sorted(ids)])


def _parse_job_id(output: str) -> str:
    """Return the number on the last line of a scheduler's output that is a job id."""
    job_ids = _JOB_ID_LINE.findall(output)
    if not job_ids:
        raise QueueError(f"the scheduler's answer holds no job id: {output.strip()}")
    return str(job_ids[-1])


def _run_command(command: Sequence[str], folder: Path | None = None) -> str:
    """Run a scheduler's command in `folder`, and return its standard output. Raise `QueueError` if it fails."""
    environment = {name: value for name, value in os.environ.items() if not _WITHHELD_VARIABLES.match(name)}
    try:
        completed = subprocess.run(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=120,
            start_new_session=True,  # Ctrl-C must not cut a submission short of its answer.
        )
    except FileNotFoundError:
        raise QueueError(f"{command[0]} is not on the PATH. Run this on a login node of the cluster") from None
    except subprocess.TimeoutExpired:
        raise QueueError(f"{command[0]} gave no answer in two minutes") from None

    if completed.returncode:
        output = (completed.stderr + completed.stdout).strip()
        raise QueueError(f"{command[0]} failed: {output}")
    return completed.stdout
