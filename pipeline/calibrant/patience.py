"""The one policy for faults that may pass: those of a scheduler's commands, and of reading shared files.

No fault is believed at its first occurrence. One of a kind that is known to pass is borne for a long time, and any
other for a few tries. An *outage* is a series of faults with no success in between.
"""

import errno
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

OUTAGE_SECONDS = 900.0
"""How long a fault that is known to pass is borne by default. A scheduler's restart takes less."""

_FEWEST_TRIES = 4
# The pause between two tries doubles from the first of these to the second, which spares what is overloaded already.
_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 15.0

# A file server that stumbles gives these. Readers bear them for less long than an outage, since a user may be waiting.
_PASSING_FILE_ERRORS = (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT, errno.ENOTCONN, errno.ESHUTDOWN)
_FILE_SECONDS = 30.0


@dataclass
class Outage:
    """Counts the faults in a row, and says when to try again and when to give up."""

    seconds: float = OUTAGE_SECONDS
    """How long faults that are known to pass are borne."""
    faults: int = 0
    _began: float = field(default_factory=time.monotonic)

    def pause_after(self, is_passing: bool) -> float | None:
        """Count a fault. Return the seconds to wait before the next try, or None if it is to be believed now."""
        if not self.faults:
            self._began = time.monotonic()
        self.faults += 1

        is_borne = is_passing and time.monotonic() - self._began < self.seconds
        if self.faults >= _FEWEST_TRIES and not is_borne:
            return None
        return min(_FIRST_PAUSE * 2.0 ** min(self.faults - 1, 10), _LONGEST_PAUSE)

    def restart_clock(self) -> None:
        """Count the outage's time from now, because it has done no harm so far."""
        self._began = time.monotonic()

    def end(self) -> None:
        """Note a success."""
        self.faults = 0


def patiently(
    attempt: Callable[[], Result], is_passing: Callable[[Exception], bool | None], seconds: float = OUTAGE_SECONDS
) -> Result:
    """Return what `attempt` returns, trying again after faults. The last one is raised if they do not pass.

    `is_passing` says of an error whether its kind is known to pass. With None, it is no fault but an answer, and is
    raised at once.
    """
    outage = Outage(seconds)
    while True:
        try:
            return attempt()
        except Exception as error:
            passes = is_passing(error)
            pause = None if passes is None else outage.pause_after(passes)
            if pause is None:
                raise
        time.sleep(pause)


def read_shared(path: Path) -> bytes:
    """Return a file's content, bearing with a file server that stumbles."""

    def is_passing(error: Exception) -> bool | None:
        return True if isinstance(error, OSError) and error.errno in _PASSING_FILE_ERRORS else None

    return patiently(path.read_bytes, is_passing, _FILE_SECONDS)
