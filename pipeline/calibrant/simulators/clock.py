"""A clock that stands still while this process is suspended.

A batch scheduler may suspend a job for hours, and no clock of the system leaves that time out. So whoever waits for a
run reads this clock several times a second, and a long gap between two readings is taken for a suspension.
"""

import threading
import time

READING_SECONDS = 0.2
"""Whoever measures a time with this clock must read it about this often."""

_LONGEST_GAP_SECONDS = 1.0
"""No gap between two readings counts for more. A process that is merely short of CPU gets its turn sooner."""

_SUSPENSION_SECONDS = 5.0
"""A gap counts as a suspension, and not as a busy machine, from this length on."""


class _AwakeClock:
    """Adds up the gaps between its readings."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._read_at = time.monotonic()
        self._seconds = 0.0
        self.woke_at = -1.0

    def read(self) -> float:
        with self._lock:
            now = time.monotonic()
            self._seconds += min(now - self._read_at, _LONGEST_GAP_SECONDS)
            if now - self._read_at > _SUSPENSION_SECONDS:
                self.woke_at = self._seconds
            self._read_at = now
            return self._seconds


_clock = _AwakeClock()


def awake_seconds() -> float:
    """Return the clock's time. Only the difference of two readings has a meaning."""
    return _clock.read()


def was_suspended_since(reading: float) -> bool:
    """Return whether this process has been suspended since `awake_seconds` gave a `reading`."""
    return _clock.woke_at > reading
