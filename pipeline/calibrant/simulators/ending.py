"""Ending a simulator's processes, and describing how they ended."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

_OUTSIDE_SIGNALS = (signal.SIGTERM, signal.SIGKILL, signal.SIGINT, signal.SIGHUP)
"""The signals that a batch scheduler or a user sends, unlike those that a crash raises."""

_OUTSIDE_SIGNAL_PAUSE = 0.5
"""After such a signal has ended the simulator, this process waits at least so many seconds for it to come here too."""

MARKER = "CALIBRANT_RUN"
"""The environment variable that marks all that a run starts, so that processes which leave its group can be found."""

# A search for processes is repeated until it finds no new one. The limit ends it if they go on forking for ever.
_MAX_SEARCHES = 20

# How much of a simulator's output goes into the reason for a failure, which is stored and shown to the user.
_TAIL_BYTES = 1500
_TAIL_LINES = 15


def kill_marked(marker: str, root_pid: int | None = None) -> None:
    """Kill every process whose `MARKER` begins with `marker`, and also `root_pid` with its descendants.

    All are suspended before any is killed, so that none can fork in between.
    """
    suspended: set[psutil.Process] = set()
    for _ in range(_MAX_SEARCHES):
        new_processes = _find_processes(marker, root_pid) - suspended
        if not new_processes:
            break
        for process in new_processes:
            with suppress(psutil.Error):
                process.suspend()
        suspended |= new_processes

    for process in suspended:
        with suppress(psutil.Error):
            process.kill()


def pause_in_case_job_ends(minimum: float = 0.0) -> None:
    """Sleep before recording a failure, for `minimum` seconds or for `CALIBRANT_GRACE`, which batch jobs set.

    A batch scheduler that ends a job signals all its processes, and may reach the simulator first. This
    process then dies during the pause, and the run is lost rather than failed.
    """
    grace = float(os.environ.get("CALIBRANT_GRACE", 0))
    time.sleep(max(minimum, grace))


def killed_by(number: int) -> str:
    """Return a phrase like "was killed by SIGTERM", after a pause if the signal may be ending the whole job."""
    if number in _OUTSIDE_SIGNALS:
        pause_in_case_job_ends(minimum=_OUTSIDE_SIGNAL_PAUSE)
    name = signal.Signals(number).name if number in list(signal.Signals) else f"signal {number}"
    return f"was killed by {name}"


def tail_of_stream(stream: IO[bytes]) -> str:
    """Return the text at the end of an open file."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(max(0, size - _TAIL_BYTES))
    text = stream.read().decode(errors="replace")
    return text.replace("\0", "").strip()


def tail_of_file(path: Path) -> str:
    """Return the last lines of a file, or "" if it cannot be read."""
    try:
        with path.open("rb") as file:
            lines = tail_of_stream(file).split("\n")
    except OSError:
        return ""
    return "\n".join(lines[-_TAIL_LINES:])


def _find_processes(marker: str, root_pid: int | None) -> set[psutil.Process]:
    """Return the processes whose `MARKER` begins with `marker`, and also `root_pid` with its descendants."""
    processes = {process for process in psutil.process_iter() if _marker_of(process).startswith(marker)}
    if root_pid:
        with suppress(psutil.Error):
            root = psutil.Process(root_pid)
            processes |= {root, *root.children(recursive=True)}
    return processes


def _marker_of(process: psutil.Process) -> str:
    """Return the process's `MARKER`, or "" if it has none or its environment cannot be read."""
    try:
        return process.environ().get(MARKER, "")
    except (psutil.Error, OSError):
        return ""
