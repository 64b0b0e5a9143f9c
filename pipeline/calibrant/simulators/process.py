"""Running a simulator in a long-lived child process, and starting another when it dies."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from calibrant.durations import spoken
from calibrant.errors import CampaignError, InputError
from calibrant.simulators.call import Call
from calibrant.simulators.ending import FROM_OUTSIDE, MARKER, kill_marked, tail, wait_for_own_end
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.simulator import Simulator

Job = Callable[[Call, Any], Any]

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMEXPR_NUM_THREADS")
_PATIENCE = 0.2
_STARTS = 3
_PROCESSES_KEPT = 2  # The simulator, and its cheap model.


class SimulatorProcess:
    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self._child: subprocess.Popen[bytes] | None = None
        self._job: Job | None = None

    def each(self, job: Job, items: Sequence[Any], calls: int = 1) -> list[Any]:
        """`job(call, item)` for each item, or the `RunFailure` in its place. A job makes `calls` calls."""
        results: list[Any] = []
        while len(results) < len(items):
            self.start()
            self._output.truncate(0)
            try:
                self._channel.send((None if job is self._job else job, items[len(results) :]))
                self._job = job
                while len(results) < len(items):
                    state, value = self._receive(self.simulator.patience(calls))
                    if state == "stopped":
                        raise value
                    results.append(value if state == "ok" else RunFailure(value))
            except (EOFError, ConnectionError, TimeoutError) as error:
                results.append(RunFailure(self._cause_of_death(isinstance(error, TimeoutError))))
            except BaseException:
                self.close()
                raise
        return results

    def start(self) -> None:
        """Import the simulator, unless it is running. Raises `InputError` if that cannot be done."""
        if self._child is not None and self._child.poll() is None:
            return
        for _ in range(_STARTS):
            self.close()
            self._require_unchanged()
            self._spawn()
            try:
                self._channel.send(self.simulator)
                state, problem = self._receive(None)
            except (EOFError, ConnectionError):
                problem = f"{self.simulator.folder}: importing {self.simulator.function} {self._cause_of_death(False)}"
                continue
            if state == "ok":
                self._require_unchanged()
                return
            break
        self.close()
        raise InputError(problem)

    def close(self) -> None:
        """End the child, and every process that it started."""
        if self._child is None:
            return
        child, self._child, self._job = self._child, None, None
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
        kill_marked(self._marker)
        child.wait()
        self._channel.close()
        self._output.close()
        os.close(self._lifeline)

    def _spawn(self) -> None:
        ours, theirs = socket.socketpair()
        far_end, self._lifeline = os.pipe()
        self._output = tempfile.TemporaryFile("a+b")  # noqa: SIM115 - lives as long as the child
        self._marker = uuid.uuid4().hex
        threads = dict.fromkeys(THREAD_VARIABLES, str(_threads_per_rank()))
        program = [sys.executable, "-P", "-u", "-X", "faulthandler", "-m", "calibrant.simulators.child"]
        with theirs:
            self._child = subprocess.Popen(
                [*program, str(theirs.fileno()), str(far_end)],
                pass_fds=(theirs.fileno(), far_end),
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=subprocess.STDOUT,
                env={**os.environ, **threads, MARKER: self._marker},
                start_new_session=True,
            )
        os.close(far_end)
        self._channel = Connection(ours.detach())

    def _receive(self, limit: float | None) -> Any:
        """The next reply. Processes that the simulator forked hold the channel open, so watch the child too."""
        assert self._child is not None
        began = time.monotonic()
        while not self._channel.poll(_PATIENCE):
            if self._child.poll() is not None and not self._channel.poll():
                raise EOFError
            if limit and time.monotonic() - began > limit:
                raise TimeoutError
        return self._channel.recv()

    def _cause_of_death(self, timed_out: bool) -> str:
        assert self._child is not None
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(0 if timed_out else 5)
        code = self._child.returncode
        said = tail(self._output).split("\nExtension modules:")[0].strip()
        self.close()
        if self.simulator.timeout and (timed_out or code == -signal.SIGALRM):
            cause = f"hit the timeout of {spoken(self.simulator.timeout)}"
        elif code is not None and code < 0:
            cause = f"was killed by {signal.Signals(-code).name}"
            if -code in FROM_OUTSIDE:
                wait_for_own_end(minimum=0.5)
                cause += " (out of memory?)" * (-code == signal.SIGKILL)
        else:
            cause = f"ended its process, with exit status {code}"
        return f"{cause}\n{said}".strip()

    def _require_unchanged(self) -> None:
        if not (first := self.simulator.folder / next(iter(self.simulator.code), "")).exists():
            raise CampaignError(
                f"{socket.gethostname()} cannot see {first}. Keep the simulator's files at one path on every node."
            )
        if changed := self.simulator.changed_files():
            self.close()
            raise CampaignError(
                f"{', '.join(changed)} changed while the campaign was running, so it stopped rather than mix "
                "two simulators. Run it again to choose how to go on."
            )


def _threads_per_rank() -> int:
    return max(1, int(os.environ.get("CALIBRANT_CORES", 1)) // int(os.environ.get("CALIBRANT_RANKS", 1)))


_local = threading.local()


def process_for(simulator: Simulator) -> SimulatorProcess:
    """This thread's process for the simulator, which lasts from one task to the next."""
    kept: list[SimulatorProcess] = vars(_local).setdefault("processes", [])
    for process in kept:
        if process.simulator is simulator or process.simulator == simulator:
            return process
    if len(kept) >= _PROCESSES_KEPT:
        kept.pop(0).close()
    kept.append(SimulatorProcess(simulator))
    return kept[-1]


def close_processes() -> None:
    """End this thread's."""
    for process in vars(_local).pop("processes", []):
        process.close()
