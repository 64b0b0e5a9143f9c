"""Telling a simulator's failure from a fault of the batch scheduler.

A scheduler may kill a run's processes, or refuse to start them, while the worker lives on to see the run fail. The
pipeline knows no scheduler, so a worker in a batch job sets `scheduler_check` to a function that asks it.
"""

from collections.abc import Callable

MOST_FREE_RETRIES = 3
"""So many of a run's failures can be put down to the scheduler. A simulator might print what looks like its words."""

scheduler_check: Callable[[str, bool], bool] | None = None


def is_scheduler_fault(evidence: str, is_one_of_many: bool = False) -> bool:
    """Return whether a run failed for a transient fault of the scheduler, and so gets another try for free.

    `evidence` is the reason, and the last of what the run printed. A failure that `is_one_of_many` may be judged by a
    recent answer of the scheduler, since a sampler can meet thousands in a minute. If the job is being ended, the check
    raises instead, so that the task is given to another worker.
    """
    return scheduler_check is not None and scheduler_check(evidence, is_one_of_many)
