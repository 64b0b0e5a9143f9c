"""Running a program's command in a run's folder, under its timeout."""

import os
import re
import signal
import subprocess
import threading
import uuid
from collections.abc import Mapping
from pathlib import Path

from calibrant.durations import format_duration
from calibrant.simulators.clock import READING_SECONDS, awake_seconds
from calibrant.simulators.ending import MARKER, kill_marked, killed_by, tail_of_file
from calibrant.simulators.outputs import RunFailure

STDOUT = "stdout.txt"
STDERR = "stderr.txt"

# A shell's exit status is 127 if it found no such command, and 128 + N if signal N killed the command.
_NOT_FOUND_STATUS = 127
_SIGNAL_STATUS_BASE = 128

_STEP_CANCELLED = re.compile(r"\*\*\* STEP \S+ ON \S+ CANCELLED AT")
"""Slurm's words on ending what `srun` has started. A solver may then save what it has so far, and exit with 0."""

_COMPLAINT = re.compile(r"(?<!\bno )(?<!\b0 )(error\b|\bfatal|\babort|\bfailed\b|\bdiverge|exception\b)", re.IGNORECASE)
_LONGEST_LINE = 200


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
    _require_success(status, folder)
    if _STEP_CANCELLED.search(tail_of_file(folder / STDERR)):
        raise RunFailure("Slurm cut the command short")


def last_output(folder: Path) -> str:
    """Return the last lines that the command in `folder` printed: first its standard output, then its errors."""
    tails = [tail_of_file(folder / STDOUT), tail_of_file(folder / STDERR)]
    return "\n".join(tail for tail in tails if tail)


def last_complaint(folder: Path) -> str:
    """Return the last of those lines that speaks of an error, or an empty text."""
    complaints = [line for line in _last_lines(folder) if _COMPLAINT.search(line)]
    return complaints[-1] if complaints else ""


def _last_lines(folder: Path) -> list[str]:
    """Return those of the last lines that have a word in them, each cut to a readable length."""
    lines = [" ".join(line.split()) for line in last_output(folder).splitlines()]
    return [line[:_LONGEST_LINE] for line in lines if re.search(r"[^\W\d_]{2}", line)]


def _wait(process: "subprocess.Popen[bytes]", timeout: float | None) -> int:
    """Return the process's exit status once it ends, or raise `TimeoutExpired`.

    Time spent suspended does not count. A thread does the waiting, since `Popen.wait` with a timeout sleeps up to
    50 ms between looks, which is long beside a quick program.
    """
    if not timeout:
        return process.wait()

    began = awake_seconds()
    waiter = threading.Thread(target=process.wait, daemon=True)
    waiter.start()
    while waiter.is_alive():
        seconds_left = timeout - (awake_seconds() - began)
        if seconds_left <= 0:
            raise subprocess.TimeoutExpired(process.args, timeout)
        waiter.join(min(seconds_left, READING_SECONDS))
    return process.returncode


def _require_success(status: int, folder: Path) -> None:
    """Raise `RunFailure` unless the exit status is 0. A negative one stands for the signal that killed the process."""
    if status == 0:
        return

    signal_number = -status if status < 0 else status - _SIGNAL_STATUS_BASE
    if signal_number in list(signal.Signals):
        raise RunFailure(f"the command {killed_by(signal_number)}")

    message = f"the command ended with exit status {status}"
    if lines := _last_lines(folder):
        message += f": {last_complaint(folder) or lines[-1]}"
    if status == _NOT_FOUND_STATUS:
        message += ". If it needs a file of the campaign's folder, list it under `files`"
    raise RunFailure(message)
