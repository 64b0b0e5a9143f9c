"""Submitting, listing and cancelling jobs: on SLURM, on PBS, or as processes of this machine.

A queue's methods try once, and raise `QueueError`. `calibrant.retries` decides whether to try again.
"""

import os
from pathlib import Path

from calibrant_cluster.queues.local import Local
from calibrant_cluster.queues.pbs import PBS
from calibrant_cluster.queues.queue import PASSING_FAULT, JobState, MissingCommand, Queue, QueueError, ask_patiently
from calibrant_cluster.queues.slurm import Slurm

__all__ = [
    "PASSING_FAULT",
    "JobState",
    "MissingCommand",
    "Queue",
    "QueueError",
    "ask_patiently",
    "queue_for",
    "queue_of_this_job",
]


def queue_for(scheduler: str, folder: Path) -> Queue:
    """Return the queue of "slurm", of "pbs", or else of this machine.

    In `folder` it records where its jobs went, so that any later process finds them again.
    """
    if scheduler == "slurm":
        return Slurm(folder)
    if scheduler == "pbs":
        return PBS(folder)
    return Local(folder)


def queue_of_this_job(scheduler: str, folder: Path) -> Queue:
    """Return the queue that knows best what becomes of this process's job. Slurm also runs PBS's scripts."""
    is_run_by_slurm = os.environ.get("SLURM_JOB_ID") == os.environ.get("CALIBRANT_JOB")
    return queue_for("slurm" if is_run_by_slurm else scheduler, folder)
