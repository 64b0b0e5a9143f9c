"""Jobs as processes of this machine."""

import os
import signal
import subprocess
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from calibrant.store.files import read_json, write_json
from calibrant.store.heartbeat import Process
from calibrant_cluster.queues.queue import Fate, JobState


@dataclass
class Local:
    """A `Queue` whose jobs are process groups on this machine. A job's id is the pid of its first process."""

    folder: Path
    """Where each job's process is recorded, so that a later driver can end exactly that one."""
    _children: list["subprocess.Popen[bytes]"] = field(default_factory=list)

    def submit(self, script: Path, after: str | None = None) -> str:
        """Start the script at once, in a process group of its own. `after` is ignored."""
        child = subprocess.Popen(
            ["/bin/sh", script], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True
        )
        self._children.append(child)
        write_json(self.folder / f"{child.pid}.process", asdict(Process.of(child.pid)), durable=False)
        return str(child.pid)

    def jobs(self, name: str) -> dict[str, JobState]:
        """Return the live jobs that this queue has started or its folder records. `name` is ignored."""
        self._children = [child for child in self._children if child.poll() is None]
        live_pids = {child.pid for child in self._children}

        for path in self.folder.glob("*.process"):
            record = read_json(path)
            if not record:
                continue
            process = Process(**record)
            if process.is_alive_here():
                live_pids.add(process.pid)
        return {str(pid): JobState("running") for pid in live_pids}

    def cancel(self, ids: Collection[str]) -> None:
        """Kill the process groups of those of the jobs that are alive."""
        for pid in self.jobs("").keys() & ids:
            with suppress(ProcessLookupError):
                os.killpg(int(pid), signal.SIGKILL)

    def fate(self, job_id: str) -> Fate:
        """Say that the job lives: a local one is never ended by degrees."""
        return "lives"

    def restarted_at(self) -> float:
        return 0.0
