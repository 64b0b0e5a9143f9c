"""PBS, through qsub, qstat and qdel: OpenPBS, PBS Professional, Torque, and Slurm's imitations of them."""

import getpass
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Literal

from calibrant_cluster.queues.commands import Places, directives_of, parse_job_id, run_cancelling, run_command
from calibrant_cluster.queues.queue import Fate, JobState, QueueError

_STATE_BY_CODE: dict[str, Literal["queued", "suspended", "ending"]] = {
    "Q": "queued",
    "H": "queued",  # Held.
    "W": "queued",  # Waiting for its start time.
    "T": "queued",  # In transit.
    "S": "suspended",
    "U": "suspended",  # While its workstation is in use.
    "E": "ending",
}
_FINISHED_CODES = ("C", "F", "X")  # Each means finished, in one PBS or another.

_HOPELESS_COMMENT = re.compile(r"Can Never Run|job held, too many failed attempts")
_SERVER_OF_QUEUE = re.compile(r"\s-q\s*\S*@(\S+)")


class PBS:
    """A `Queue` on the default server, or on that of a queue named like `queue@server`."""

    def __init__(self, folder: Path) -> None:
        self._servers = Places(folder)
        self._server_of_job: dict[str, str] = {}

    def submit(self, script: Path, after: str | None = None) -> str:
        """Submit the script from its own folder, and return the job's number."""
        named = _SERVER_OF_QUEUE.findall(directives_of(script, "#PBS"))
        self._servers.add(named[-1:])  # Before the answer, which may never come.

        dependency = ["-W", f"depend=afterany:{self._whole_id(after)}"] if after else []
        # The script writes its own log, which PBS would deliver only once the job has ended.
        discard_output = ["-j", "oe", "-o", "/dev/null"]
        answer = run_command(["qsub", *discard_output, *dependency, script.name], script.parent)

        job_id, server = parse_job_id(answer)
        if named:
            self._server_of_job[job_id] = server or named[-1]
        return job_id

    def jobs(self, name: str) -> dict[str, JobState]:
        """Return this user's unfinished jobs of that name, from the table that `qstat -u` prints.

        Every PBS has this table: id, user, queue, name, …, state, time. It cuts names to ten letters, and ids too.
        """
        jobs = {}
        for server in self._servers.names or [""]:
            listing = run_command(["qstat", "-u", getpass.getuser(), *([f"@{server}"] if server else [])])
            for line in listing.splitlines():
                columns = line.split()
                if name not in columns[1:-2] or columns[-2] in _FINISHED_CODES:
                    continue
                job_id, _ = parse_job_id(columns[0])
                jobs[job_id] = JobState(_STATE_BY_CODE.get(columns[-2], "running"))
                if server:
                    self._server_of_job.setdefault(job_id, server)

        queued = [job_id for job_id, job in jobs.items() if job.state == "queued"]
        for job_id, comment in self._comments(queued).items():
            jobs[job_id] = JobState("queued", comment, is_hopeless=bool(_HOPELESS_COMMENT.match(comment)))
        return jobs

    def cancel(self, ids: Collection[str]) -> None:
        if ids:
            run_cancelling(["qdel", *map(self._whole_id, sorted(ids))])

    def fate(self, job_id: str) -> Fate:
        """Ask what is becoming of a job. Only its comment tells a preemption from the user's qdel."""
        attributes = parse_full_status(run_command(["qstat", "-f", self._whole_id(job_id)])).get(job_id, {})
        if "preempt" in attributes.get("comment", "").lower() and attributes.get("job_state") != "S":
            return "preempted"
        return "ended" if attributes.get("job_state") in ("E", "Q", *_FINISHED_CODES) else "lives"

    def restarted_at(self) -> float:
        """Return 0, since PBS launches a job's processes without its server."""
        return 0.0

    def _whole_id(self, job_id: str) -> str:
        """Return a job's id with any server but the default one, which is all that a bare number would be asked of."""
        own_id = os.environ.get("PBS_JOBID", "")
        if own_id.partition(".")[0] == job_id:  # A job knows its own best.
            return own_id
        server = self._server_of_job.get(job_id)
        return f"{job_id}.{server}" if server else job_id

    def _comments(self, ids: list[str]) -> dict[str, str]:
        """Return why each of some queued jobs waits, as far as PBS says. If one has just left, it says nothing."""
        if not ids:
            return {}
        try:
            statuses = parse_full_status(run_command(["qstat", "-f", *map(self._whole_id, ids)]))
        except QueueError:
            return {}
        return {job_id: statuses.get(job_id, {}).get("comment", "") for job_id in ids}


def parse_full_status(answer: str) -> dict[str, dict[str, str]]:
    """Return each job's attributes from the answer of `qstat -f`, by the job's number.

    Not every PBS can answer in JSON, so this undoes the folding of long lines, by a line break and a tab.
    """
    statuses = {}
    for block in re.split(r"^Job Id:\s*", answer, flags=re.MULTILINE)[1:]:
        is_indented_by_tabs = "\n    " not in block  # Slurm's imitation is, and folds nothing.
        first_line, *lines = (block if is_indented_by_tabs else block.replace("\n\t", "")).splitlines()
        pairs = (line.strip().partition(" = ") for line in lines)
        statuses[first_line.strip().partition(".")[0]] = {key: value for key, _, value in pairs}
    return statuses
