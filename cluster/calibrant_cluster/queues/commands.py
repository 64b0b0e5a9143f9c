"""Running a scheduler's commands, and remembering to which of its servers they must go."""

import os
import re
import subprocess
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from calibrant.store.files import read_json, write_json
from calibrant_cluster.queues.queue import MissingCommand, QueueError

_PLACES_FILE = "places.json"

_ANSWER_SECONDS = 90
"""Slurm's own commands give up after 10 s by default, and at large sites after 60 s."""

_JOB_ID_LINE = re.compile(r"^\s*(?:Submitted batch job )?(?P<id>\d+)(?P<place>[.;]\S*)?\s*$", re.MULTILINE)
"""Matches "123", "Submitted batch job 123", Slurm's "123;cluster" and PBS's "123.server"."""

_WITHHELD_VARIABLES = re.compile(
    r"SLURM_(?!CONF|JWT|CLUSTERS|MPI_TYPE)|SRUN_|SQUEUE_|SCANCEL_|SBATCH_(JOB_NAME|TIMELIMIT|WAIT$|ARRAY_INX)"
    r"|PBS_JOBID|CALIBRANT_JOB"
)
"""Matches the start of the names of environment variables that a scheduler's commands must not see.

A driver that is itself a job must not pass its own allocation on. Nor may a user's defaults for squeue hide jobs, or
those for sbatch rename or multiply them.
"""


def run_command(command: Sequence[str], folder: Path | None = None, withheld: Collection[str] = ()) -> str:
    """Run a scheduler's command in `folder`, and return its standard output. Raise `QueueError` if it fails.

    The environment variables named in `withheld` are kept from it.
    """
    environment = {
        name: value
        for name, value in os.environ.items()
        if not _WITHHELD_VARIABLES.match(name) and name not in withheld
    }
    try:
        completed = subprocess.run(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
            start_new_session=True,  # Ctrl-C must not cut a submission short of its answer.
        )
    except FileNotFoundError:
        raise MissingCommand(f"{command[0]} is not on the PATH. Run this on a login node of the cluster") from None
    except subprocess.TimeoutExpired:
        raise QueueError(f"{command[0]} gave no answer in {_ANSWER_SECONDS} s") from None
    except OSError as error:  # A login node's limit on processes, say.
        raise QueueError(f"{command[0]} could not start: {error.strerror}") from None

    if completed.returncode:
        output = (completed.stderr + completed.stdout).strip()
        raise QueueError(f"{command[0]} failed: {output}")
    return completed.stdout


def run_cancelling(command: Sequence[str]) -> None:
    """Run scancel or qdel. Only a passing fault is raised, since they also complain of a job that has just ended."""
    try:
        run_command(command)
    except QueueError as error:
        if error.is_passing:
            raise


def parse_job_id(output: str) -> tuple[str, str]:
    """Return the number on the last line of an answer that is a job id, and any cluster or server after it."""
    matches = list(_JOB_ID_LINE.finditer(output))
    if not matches:
        raise QueueError(f"the scheduler's answer holds no job id: {output.strip()}")
    return matches[-1]["id"], (matches[-1]["place"] or "")[1:]


def directives_of(script: Path, prefix: str) -> str:
    """Return all the options that a script gives behind a prefix like "#SBATCH", on one line."""
    lines = script.read_text(errors="replace").splitlines()
    return " ".join(line.removeprefix(prefix) for line in lines if line.startswith(prefix))


@dataclass
class Places:
    """The clusters or servers, other than the default one, to which jobs were sent. A file in `folder` keeps them."""

    folder: Path

    def __post_init__(self) -> None:
        self.names: list[str] = read_json(self._path) or []

    def add(self, names: Collection[str]) -> None:
        new_names = [name for name in names if name and name not in self.names]
        if new_names:
            self.names = [*self.names, *new_names]
            with suppress(OSError):  # This process still knows them.
                write_json(self._path, self.names)

    @staticmethod
    def forget(folder: Path) -> None:
        (folder / _PLACES_FILE).unlink(missing_ok=True)

    @property
    def _path(self) -> Path:
        return self.folder / _PLACES_FILE
