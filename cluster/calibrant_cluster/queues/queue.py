"""What Calibrant asks of every batch scheduler, and how its refusals are told apart."""

import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Literal, NamedTuple, Protocol, TypeVar

from calibrant.errors import CampaignError
from calibrant.retries import retry

Answer = TypeVar("Answer")

Fate = Literal["lives", "preempted", "expired", "ended"]
"""What is becoming of a job. It is "preempted" if the scheduler takes its nodes away or loses one, "expired" at its
time limit, and "ended" for any other reason, such as the user's wish."""

PASSING_FAULT = re.compile(
    r"timed? ?out|no answer|unable to contact|cannot connect|connection (refused|reset|failure)|communication"
    r"|temporarily|try again|zero bytes|standby mode|unexpected message|end of file|request invalid for state",
    re.IGNORECASE,
)
"""Matches what Slurm's and PBS's commands say when their server is busy or restarting."""

_TOO_MANY_JOBS = re.compile(r"MaxSubmit|GrpSubmit|maximum number of jobs|would exceed .*limit", re.IGNORECASE)


class QueueError(CampaignError):
    """A scheduler's command failed. The message quotes the scheduler's answer, if there was one."""

    @property
    def is_at_job_limit(self) -> bool:
        """Whether the user has as many jobs as the site allows, so that there is room again once one has ended."""
        return bool(_TOO_MANY_JOBS.search(str(self)))

    @property
    def is_passing(self) -> bool:
        """Whether it is of a kind that is known to pass."""
        return self.is_at_job_limit or bool(PASSING_FAULT.search(str(self)))


class MissingCommand(QueueError):
    """A scheduler's command is not installed here, which no further try will change."""


class JobState(NamedTuple):
    """What the scheduler says about a job that has not left the queue."""

    state: Literal["queued", "running", "suspended", "ending"]
    reason: str = ""
    """Slurm's reason for the state, such as "Resources", or PBS's comment on a queued job."""
    is_hopeless: bool = False
    """Whether that reason means that it will never start."""

    def described(self) -> dict[str, object]:
        """Return the state and the reason, as `calibrant status` shows them."""
        description: dict[str, object] = {"state": self.state, "reason": self.reason}
        if self.is_hopeless:
            description["hopeless"] = True
        return description


class Queue(Protocol):
    """A batch scheduler. A job's id is its number alone."""

    def submit(self, script: Path, after: str | None = None) -> str:
        """Submit a job, to start once the job `after` has ended, and return its id.

        After an error the job may exist all the same, so list the jobs before submitting it again.
        """
        ...

    def jobs(self, name: str) -> dict[str, JobState]:
        """Return this user's unfinished jobs of that name, by id.

        Names are random, so an id that the scheduler has reused is never mistaken for one of ours.
        """
        ...

    def cancel(self, ids: Collection[str]) -> None:
        """Ask for the jobs to be ended, without waiting for that. A job that has ended already is no error."""
        ...

    def fate(self, job_id: str) -> Fate:
        """Ask what is becoming of a job, or has lately become of it."""
        ...

    def restarted_at(self) -> float:
        """Ask when the server that runs need for their launch last started, in seconds since the epoch; 0 if none."""
        ...


def ask_patiently(ask: Callable[[], Answer], seconds: float, any_may_pass: bool = False) -> Answer:
    """Return the answer of a call to the scheduler, bearing with passing faults for so many seconds.

    With `any_may_pass`, faults of a kind that is not known to pass are borne as long.
    """

    def is_passing(error: Exception) -> bool | None:
        if isinstance(error, QueueError) and not isinstance(error, MissingCommand):
            return error.is_passing or any_may_pass
        return None

    return retry(ask, is_passing, seconds)
