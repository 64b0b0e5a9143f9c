"""A driver's account of itself: on standard error, and in the store for `status` and Prefect."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from calibrant.durations import spoken
from calibrant.store.attempts import Attempt, StageProgress
from calibrant.store.layout import Layout

_LOGGERS = ("calibrant", "calibrant_cluster", "calibrant_flows")
_MESSAGES_KEPT = 2000
_LINE_SECONDS = (5.0, 300.0)


class Progress(logging.Handler):
    def __init__(self, layout: Layout, quiet: bool) -> None:
        super().__init__(logging.INFO)
        self.jobs: Callable[[], list[dict[str, Any]]] = list
        self.outcome = "interrupted", ""
        """The status and the error that `end` will record."""
        self._layout = layout
        self._console = Console(stderr=True, quiet=quiet, highlight=False, markup=False, emoji=False, soft_wrap=True)
        self._stages: list[StageProgress] = []
        self._messages: list[tuple[float, int, str]] = []
        self._attempt: Attempt | None = None
        self._saving = threading.Lock()
        self._spinner = Spinner("dots")

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if len(self._messages) < _MESSAGES_KEPT:
            self._messages.append((record.created, record.levelno, text))
        with suppress(OSError):  # The terminal may be gone, or the log's disk full.
            self._console.print(text, style="yellow" if record.levelno >= logging.WARNING else None)

    @contextmanager
    def showing(self) -> Iterator[None]:
        with ExitStack() as stack:
            for logger in map(logging.getLogger, _LOGGERS):
                stack.callback(logger.setLevel, logger.level)
                stack.callback(logger.removeHandler, self)
                logger.addHandler(self)
                logger.setLevel(logging.INFO)
            if self._console.is_terminal:
                stack.enter_context(
                    Live(
                        self._spinner,
                        console=self._console,
                        transient=True,
                        redirect_stdout=False,
                        refresh_per_second=4,
                    )
                )
            done = threading.Event()
            thread = threading.Thread(target=self._tick, args=(done,), name="progress", daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(done.set)
            yield

    def begin(self, attempt: Attempt) -> None:
        attempt.stages, attempt.messages = self._stages, self._messages
        attempt.save(self._layout)
        self._attempt = attempt

    def end(self) -> None:
        if self._attempt:
            with self._saving:
                self._attempt.status, self._attempt.error = self.outcome
            self._save()
            self._attempt = None

    @contextmanager
    def stage(self, name: str) -> Iterator[StageProgress]:
        stage = StageProgress(name)
        self._stages.append(stage)
        self._save()
        yield stage
        stage.ended = time.time()
        logging.getLogger(__name__).info("%s (%s)", stage, spoken(stage.ended - stage.started))

    def _tick(self, done: threading.Event) -> None:
        """Where there is no terminal to redraw, print a line now and then, ever more rarely."""
        line, printed, saved = "", time.time(), 0.0
        while not done.wait(0.25):
            now = time.time()
            if now - saved > 1:
                saved = now
                self._save()
            if not self._stages or (stage := self._stages[-1]).ended:
                self._spinner.update(text=" ")
                continue
            waiting = [job for job in self.jobs() if job["state"] == "queued"]
            text = str(stage) + (f"; {len(waiting)} queued job{'s' * (len(waiting) > 1)}" if waiting else "")
            self._spinner.update(text=Text(text))
            pause = min(max((now - stage.started) / 4, _LINE_SECONDS[0]), _LINE_SECONDS[1])
            if not self._console.is_terminal and text != line and now - max(printed, stage.started) > pause:
                line, printed = text, now
                with suppress(OSError):
                    self._console.print(text)

    def _save(self) -> None:
        with self._saving, suppress(OSError):
            if attempt := self._attempt:
                attempt.jobs = self.jobs()
                attempt.save(self._layout)
