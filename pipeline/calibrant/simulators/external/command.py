"""Running a program's command in a run's folder, under its timeout."""

import os
import signal
import subprocess
import time
import uuid
from collections.abc import Mapping
from pathlib import Path

from calibrant.durations import format_duration
from calibrant.simulators.ending import (
    MARKER,
    OUTSIDE_SIGNAL_PAUSE,
    OUTSIDE_SIGNALS,
    kill_marked,
    pause_in_case_job_ends,
    tail_of_file,
)
from calibrant.simulators.outputs import RunFailure

STDOUT = "stdout.txt"
STDERR = "stderr.txt"

# A shell's exit status is 127 if it found no such command, and 128 + N if signal N killed the command.
_NOT_FOUND_STATUS = 127
_SIGNAL_STATUS_BASE = 128

# For its first 0.2 s a command is looked at every millisecond. Beside a longer run, a slower look costs little.
_QUICK_SECONDS = 0.2
_QUICK_POLL_SECONDS = 0.001


def run_command(words: list[str], variables: Mapping[str, str], folder: Path, timeout: float | None) -> None:
    """Run a command in `folder`, with more environment `variables`. Raises `RunFailure` unless its exit status is 0.

    What it prints goes to `STDOUT` and `STDERR` in the folder. After `timeout` seconds, it is killed with every process
    that it started.
    """
    # The run's marker extends that of this process, so that a search for either finds what the command starts.
    marker = f"{os.environ.get(MARKER, '')}-{uuid.uuid4().hex}"
    environment = {**os.environ, **variables, MARKER: marker, "PWD": str(folder)}
    with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
        try:
            process = subprocess.Popen(words, cwd=folder, stdout=stdout, stderr=stderr, env=environment)
        except OSError as error:
            raise RunFailure(f"cannot start {words[0]}: {error.strerror}") from None

    try:
        status = _wait(process, timeout)
    except subprocess.TimeoutExpired:
        kill_marked(marker, process.pid)
        process.wait()
        raise RunFailure(f"hit the timeout of {format_duration(timeout or 0)}") from None
    _require_success(status)


def last_output(folder: Path) -> str:
    """Return the last lines that the command in `folder` printed: first its standard output, then its errors."""
    tails = [tail_of_file(folder / STDOUT), tail_of_file(folder / STDERR)]
    return "\n".join(tail for tail in tails if tail)


def _wait(process: "subprocess.Popen[bytes]", timeout: float | None) -> int:
    """Return the process's exit status once it ends, or raise `TimeoutExpired`.

    `Popen.wait` with a timeout sleeps up to 50 ms between looks, which is long beside a quick program.
    """
    if not timeout:
        return process.wait()

    quick_until = time.monotonic() + min(timeout, _QUICK_SECONDS)
    while process.poll() is None and time.monotonic() < quick_until:
        time.sleep(_QUICK_POLL_SECONDS)
    return process.wait(max(timeout - _QUICK_SECONDS, _QUICK_POLL_SECONDS))


def _require_success(status: int) -> None:
    """Raise `RunFailure` unless the exit status is 0. A negative one stands for the signal that killed the process."""
    if status == 0:
        return

    signal_number = -status if status < 0 else status - _SIGNAL_STATUS_BASE
    if signal_number in OUTSIDE_SIGNALS:
        pause_in_case_job_ends(minimum=OUTSIDE_SIGNAL_PAUSE)
    if signal_number in list(signal.Signals):
        raise RunFailure(f"the command was killed by {signal.Signals(signal_number).name}")

    message = f"the command ended with exit status {status}"
    if status == _NOT_FOUND_STATUS:
        message += ". If it needs a file of the campaign's folder, list it under `files`"
    raise RunFailure(message)
