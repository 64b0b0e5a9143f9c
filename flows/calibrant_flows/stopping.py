"""The ways a driver is told to stop: a signal, `calibrant cancel`, or the end of its job's time.

Only a second Ctrl-C interrupts the driver where it stands. Otherwise it stops when it next calls `Stop.check`, so that
no write is cut short.
"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from calibrant.store.layout import Layout

_CANCEL_POLL_SECONDS = 0.5
"""The least time between two looks for a request to cancel, each of which is a call to the store's file system."""


class Interrupted(KeyboardInterrupt):
    """The driver was told to stop by Ctrl-C, SIGTERM, a hang-up or `calibrant cancel`."""


class OutOfTime(Interrupted):
    """The driver's own job is near its walltime, or is being preempted."""


@dataclass
class Stop:
    """Collects the reasons for a driver to stop, and raises them when it is asked to check."""

    layout: Layout
    is_out_of_time: bool = False
    """Whether a driver that is a batch job must stop and hand over."""
    signalled: int | None = None
    """The number of the last signal that was caught."""
    _polled_at: float = 0.0

    def check(self) -> None:
        """Raise `Interrupted` after a signal or a request to cancel, and `OutOfTime` when it is time to hand over."""
        now = time.time()
        if self.signalled:
            raise Interrupted(f"interrupted by {signal.Signals(self.signalled).name}")

        if now - self._polled_at > _CANCEL_POLL_SECONDS:
            self._polled_at = now
            if self.layout.cancel_request.exists():
                raise Interrupted("cancelled")

        if self.is_out_of_time:
            raise OutOfTime("the driver's job is about to end")

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Catch Ctrl-C, SIGTERM and hang-ups within the block, and keep them for `check` to raise.

        A second Ctrl-C stops at once. A hang-up that was being ignored, as under nohup, still is. Outside the main
        thread this does nothing, since Python lets only that thread set handlers.
        """
        signal_numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal_numbers.append(signal.SIGHUP)

        previous_handlers = {}
        if threading.current_thread() is threading.main_thread():
            for number in signal_numbers:
                previous_handlers[number] = signal.signal(number, self._handle_signal)
        try:
            yield
        finally:
            for number, handler in previous_handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _handle_signal(self, number: int, frame: object) -> None:
        """Keep the signal for `check`, but raise at once if it is a second Ctrl-C."""
        if number == signal.SIGINT and self.signalled == signal.SIGINT:
            raise KeyboardInterrupt
        self.signalled = number
