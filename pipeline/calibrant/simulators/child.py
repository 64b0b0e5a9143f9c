"""The process in which a simulator lives, so that its crash or hang takes nothing else down.

It is sent the simulator, and then requests. A request is a job and a list of items; each item gets one
reply, `("ok", job(call, item))`, `("failed", reason)` or `("stopped", error)`.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import calibrant.simulators.jobs  # noqa: F401 - now, so that the first run is not timed with it
from calibrant.errors import InputError
from calibrant.simulators.call import Call, PythonCall
from calibrant.simulators.ending import MARKER
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.python import PythonSimulator

# When the parent dies, however it dies, this shell ends all that the simulator started, in its group or not.
_UNDERTAKER = f"""trap '' TERM; read _
kill -s KILL $(grep -lsz "^{MARKER}=$0" /proc/[0-9]*/environ | cut -d/ -f3) 0"""


def main(channel: int, lifeline: int) -> None:
    subprocess.Popen(["/bin/sh", "-c", _UNDERTAKER, os.environ[MARKER]], stdin=lifeline, env={"PATH": os.defpath})
    os.close(lifeline)
    os.set_inheritable(channel, False)
    for number in (signal.SIGALRM, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)
    sys.dont_write_bytecode = True
    del sys.argv[1:]  # A simulator that is also a script may parse them.
    with Connection(channel) as parent, suppress(EOFError, ConnectionError):
        try:
            call = _call_for(parent.recv())
        except RunFailure as failure:
            parent.send(("failed", str(failure)))
            return
        parent.send(("ok", None))
        job = None
        while True:
            new_job, items = parent.recv()
            job = new_job or job
            for item in items:
                try:
                    reply = ("ok", job(call, item))  # type: ignore[misc]
                except RunFailure as failure:
                    reply = ("failed", str(failure))
                except (InputError, OSError) as error:  # A full disk, say, is no fault of this run.
                    reply = ("stopped", error)
                parent.send(reply)


def _call_for(simulator: Any) -> Call:
    if isinstance(simulator, PythonSimulator):
        return PythonCall(simulator)
    from calibrant.simulators.external.call import ProgramCall

    return ProgramCall(simulator)


if __name__ == "__main__":
    with suppress(OSError):  # Short of memory, the kernel should end the simulator and not its worker.
        Path("/proc/self/oom_score_adj").write_text("800")
    main(int(sys.argv[1]), int(sys.argv[2]))
