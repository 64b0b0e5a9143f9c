"""Telling a simulator's failure from the batch scheduler's doing.

A scheduler may kill a run's processes, or refuse to start them, while the worker lives on to see the run fail. The
pipeline knows no scheduler, so a worker in a batch job appoints a *referee* that asks it.
"""

from typing import Protocol

MOST_EXCUSES = 3
"""A run is excused at most this often, since a simulator might print what looks like the scheduler's words."""


class Referee(Protocol):
    """Judges failures. It raises instead if the job is being ended, so that the task is given to another worker."""

    def __call__(self, evidence: str, is_one_of_many: bool) -> bool:
        """Return whether a run failed for a passing fault of the scheduler, and deserves another try.

        `evidence` is the reason, and the last of what the run printed. A failure that `is_one_of_many` may be judged
        by a recent answer of the scheduler, since a sampler can meet thousands in a minute.
        """
        ...


_referee: Referee | None = None


def appoint(referee: Referee) -> None:
    """Have all further failures in this process judged by `referee`."""
    global _referee
    _referee = referee


def is_excused(evidence: str, is_one_of_many: bool = False) -> bool:
    """Return the referee's verdict on a failure. Without a referee, every failure is the simulator's."""
    return _referee is not None and _referee(evidence, is_one_of_many)
