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


class QueueError(CampaignError):
    """A scheduler's command failed. The message is the scheduler's own."""


class JobState(NamedTuple):
    state: Literal["queued", "running", "ending"]
    reason: str = ""


class Queue(Protocol):
    def submit(self, script: Path, after: str | None = None) -> str:
        """Submit a job, to start once the job `after` has ended, and return its id."""
        ...

    def jobs(self, name: str) -> dict[str, JobState]:
        """This user's unfinished jobs of that name. Names are random, so a reused id is never mistaken."""
        ...

    def cancel(self, ids: Collection[str]) -> None: ...


class Slurm:
    def submit(self, script: Path, after: str | None = None) -> str:
        dependency = [f"--dependency=afterany:{after}"] if after else []
        return _job_id(_call(["sbatch", "--parsable", *dependency, script.name], script.parent))

    def jobs(self, name: str) -> dict[str, JobState]:
        listing = _call(["squeue", "-a", "-h", "-u", str(os.getuid()), "-n", name, "-o", "%i|%t|%r"])
        rows = (line.strip().split("|", 2) for line in listing.splitlines() if line.count("|") >= 2)
        return {
            job: JobState(
                "queued" if code in ("PD", "CF") else "ending" if code == "CG" else "running", why.removeprefix("None")
            )
            for job, code, why in rows
        }

    def cancel(self, ids: Collection[str]) -> None:
        _cancel("scancel", ids)


class PBS:
    def submit(self, script: Path, after: str | None = None) -> str:
        # The script writes its own log, which PBS would deliver only once the job has ended.
        dependency = ["-W", f"depend=afterany:{after}"] if after else []
        return _job_id(_call(["qsub", "-j", "oe", "-o", "/dev/null", *dependency, script.name], script.parent))

    def jobs(self, name: str) -> dict[str, JobState]:
        # Every PBS has this table: id, user, queue, name, …, state, time. It cuts names to ten letters.
        rows = [line.split() for line in _call(["qstat", "-u", getpass.getuser()]).splitlines()]
        return {
            _job_id(row[0]): JobState("queued" if row[-2] in "QHWT" else "ending" if row[-2] == "E" else "running")
            for row in rows
            if name in row[1:-2] and row[-2] not in "CFX"
        }

    def cancel(self, ids: Collection[str]) -> None:
        _cancel("qdel", ids)


@dataclass
class Local:
    """A job is a process group, recorded in `folder` so that a later driver can end exactly that."""

    folder: Path
    _children: list["subprocess.Popen[bytes]"] = field(default_factory=list)

    def submit(self, script: Path, after: str | None = None) -> str:
        child = subprocess.Popen(
            ["/bin/sh", script], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True
        )
        self._children.append(child)
        write_json(self.folder / f"{child.pid}.process", asdict(Process.of(child.pid)), durable=False)
        return str(child.pid)

    def jobs(self, name: str) -> dict[str, JobState]:
        self._children = [child for child in self._children if child.poll() is None]
        recorded = [Process(**found) for path in self.folder.glob("*.process") if (found := read_json(path))]
        alive = {child.pid for child in self._children} | {one.pid for one in recorded if one.is_alive_here()}
        return {str(pid): JobState("running") for pid in alive}

    def cancel(self, ids: Collection[str]) -> None:
        for pid in self.jobs("").keys() & ids:
            with suppress(ProcessLookupError):
                os.killpg(int(pid), signal.SIGKILL)


def queue_for(scheduler: str, folder: Path) -> Queue:
    return Slurm() if scheduler == "slurm" else PBS() if scheduler == "pbs" else Local(folder)


def _cancel(command: str, ids: Collection[str]) -> None:
    if ids:
        with suppress(QueueError):  # A job that has just ended is no error, and callers list the jobs again.
            _call([command, *sorted(ids)])


def _job_id(output: str) -> str:
    if not (found := re.findall(r"^\s*(?:Submitted batch job )?(\d+)(?:[.;]\S*)?\s*$", output, re.MULTILINE)):
        raise QueueError(f"the scheduler's answer holds no job id: {output.strip()}")
    return str(found[-1])


def _call(command: Sequence[str], folder: Path | None = None) -> str:
    # A driver that is itself a job must not pass its own allocation on, nor may a user's defaults for
    # squeue hide jobs, or those for sbatch rename them.
    unwanted = r"SLURM_(?!CONF|JWT|CLUSTERS)|SRUN_|SQUEUE_|SCANCEL_|SBATCH_(JOB_NAME|TIMELIMIT)|PBS_JOBID|CALIBRANT_JOB"
    environment = {name: value for name, value in os.environ.items() if not re.match(unwanted, name)}
    try:
        done = subprocess.run(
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
    if done.returncode:
        raise QueueError(f"{command[0]} failed: {(done.stderr + done.stdout).strip()}")
    return done.stdout
