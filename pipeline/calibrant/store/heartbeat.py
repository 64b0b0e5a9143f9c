"""A file that says "this process is at work here", and stops saying so when the process dies."""

import os
import socket
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path

import psutil

from calibrant.store.files import read_json, write_json

BEAT = 2.0
SILENCE = 20.0
"""Seconds without a beat after which a process on another machine counts as dead."""


@cache
def machine() -> str:
    """Names the set of processes that this one can see. Containers on one host each have their own."""
    namespace = ""
    with suppress(OSError):
        namespace = str(Path("/proc/self/ns/pid").readlink())
    return f"{socket.gethostname()} {namespace}".strip()


def job_id() -> str | None:
    """The batch job that this process runs in, without the server's name that PBS adds."""
    ids = (os.environ.get(name) for name in ("CALIBRANT_JOB", "SLURM_JOB_ID", "PBS_JOBID"))
    return next((found.split(".")[0] for found in ids if found), None)


@dataclass(frozen=True)
class Process:
    machine: str
    pid: int
    birth: float
    """With the pid, this tells a process from a later one that reuses its number."""
    job: str | None = None

    @classmethod
    def of(cls, pid: int) -> "Process":
        return cls(machine(), pid, _birth(psutil.Process(pid)), job_id())

    def __str__(self) -> str:
        return f"process {self.pid} on {self.machine.split()[0]}" + (f" (job {self.job})" if self.job else "")

    @property
    def is_here(self) -> bool:
        return self.machine == machine()

    def is_alive_here(self) -> bool:
        try:
            found = psutil.Process(self.pid)
            return self.is_here and abs(_birth(found) - self.birth) < 1.5 and found.status() != "zombie"
        except psutil.Error:
            return False


_this_process = cache(Process.of)


def _birth(process: psutil.Process) -> float:
    return process.create_time() - psutil.boot_time()  # Since boot, so that setting the clock changes nothing.


@dataclass
class Heartbeat:
    path: Path
    delay: float = 0.0
    """Work that ends sooner than this is not worth a file."""
    _due: float = 0.0
    _process: Process = field(default_factory=lambda: _this_process(os.getpid()))

    def __enter__(self) -> "Heartbeat":
        self._due = time.monotonic() + (self.delay or BEAT)
        if not self.delay:
            self._write()
        _heart().add(self)
        return self

    def __exit__(self, *_: object) -> None:
        _heart().discard(self)
        with suppress(OSError):
            self.path.unlink()

    def _write(self) -> None:
        with suppress(OSError):  # A full disk must not hide the error of the write that matters.
            content = {"process": asdict(self._process), "beat": time.time()}
            write_json(self.path, content, durable=False)


@dataclass(frozen=True)
class Sighting:
    process: Process
    beat: float

    @classmethod
    def at(cls, path: Path) -> "Sighting | None":
        try:
            content = read_json(path)
            return cls(Process(**content["process"]), content["beat"])
        except (TypeError, KeyError):
            return None

    def seems_alive(self) -> bool:
        """An answer at once, which trusts the two machines' clocks to agree within a few seconds."""
        return self.process.is_alive_here() if self.process.is_here else time.time() - self.beat < SILENCE


def living(path: Path) -> Sighting | None:
    """Who is at work at `path`. A process on another machine is watched until it beats or stays silent."""
    first = Sighting.at(path)
    if first is None or first.process.is_here:
        return first if first and first.seems_alive() else None
    deadline = time.monotonic() + SILENCE
    while time.monotonic() < deadline and time.time() - first.beat < 30 * SILENCE:
        time.sleep(BEAT / 8)
        if (now := Sighting.at(path)) != first:
            return now
    return None


class _Heart:
    """One thread beats for all of a process's presences."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._present: dict[int, Heartbeat] = {}
        threading.Thread(target=self._beat, name="heartbeat", daemon=True).start()

    def add(self, presence: Heartbeat) -> None:
        with self._lock:
            self._present[id(presence)] = presence

    def discard(self, presence: Heartbeat) -> None:
        with self._lock:
            self._present.pop(id(presence), None)

    def _beat(self) -> None:
        while True:
            time.sleep(BEAT / 10)
            with self._lock:
                for presence in self._present.values():
                    if time.monotonic() > presence._due:
                        presence._due = time.monotonic() + BEAT
                        presence._write()


_heart = cache(_Heart)
os.register_at_fork(after_in_child=_heart.cache_clear)
