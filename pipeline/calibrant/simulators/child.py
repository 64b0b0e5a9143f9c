"""The process in which a simulator lives, so that its crash or hang takes nothing else down.

`SimulatorProcess` starts this module by its name and sends it the simulator, and then requests. A request is a job
(see `jobs`) and a list of items. Each item gets one reply:

- `("ok", job(call, item))`, where `call` is the loaded simulator;
- `("failed", reason)`, if the run failed;
- `("stopped", error)`, if something is wrong that is no fault of the run.

A Python function with a timeout is also announced, by `("calling", None)` before each call and `("returned", None)`
after it. The parent keeps the time, since it can end this process even inside compiled code.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import calibrant.simulators.jobs  # noqa: F401 - imported at the start, so that the first run is not timed with it
from calibrant.errors import InputError
from calibrant.simulators.call import Call
from calibrant.simulators.ending import MARKER
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.python import PythonSimulator
from calibrant.simulators.python_call import PythonCall

# When the parent dies, however it dies, this shell's input closes. It then ends all that the simulator started, in its
# process group or not: the processes whose environment holds the marker ($0), and the group itself (0).
_CLEAN_UP_SCRIPT = f"""trap '' TERM; read _
kill -s KILL $(grep -lsz "^{MARKER}=$0" /proc/[0-9]*/environ | cut -d/ -f3) 0"""

# Short of memory, the kernel should end the simulator and not its worker. Linux's scale ends at 1000.
_OUT_OF_MEMORY_SCORE = "800"


def main(channel: int, lifeline: int) -> None:
    """Load the simulator, and answer the parent's requests until it hangs up.

    Both arguments are file descriptors: `channel` is a socket to the parent, and `lifeline` is a pipe that closes when
    the parent dies.
    """
    clean_up = ["/bin/sh", "-c", _CLEAN_UP_SCRIPT, os.environ[MARKER]]
    subprocess.Popen(clean_up, stdin=lifeline, env={"PATH": os.defpath})
    os.close(lifeline)
    os.set_inheritable(channel, False)

    for number in (signal.SIGALRM, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)
    sys.dont_write_bytecode = True
    del sys.argv[1:]  # A simulator that is also a script may parse them.

    with Connection(channel) as parent, suppress(EOFError, ConnectionError):
        try:
            call = _load(parent.recv(), parent)
        except RunFailure as failure:
            parent.send(("failed", str(failure)))
            return
        parent.send(("ok", None))

        while True:
            sent_job, items = parent.recv()
            if sent_job is not None:  # The parent sends a job only when it differs from the last.
                job = sent_job
            for item in items:
                parent.send(_reply(job, call, item))


def _load(simulator: Any, parent: Connection) -> Call:
    """Return the simulator ready to run. A Python simulator is spared the imports that programs need."""
    if isinstance(simulator, PythonSimulator):
        return PythonCall(simulator, announce=lambda state: parent.send((state, None)))
    from calibrant.simulators.external.call import ProgramCall

    return ProgramCall(simulator)


def _reply(job: Callable[[Call, Any], Any], call: Call, item: Any) -> tuple[str, Any]:
    """Do the job for one item, and return the reply for the parent."""
    try:
        return "ok", job(call, item)
    except RunFailure as failure:
        return "failed", str(failure)
    except (InputError, OSError) as error:  # A full disk, say, is no fault of this run.
        return "stopped", error


if __name__ == "__main__":
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(_OUT_OF_MEMORY_SCORE)
    main(int(sys.argv[1]), int(sys.argv[2]))
