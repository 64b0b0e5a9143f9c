"""What a fleet makes of its setbacks: failing commands, jobs that cannot start, and jobs that die at their start.

Each kind is borne while other jobs work, and stops the campaign only once it has lasted too long to be chance. A job
has *arrived* once its first worker has connected to the driver. One that ends before that is a *failed start*.
"""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from calibrant.errors import CampaignError, InputError
from calibrant.retries import OUTAGE_SECONDS, Outage
from calibrant_cluster.queues import JobState, MissingCommand, QueueError

log = logging.getLogger(__name__)

HOPELESS_SECONDS = 5.0
"""Two listings this far apart must say that a job can never start, before a new fleet believes it."""

_MAX_FAILED_STARTS = 3
"""This many failed starts in a row stop a campaign that has no workers. One alone may be the fault of its node."""

_MAX_SUBMIT_DELAY_SECONDS = 3600
"""However many starts have failed while other jobs work, another is tried after this long."""

_LOG_TAIL_CHARACTERS = 2000


@dataclass
class FailingCommand:
    """Follows the faults of one of the scheduler's commands."""

    outage: Outage = field(default_factory=Outage)
    _last_said: str = ""

    def pause_after(self, error: QueueError, has_had_jobs: bool, has_prospects: bool) -> float:
        """Warn of a fault, and return the seconds until the next try. Raise if waiting is unlikely to help.

        A scheduler that `has_had_jobs` of this fleet has accepted the profile, so that any fault of its may pass. A
        fleet that `has_prospects`, which are workers or queued jobs, can wait for ever.
        """
        may_pass = error.is_passing or has_had_jobs
        if has_prospects:
            self.outage.restart_clock()
        pause = self.outage.pause_after(may_pass)

        if not may_pass and (pause is None or isinstance(error, MissingCommand)):
            raise InputError(f"{error}. Check the cluster profile.")
        if pause is None:
            minutes = round(OUTAGE_SECONDS / 60)
            raise CampaignError(f"{error}. That has lasted {minutes} minutes. Resume once the scheduler takes jobs.")

        if may_pass and str(error) != self._last_said:
            log.warning("%s. Trying again.", error)
            self._last_said = str(error)
        return pause


@dataclass
class HopelessJobs:
    """Follows the queued jobs of which the scheduler says that they can never start."""

    scheduler: str
    _since: float | None = None

    def review(self, listing: Mapping[str, JobState], has_workers: bool, has_had_workers: bool) -> bool:
        """Return whether a listing has such a job. Raise once all of a fleet's jobs have been so for too long.

        Where a job of the fleet has run before, the site has changed something, and may change it back.
        """
        hopeless = [job_id for job_id, job in listing.items() if job.is_hopeless]
        others = [job for job in listing.values() if not job.is_hopeless and job.state in ("running", "suspended")]
        if not hopeless or others or has_workers:
            self._since = None
            return False

        if self._since is None:
            self._since = time.monotonic()
        if time.monotonic() - self._since >= (OUTAGE_SECONDS if has_had_workers else HOPELESS_SECONDS):
            raise never_starts(self.scheduler, hopeless[0], listing[hopeless[0]])
        return not has_had_workers


def never_starts(scheduler: str, job_id: str, job: JobState) -> CampaignError | InputError:
    """Return the error for a hopeless job. Slurm's reasons blame the profile; PBS's may lie in its nodes."""
    kind = InputError if scheduler == "slurm" else CampaignError
    return kind(f"job {job_id} can never start; the scheduler says {job.reason}. Correct the cluster profile.")


def delay_after_failed_start(job_id: str, log_path: Path, failures_in_a_row: int, has_workers: bool) -> float:
    """Warn of a failed start, and return the seconds until the next job. Raise after too many, if no job works."""
    try:
        log_tail = log_path.read_text(errors="replace").strip()[-_LOG_TAIL_CHARACTERS:]
    except OSError:
        log_tail = ""

    if failures_in_a_row >= _MAX_FAILED_STARTS and not has_workers:
        if log_tail:
            evidence = f"The last one's log, {log_path}, ends:\n{log_tail}"
        else:
            evidence = f"Job {job_id} wrote nothing to {log_path}; ask the scheduler why it ended."
        raise CampaignError(
            f"{failures_in_a_row} jobs in a row ended before their workers reached the driver. {evidence}"
        )

    last_line = log_tail.split("\n")[-1]
    log.warning("Job %s ended before its workers reached the driver. %s", job_id, last_line)
    if not has_workers:
        return 0.0
    # With other jobs at work the campaign goes on, but submits less and less often: after 0, 3, 15, 63, … seconds.
    return min(4.0 ** (failures_in_a_row - 1) - 1, _MAX_SUBMIT_DELAY_SECONDS)
