"""The ways a driver is told to stop. Each only raises a flag, so that no write is ever cut short."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from calibrant.store.layout import Layout


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, SIGTERM, a hang-up or `calibrant cancel`."""


class OutOfTime(Interrupted):
    """The driver's own job is near its walltime."""


@dataclass
class Stop:
    layout: Layout
    deadline: float | None = None
    signalled: int | None = None
    _looked: float = 0.0

    def check(self) -> None:
        now = time.time()
        if self.signalled:
            raise Interrupted(f"interrupted by {signal.Signals(self.signalled).name}")
        if now - self._looked > 0.5:
            self._looked = now
            if self.layout.cancel_request.exists():
                raise Interrupted("cancelled")
        if self.deadline and now > self.deadline:
            raise OutOfTime("the driver's job is near its walltime")

    @contextmanager
    def listening(self) -> Iterator[None]:
        """A second Ctrl-C stops at once. A signal that was being ignored, as under nohup, still is."""

        def hear(number: int, frame: object) -> None:
            if self.signalled == number == signal.SIGINT:
                raise KeyboardInterrupt
            self.signalled = number

        numbers = [signal.SIGINT, signal.SIGTERM]
        numbers += [signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) != signal.SIG_IGN)
        is_main = threading.current_thread() is threading.main_thread()
        earlier = {number: signal.signal(number, hear) for number in numbers if is_main}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler or signal.SIG_DFL)
