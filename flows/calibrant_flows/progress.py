"""A driver's progress: shown on standard error, and saved in the store for `calibrant status` and Prefect.

What is saved is an `Attempt`: the record of one driver's turn at a campaign, with its stages, messages and jobs.
"""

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

from calibrant.durations import format_duration
from calibrant.store.attempts import Attempt, StageProgress
from calibrant.store.layout import Layout
from calibrant_flows.notebook import NotebookBar, is_in_notebook

log = logging.getLogger(__name__)

_LOGGER_NAMES = ("calibrant", "calibrant_cluster", "calibrant_flows")

_MAX_SAVED_MESSAGES = 2000
"""Later messages are printed but not saved, since every save writes all of them again."""

_SAVE_SECONDS = 1
"""The time between two saves of the attempt, and so about how stale `calibrant status` may be."""

# Where there is no terminal, the pause between two lines about a stage is a quarter of its age, within these bounds.
# A short stage then shows signs of life, and a long one does not fill the log.
_MIN_LINE_SECONDS = 5.0
_MAX_LINE_SECONDS = 300.0


class Progress(logging.Handler):
    """Shows and saves a driver's stages, and, as a logging handler, its messages. If `quiet`, it only saves them."""

    def __init__(self, layout: Layout, quiet: bool) -> None:
        super().__init__(logging.INFO)
        self.jobs: Callable[[], list[dict[str, Any]]] = list
        """Returns a description of each of the workers' batch jobs. There are none until the owner sets this."""
        self.slot_seconds: Callable[[], dict[str, float]] = dict
        """Likewise returns how the workers' time was spent."""
        self.outcome = ("interrupted", "")
        """The status and the error that `end` will record."""

        self._layout = layout
        self._wants_bar = is_in_notebook() and not quiet
        self._bar: NotebookBar | None = None
        self._console = Console(
            stderr=True,
            quiet=quiet,
            highlight=False,
            markup=False,
            emoji=False,
            soft_wrap=True,
            force_jupyter=False,
            force_terminal=False if is_in_notebook() else None,  # A kernel poses as a terminal, to get colours.
        )
        self._spinner = Spinner("dots")
        self._stages: list[StageProgress] = []
        self._messages: list[tuple[float, int, str]] = []
        self._attempt: Attempt | None = None
        self._save_lock = threading.Lock()

    def emit(self, record: logging.LogRecord) -> None:
        """Print a logged message, and keep it for the attempt's record."""
        text = record.getMessage()
        if len(self._messages) < _MAX_SAVED_MESSAGES:
            self._messages.append((record.created, record.levelno, text))

        if record.levelno >= logging.WARNING:
            self._print(text, "yellow")
        elif not self._wants_bar:
            self._print(text)

    @contextmanager
    def showing(self) -> Iterator[None]:
        """Within the block, take Calibrant's log messages, and keep the display and the saved attempt up to date."""
        with ExitStack() as stack:
            for name in _LOGGER_NAMES:
                logger = logging.getLogger(name)
                stack.callback(logger.setLevel, logger.level)
                stack.callback(logger.removeHandler, self)
                logger.addHandler(self)
                logger.setLevel(logging.INFO)

            if self._console.is_terminal:
                display = Live(
                    self._spinner, console=self._console, transient=True, redirect_stdout=False, refresh_per_second=4
                )
                stack.enter_context(display)

            if self._wants_bar:
                stack.enter_context(self._showing_bar())

            done = threading.Event()
            thread = threading.Thread(target=self._refresh_until, args=(done,), name="progress", daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(done.set)
            yield

    @contextmanager
    def _showing_bar(self) -> Iterator[None]:
        """Within the block, show a notebook's bar. It ends with the time taken, or the stage that was cut short."""
        began = time.monotonic()
        bar = self._bar = NotebookBar()
        try:
            yield
        except BaseException:
            bar.finish(f"stopped at {self._stages[-1]}" if self._stages else "stopped", is_complete=False)
            raise
        bar.finish(f"done in {format_duration(time.monotonic() - began)}", is_complete=True)

    def begin(self, attempt: Attempt) -> None:
        """Start saving progress as that attempt, with the stages and messages that have come already."""
        attempt.stages = self._stages
        attempt.messages = self._messages
        attempt.save(self._layout)
        self._attempt = attempt

    def end(self) -> None:
        """Save the attempt for the last time, with `outcome`. This does nothing if none has begun."""
        if self._attempt:
            with self._save_lock:
                self._attempt.status, self._attempt.error = self.outcome
            self._save()
            self._attempt = None

    @contextmanager
    def stage(self, name: str) -> Iterator[StageProgress]:
        """Yield the record of a new stage, for the block to update. The stage is marked as ended unless it raises."""
        stage = StageProgress(name)
        self._stages.append(stage)
        self._save()

        yield stage

        stage.ended = time.time()
        log.info("%s (%s)", stage, format_duration(stage.ended - stage.started))

    def _refresh_until(self, done: threading.Event) -> None:
        """Keep saving the attempt and showing its present stage, until `done` is set.

        Where there is no terminal to redraw, print a line now and then, ever more rarely.
        """
        printed_line = ""
        printed_at = time.time()
        saved_at = 0.0
        while not done.wait(0.25):
            now = time.time()
            if now - saved_at > _SAVE_SECONDS:
                saved_at = now
                self._save()

            stage = self._stages[-1] if self._stages else None
            if stage is None or stage.ended:
                self._spinner.update(text=" ")
                continue

            line = self._describe(stage)
            self._spinner.update(text=Text(line))
            if self._bar:
                self._bar.show(line, stage)
            if self._bar or self._console.is_terminal or line == printed_line:
                continue

            stage_age = now - stage.started
            pause = min(max(stage_age / 4, _MIN_LINE_SECONDS), _MAX_LINE_SECONDS)
            if now - max(printed_at, stage.started) > pause:
                printed_line = line
                printed_at = now
                self._print(line)

    def _describe(self, stage: StageProgress) -> str:
        """Return a line with the stage's progress, and the number of queued jobs if there are any."""
        queued = [job for job in self.jobs() if job["state"] == "queued"]
        if not queued:
            return str(stage)
        noun = "jobs" if len(queued) > 1 else "job"
        return f"{stage}; {len(queued)} queued {noun}"

    def _print(self, text: str, style: str | None = None) -> None:
        with suppress(OSError):  # The terminal may be gone, or the log's disk full.
            self._console.print(text, style=style)

    def _save(self) -> None:
        """Save the attempt with its present jobs, if one has begun. A failed write is ignored: it loses no result."""
        with self._save_lock, suppress(OSError):
            attempt = self._attempt  # Read once, since `end` may clear it from another thread.
            if attempt:
                attempt.jobs = self.jobs()
                attempt.slot_seconds = self.slot_seconds()
                attempt.save(self._layout)
