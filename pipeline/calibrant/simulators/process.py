"""Running a simulator in a long-lived child process, and starting another when it dies.

This is the parent's side. The module `child` is the other side, and lists the messages that pass between them.
"""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from calibrant.durations import format_duration
from calibrant.errors import CampaignError, InputError
from calibrant.simulators.call import Call
from calibrant.simulators.clock import READING_SECONDS, awake_seconds
from calibrant.simulators.ending import MARKER, kill_marked, killed_by, tail_of_stream
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.simulator import Simulator

Job = Callable[[Call, Any], Any]
"""A function that the child calls with the loaded simulator and one item."""

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMEXPR_NUM_THREADS")

# The seconds that a child gets to exit once its channel has closed, so that its exit status can be told.
_EXIT_SECONDS = 5
# A child that dies while importing may have been unlucky. If it does so this often, the simulator is blamed.
_MAX_STARTS = 3
_PROCESSES_KEPT = 2  # The simulator, and its cheap model.


class SimulatorProcess:
    """A child process that has one simulator loaded. It starts when it is needed, and again after it has died."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self._child: subprocess.Popen[bytes] | None = None
        self._last_job: Job | None = None

    def map(self, job: Job, items: Sequence[Any], calls: int = 1) -> list[Any]:
        """Return `job(call, item)` for each item, as the child computes it, with a `RunFailure` for a failure.

        If the child dies or hangs, the item in hand has failed, and a new child does the rest. `calls` is how often the
        job calls the simulator for one item, which decides how long it may take.
        """
        results: list[Any] = []
        while len(results) < len(items):
            self.start()
            self._output.truncate(0)
            try:
                self._send(job, items[len(results) :])
                while len(results) < len(items):
                    results.append(self._receive_result(calls))
            except (EOFError, ConnectionError, TimeoutError) as error:
                reason = self._close_and_explain(timed_out=isinstance(error, TimeoutError))
                results.append(RunFailure(reason))
            except BaseException:
                self.close()
                raise
        return results

    def start(self) -> None:
        """Start the child and have it import the simulator, unless it is running. Raises `InputError` if that fails."""
        if self._child is not None and self._child.poll() is None:
            return

        for _ in range(_MAX_STARTS):
            self.close()
            self._require_unchanged()
            self._spawn()
            try:
                self._channel.send(self.simulator)
                state, problem = self._receive(time_limit=None)
            except (EOFError, ConnectionError):
                reason = self._close_and_explain(timed_out=False)
                problem = f"{self.simulator.folder}: importing {self.simulator.function} {reason}"
                continue
            if state == "ok":
                self._require_unchanged()  # A file may have been edited while the child was importing it.
                return
            break  # The import raised an error, which another start would only repeat.

        self.close()
        raise InputError(problem)

    def last_output(self) -> str:
        """Return the last of what the child has printed during the latest `map`, or "" if it has died."""
        return "" if self._child is None else tail_of_stream(self._output)

    def close(self) -> None:
        """End the child, and every process that it started."""
        child = self._child
        if child is None:
            return
        self._child = None
        self._last_job = None

        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
        kill_marked(self._marker)
        child.wait()

        self._channel.close()
        self._output.close()
        os.close(self._lifeline)

    def _spawn(self) -> None:
        """Start a child in a process group of its own, with a channel for messages and a file for what it prints.

        Nothing is ever written to the lifeline. That pipe closes when this process dies, and the child is then killed.
        """
        parent_socket, child_socket = socket.socketpair()
        child_lifeline, self._lifeline = os.pipe()
        self._output = tempfile.TemporaryFile("a+b")  # noqa: SIM115 - lives as long as the child
        self._marker = uuid.uuid4().hex

        threads = dict.fromkeys(THREAD_VARIABLES, str(_threads_per_rank()))
        program = [sys.executable, "-P", "-u", "-X", "faulthandler", "-m", "calibrant.simulators.child"]
        # A session of its own keeps the child from the user's terminal. But PBS suspends only a job's own session.
        grouping: dict[str, Any] = (
            {"process_group": 0} if "CALIBRANT_JOB" in os.environ else {"start_new_session": True}
        )
        with child_socket:
            self._child = subprocess.Popen(
                [*program, str(child_socket.fileno()), str(child_lifeline)],
                pass_fds=(child_socket.fileno(), child_lifeline),
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=subprocess.STDOUT,
                env={**os.environ, **threads, MARKER: self._marker},
                **grouping,
            )
        os.close(child_lifeline)
        self._channel = Connection(parent_socket.detach())

    def _send(self, job: Job, items: Sequence[Any]) -> None:
        """Send a request. A job may be large, so it is left out if the child has it from the last request."""
        new_job = None if job is self._last_job else job
        self._channel.send((new_job, items))
        self._last_job = job

    def _receive_result(self, calls: int) -> Any:
        """Return the next item's result or its `RunFailure`. An error that was no fault of the run is raised."""
        hang_timeout = self.simulator.hang_timeout(calls)
        state, value = self._receive(hang_timeout)
        while state in ("calling", "returned"):
            state, value = self._receive(self.simulator.timeout if state == "calling" else hang_timeout)

        if state == "stopped":
            raise value
        return value if state == "ok" else RunFailure(value)

    def _receive(self, time_limit: float | None) -> Any:
        """Return the next reply. Raises `EOFError` if the child has died, and `TimeoutError` after so many seconds.

        Processes that the simulator forked hold the channel open, so the child itself is watched too.
        """
        assert self._child is not None
        began = awake_seconds()
        while not self._channel.poll(min(READING_SECONDS, time_limit or READING_SECONDS)):
            if self._child.poll() is not None and not self._channel.poll():
                raise EOFError
            if time_limit and awake_seconds() - began > time_limit:
                raise TimeoutError
        return self._channel.recv()

    def _close_and_explain(self, timed_out: bool) -> str:
        """Return how a child died or hung, with the last of what it printed, and clear up after it."""
        assert self._child is not None
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(0 if timed_out else _EXIT_SECONDS)
        status = self._child.returncode
        # Python's report of a crash ends with a long list of modules, which tells the user nothing.
        last_output = tail_of_stream(self._output).split("\nExtension modules:")[0].strip()
        self.close()

        if self.simulator.timeout and timed_out:
            cause = f"hit the timeout of {format_duration(self.simulator.timeout)}"
        elif status is not None and status < 0:
            cause = killed_by(-status)
            if -status == signal.SIGKILL:
                cause += " (out of memory?)"
        else:
            cause = f"ended its process, with exit status {status}"
        return f"{cause}\n{last_output}".strip()

    def _require_unchanged(self) -> None:
        """Raise `CampaignError` unless this node sees the simulator's files as they were when the campaign was read."""
        first_file = self.simulator.folder / next(iter(self.simulator.code), "")
        if not first_file.exists():
            raise CampaignError(
                f"{socket.gethostname()} cannot see {first_file}. Keep the simulator's files at one path on every node."
            )

        change = self.simulator.describe_change()
        if change:
            self.close()
            raise CampaignError(change)


def _threads_per_rank() -> int:
    """Return how many threads each MPI rank of a run may use: the run's cores, shared among its ranks."""
    cores = int(os.environ.get("CALIBRANT_CORES", 1))
    ranks = int(os.environ.get("CALIBRANT_RANKS", 1))
    return max(1, cores // ranks)


_thread_state = threading.local()


def process_for(simulator: Simulator) -> SimulatorProcess:
    """Return this thread's process for the simulator, which lasts from one task to the next."""
    processes: list[SimulatorProcess] = vars(_thread_state).setdefault("processes", [])
    for process in processes:
        if process.simulator is simulator or process.simulator == simulator:
            return process

    if len(processes) >= _PROCESSES_KEPT:
        oldest = processes.pop(0)
        oldest.close()
    process = SimulatorProcess(simulator)
    processes.append(process)
    return process


def close_processes() -> None:
    """End all the simulators' processes that this thread keeps."""
    for process in vars(_thread_state).pop("processes", []):
        process.close()
