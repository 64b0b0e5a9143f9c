"""Retrying a scheduler's commands and reads of shared files, with a growing delay.

Every error is retried a few times, and one that is known to be transient for much longer.
"""

import errno
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import tenacity

Result = TypeVar("Result")

OUTAGE_SECONDS = 900.0
"""How long a transient error is retried by default. A scheduler's restart takes less."""

_FEWEST_TRIES = 4
# The pause between two tries doubles from the first of these to the second, which spares what is overloaded already.
_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 15.0

# An overloaded file server gives these. They are retried only briefly, since a user may be waiting.
_TRANSIENT_FILE_ERRORS = (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT, errno.ENOTCONN, errno.ESHUTDOWN)
_FILE_SECONDS = 30.0


@dataclass
class Outage:
    """Counts the errors in a row, and says when to try again. It never sleeps, so a polling loop can use it too."""

    seconds: float = OUTAGE_SECONDS
    """How long transient errors are retried."""
    faults: int = 0
    _began: float = field(default_factory=time.monotonic)

    def pause_after(self, is_transient: bool) -> float | None:
        """Count an error. Return the seconds to wait before the next try, or None to give up."""
        if not self.faults:
            self.restart_clock()
        self.faults += 1

        has_time_left = is_transient and time.monotonic() - self._began < self.seconds
        if self.faults >= _FEWEST_TRIES and not has_time_left:
            return None
        return min(_FIRST_PAUSE * 2.0 ** min(self.faults - 1, 10), _LONGEST_PAUSE)

    def restart_clock(self) -> None:
        """Count the outage's time from now."""
        self._began = time.monotonic()

    def end(self) -> None:
        """Note a success."""
        self.faults = 0


def retry(attempt: Callable[[], Result], is_transient: Callable[[Exception], bool | None], seconds: float) -> Result:
    """Return what `attempt` returns, or raise its last error. One for which `is_transient` is None is not retried."""

    def is_hopeless(state: tenacity.RetryCallState) -> bool:
        error = state.outcome and state.outcome.exception()
        has_time_left = (
            isinstance(error, Exception) and is_transient(error) and (state.seconds_since_start or 0) < seconds
        )
        return state.attempt_number >= _FEWEST_TRIES and not has_time_left

    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception(
            lambda error: isinstance(error, Exception) and is_transient(error) is not None
        ),
        wait=tenacity.wait_exponential(multiplier=_FIRST_PAUSE, max=_LONGEST_PAUSE),
        stop=is_hopeless,
        reraise=True,
    )
    return retrying(attempt)


def read_shared(path: Path) -> bytes:
    """Return a file's content, retrying a file server's transient errors."""

    def is_transient(error: Exception) -> bool | None:
        return True if isinstance(error, OSError) and error.errno in _TRANSIENT_FILE_ERRORS else None

    return retry(path.read_bytes, is_transient, _FILE_SECONDS)
