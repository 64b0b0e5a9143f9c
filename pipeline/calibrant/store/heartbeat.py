"""Heartbeats: files that say "this process is at work here", and stop saying so when the process dies.

A heartbeat file names a process and the time of its last beat. A reader on the same machine asks the operating system
whether that process lives. A reader on another machine can only see whether the beats go on. The driver keeps such a
file while it holds the store's lock, and a worker keeps one, called a claim, for the run that it is computing.
"""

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
"""Seconds between beats. Each beat is a write to a file system that may be shared."""
SILENCE = 20.0
"""Seconds without a beat after which a process on another machine counts as dead.

Less risks taking a stalled process for dead, and more delays whoever takes over from a dead one.
"""
_SURELY_DEAD_SILENCES = 30
"""A beat that is older than so many `SILENCE`s is not put down to the machines' clocks, and no next one is awaited."""
_BIRTH_TOLERANCE = 1.5
"""Seconds by which two readings of one process's birth may differ. Linux gives the boot time in whole seconds."""

_JOB_VARIABLES = ("CALIBRANT_JOB", "SLURM_JOB_ID", "PBS_JOBID")


@cache
def machine() -> str:
    """Return a name for the set of processes that this one can see: the host's name, then the pid namespace.

    Containers on one host each have their own.
    """
    namespace = ""
    with suppress(OSError):
        namespace = str(Path("/proc/self/ns/pid").readlink())
    return f"{socket.gethostname()} {namespace}".strip()


def job_id() -> str | None:
    """Return the id of the batch job that this process runs in, if any, without the server's name that PBS adds."""
    for variable in _JOB_VARIABLES:
        full_id = os.environ.get(variable)
        if full_id:
            return full_id.split(".")[0]
    return None


@dataclass(frozen=True)
class Process:
    """What identifies a process, in a form that can be written down and checked later."""

    machine: str
    """The host's name and the pid namespace, parted by a space."""
    pid: int
    birth: float
    """Seconds from boot to its start. With the pid, this tells a process from a later one that reuses its number."""
    job: str | None = None
    """The id of the batch job that it runs in."""

    @classmethod
    def of(cls, pid: int) -> "Process":
        """Identify a live process of this machine. It is taken to run in the same batch job as the caller."""
        birth = _birth(psutil.Process(pid))
        return cls(machine(), pid, birth, job_id())

    def __str__(self) -> str:
        host = self.machine.split()[0]
        description = f"process {self.pid} on {host}"
        if self.job:
            description += f" (job {self.job})"
        return description

    @property
    def is_here(self) -> bool:
        """Whether its pid is one of this machine, or of this container, and so can be looked up."""
        return self.machine == machine()

    def is_alive_here(self) -> bool:
        """Return whether this very process is running on this machine."""
        if not self.is_here:
            return False
        try:
            pid_holder = psutil.Process(self.pid)
            is_same_process = abs(_birth(pid_holder) - self.birth) < _BIRTH_TOLERANCE
            return is_same_process and pid_holder.status() != "zombie"
        except psutil.Error:
            return False


_cached_process = cache(Process.of)


def _this_process() -> Process:
    """Identify the calling process. The cache goes by pid, so a forked child is not taken for its parent."""
    return _cached_process(os.getpid())


def _birth(process: psutil.Process) -> float:
    """Return the seconds from boot to a process's start. Counted so, setting the clock changes nothing."""
    return process.create_time() - psutil.boot_time()


@dataclass
class Heartbeat:
    """A context manager that keeps a heartbeat file at `path` while its block runs, and then removes it."""

    path: Path
    delay: float = 0.0
    """Seconds before the first beat. Work that ends sooner than this is not worth a file."""
    _next_beat: float = 0.0
    """When the next beat is due, on the monotonic clock."""
    _process: Process = field(default_factory=_this_process)

    def __enter__(self) -> "Heartbeat":
        if self.delay:
            self._next_beat = time.monotonic() + self.delay
        else:
            self._beat()
        _heart().add(self)
        return self

    def __exit__(self, *_: object) -> None:
        _heart().discard(self)
        with suppress(OSError):
            self.path.unlink()

    def beat_if_due(self) -> None:
        if time.monotonic() > self._next_beat:
            self._beat()

    def _beat(self) -> None:
        self._next_beat = time.monotonic() + BEAT
        self._write()

    def _write(self) -> None:
        """Write the file, or fail in silence: a full disk must not hide the error of the write that matters."""
        content = {"process": asdict(self._process), "beat": time.time()}
        with suppress(OSError):
            write_json(self.path, content, durable=False)


@dataclass(frozen=True)
class Beat:
    """What a heartbeat file said when it was read."""

    process: Process
    time: float
    """Of the beat, in seconds since the epoch on the clock of that process's machine."""

    @classmethod
    def at(cls, path: Path) -> "Beat | None":
        """Read a heartbeat file. Return None if it is absent or unreadable."""
        try:
            content = read_json(path)
            return cls(Process(**content["process"]), content["beat"])
        except (TypeError, KeyError):
            return None

    def seems_alive(self) -> bool:
        """Return at once whether the process lives, trusting two machines' clocks to agree within a few seconds."""
        if self.process.is_here:
            return self.process.is_alive_here()
        return time.time() - self.time < SILENCE


def live_beat(path: Path) -> Beat | None:
    """Return the last beat of the live process whose heartbeat file is `path`, or None if there is none.

    This can take `SILENCE` seconds: a process on another machine is watched until it beats or has stayed silent.
    """
    beat = Beat.at(path)
    if beat is None:
        return None
    if beat.process.is_here:
        return beat if beat.seems_alive() else None
    return _await_next_beat(path, beat)


def _await_next_beat(path: Path, last_beat: Beat) -> Beat | None:
    """Watch a heartbeat file, and return what it says once it changes. Return None if it goes, or stays the same."""
    deadline = time.monotonic() + SILENCE
    while time.monotonic() < deadline:
        age = time.time() - last_beat.time
        if age >= _SURELY_DEAD_SILENCES * SILENCE:
            return None

        time.sleep(BEAT / 8)
        beat = Beat.at(path)
        if beat != last_beat:
            return beat
    return None


class _Heart:
    """The one thread that beats for all of a process's heartbeats."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._heartbeats: dict[int, Heartbeat] = {}
        threading.Thread(target=self._beat_for_ever, name="heartbeat", daemon=True).start()

    def add(self, heartbeat: Heartbeat) -> None:
        with self._lock:
            self._heartbeats[id(heartbeat)] = heartbeat

    def discard(self, heartbeat: Heartbeat) -> None:
        """Stop a heartbeat. Beats are written under the lock, so none can bring its file back after this returns."""
        with self._lock:
            self._heartbeats.pop(id(heartbeat), None)

    def _beat_for_ever(self) -> None:
        """Write each heartbeat's file whenever it is due."""
        while True:
            time.sleep(BEAT / 10)
            with self._lock:
                for heartbeat in self._heartbeats.values():
                    heartbeat.beat_if_due()


# The thread starts on first use. Threads do not survive a fork, so a child must start its own.
_heart = cache(_Heart)
os.register_at_fork(after_in_child=_heart.cache_clear)
