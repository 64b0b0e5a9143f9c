"""Slurm, through sbatch, squeue, scancel and scontrol."""

import os
import re
from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from typing import Literal

from calibrant_cluster.queues.commands import Places, directives_of, parse_job_id, run_cancelling, run_command
from calibrant_cluster.queues.queue import Fate, JobState, QueueError

_STATE_BY_CODE: dict[str, Literal["queued", "suspended", "ending"]] = {
    "PD": "queued",
    "CF": "queued",  # Its nodes are being configured.
    "S": "suspended",
    "ST": "suspended",
    "CG": "ending",
}
_ENDED_CODES = ("CG", "CA", "CD", "F", "OOM")

_HOPELESS_REASONS = ("PartitionTimeLimit", "PartitionConfig", "BadConstraints", "InvalidAccount", "InvalidQOS")
"""The reasons for keeping a job queued that mean that it will never start."""

_VARIABLES_BY_OPTION = {
    r"-p|--partition": ["SBATCH_PARTITION"],
    r"-A|--account": ["SBATCH_ACCOUNT"],
    r"-q|--qos": ["SBATCH_QOS"],
    r"-C|--constraint": ["SBATCH_CONSTRAINT"],
    r"-M|--cluster": ["SBATCH_CLUSTERS", "SLURM_CLUSTERS"],
    r"-o|--output": ["SBATCH_OUTPUT", "SBATCH_ERROR", "SBATCH_OPEN_MODE"],
    r"--mem": ["SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"],
    r"-G|--gres|--gpus": ["SBATCH_GRES", "SBATCH_GPUS", "SBATCH_GPUS_PER_NODE", "SBATCH_GPUS_PER_TASK"],
    r"--reservation": ["SBATCH_RESERVATION"],
    r"--no-requeue": ["SBATCH_REQUEUE"],
}
"""For sbatch, these environment variables beat the options in a script. The profile must win, so they are withheld."""

_CLUSTERS_OPTION = re.compile(r"\s(?:-M\s*|--clusters?[=\s]+)(\S+)")


class Slurm:
    """A `Queue` on the local cluster, or on those that a script or sbatch's answer names."""

    def __init__(self, folder: Path) -> None:
        self._clusters = Places(folder)
        self._cluster_of_job: dict[str, str] = {}

    def submit(self, script: Path, after: str | None = None) -> str:
        """Submit the script from its own folder, and return the job's id."""
        directives = directives_of(script, "#SBATCH")
        withheld = [
            variable
            for option, variables in _VARIABLES_BY_OPTION.items()
            if re.search(rf"\s({option})", directives)
            for variable in variables
        ]
        # Before the answer, which may never come.
        named = _CLUSTERS_OPTION.findall(directives) or [os.environ.get("SBATCH_CLUSTERS", "")]
        self._clusters.add([cluster for cluster in named[-1].split(",") if cluster != "all"])

        options = []
        if after:
            options = [f"--dependency=afterany:{after}", *_on(self._cluster_of_job.get(after, ""))]
        answer = run_command(["sbatch", "--parsable", *options, script.name], script.parent, withheld)
        job_id, cluster = parse_job_id(answer)
        self._clusters.add([cluster])
        self._cluster_of_job[job_id] = cluster
        return job_id

    def jobs(self, name: str) -> dict[str, JobState]:
        """Return this user's jobs of that name in all partitions, hidden ones included."""
        jobs = {}
        for cluster in self._clusters.names or [""]:
            command = ["squeue", *_on(cluster), "-a", "-h", "-u", str(os.getuid()), "-n", name, "-o", "%i|%t|%r"]
            for line in run_command(command).splitlines():
                if line.count("|") < 2:
                    continue
                job_id, code, reason = line.strip().split("|", 2)
                self._cluster_of_job[job_id] = cluster
                state: Literal["queued", "running", "suspended", "ending"] = _STATE_BY_CODE.get(code, "running")
                is_hopeless = state == "queued" and _is_hopeless(job_id, reason, cluster)
                jobs[job_id] = JobState(state, reason.removeprefix("None"), is_hopeless)
        return jobs

    def cancel(self, ids: Collection[str]) -> None:
        ids_by_cluster: dict[str, list[str]] = {}
        for job_id in sorted(ids):
            ids_by_cluster.setdefault(self._cluster_of_job.get(job_id, ""), []).append(job_id)
        for cluster, cluster_ids in ids_by_cluster.items():
            run_cancelling(["scancel", *_on(cluster), *cluster_ids])

    def fate(self, job_id: str) -> Fate:
        """Ask what is becoming of a job. A preempted one shows no reason, and runs on in its grace, but has a time."""
        cluster = self._cluster_of_job.get(job_id, "")
        command = [
            "squeue",
            *_on(cluster),
            "-h",
            "-t",
            "all",
            "-j",
            job_id,
            "-O",
            "StateCompact:|,PreemptTime:|,Reason:|",
        ]
        last_line = run_command(command).strip().rpartition("\n")[2]  # A line with the cluster's name may come first.
        fields = [field.strip() for field in last_line.split("|")]
        if len(fields) < 3:
            raise QueueError(f"squeue does not list job {job_id}")

        code, preempt_time, reason = fields[:3]
        if preempt_time[:1].isdigit() or code in ("PR", "NF") or reason in ("Preempted", "NodeDown"):
            return "preempted"
        if code == "TO" or reason == "TimeLimit":
            return "expired"
        return "ended" if code in _ENDED_CODES else "lives"

    def restarted_at(self) -> float:
        """Ask when the controller last started. Its answer is in this process's time zone."""
        answer = run_command(["scontrol", "show", "config"])
        boot_time = re.search(r"^BOOT_TIME\s*=\s*(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)", answer, re.MULTILINE)
        return datetime.fromisoformat(boot_time[1]).timestamp() if boot_time else 0.0


def _on(cluster: str) -> list[str]:
    """Return the options that send a command to a cluster. The local one, "", needs none."""
    return ["-M", cluster] if cluster else []


def _is_hopeless(job_id: str, reason: str, cluster: str) -> bool:
    """Say whether a queued job will never start.

    PartitionNodeLimit may only mean that nodes are down or drained, so the partition's own limits decide.
    """
    if reason != "PartitionNodeLimit":
        return reason in _HOPELESS_REASONS
    try:
        job = _show("job", job_id, cluster)
        partition = _show("partition", job["Partition"], cluster)
        nodes = int(job["NumNodes"].partition("-")[0])
        most = min(int(partition[key]) for key in ("MaxNodes", "TotalNodes") if partition[key].isdigit())
        return not int(partition["MinNodes"]) <= nodes <= most
    except (QueueError, KeyError, ValueError):
        return False


def _show(kind: str, name: str, cluster: str) -> dict[str, str]:
    """Return what scontrol knows of a job or a partition."""
    answer = run_command(["scontrol", *_on(cluster), "-o", "show", kind, name])
    return dict(re.findall(r"(\w+)=(\S*)", answer))
