"""How a simulator's processes end: by our hand, or by the batch scheduler's."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

FROM_OUTSIDE = (signal.SIGTERM, signal.SIGKILL, signal.SIGINT, signal.SIGHUP)

MARKER = "CALIBRANT_RUN"
"""In the environment of all that a run starts, so that processes which have left its group can still be found."""

_TAIL_BYTES, _TAIL_LINES = 1500, 15


def kill_marked(marker: str, root: int | None = None) -> None:
    """Kill a process's descendants, and every process whose marker begins so. All are stopped first, lest they fork."""
    found: set[psutil.Process] = set()
    for _ in range(20):
        now = {one for one in psutil.process_iter() if _marker(one).startswith(marker)}
        with suppress(psutil.Error):
            now |= {psutil.Process(root), *psutil.Process(root).children(recursive=True)} if root else set()
        if now <= found:
            break
        for process in now - found:
            with suppress(psutil.Error):
                process.suspend()
        found |= now
    for process in found:
        with suppress(psutil.Error):
            process.kill()


def wait_for_own_end(minimum: float = 0.0) -> None:
    """Pause before believing a failure.

    A batch scheduler that ends a job signals all its processes, and may reach the simulator first. This
    process then dies during the pause, and the run is lost rather than failed.
    """
    time.sleep(max(minimum, float(os.environ.get("CALIBRANT_GRACE", 0))))


def tail(output: Path | IO[bytes]) -> str:
    """The last of what was printed."""
    if isinstance(output, Path):
        with suppress(OSError), output.open("rb") as file:
            return "\n".join(tail(file).split("\n")[-_TAIL_LINES:])
        return ""
    output.seek(max(0, output.seek(0, os.SEEK_END) - _TAIL_BYTES))
    return output.read().decode(errors="replace").replace("\0", "").strip()


def _marker(process: psutil.Process) -> str:
    try:
        return process.environ().get(MARKER, "")
    except (psutil.Error, OSError):
        return ""
