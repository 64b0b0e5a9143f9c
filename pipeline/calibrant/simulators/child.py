"""The process in which a Python simulator lives, so that its crash or hang takes nothing else down.

It is sent the simulator, and then requests. A request is a job and a list of items; each item gets one
reply, `("ok", job(call, item))` or `("failed", reason)`.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

import calibrant.simulators.jobs  # noqa: F401 - now, so that the first run is not timed with it
from calibrant.simulators.call import Call
from calibrant.simulators.outputs import RunFailure


def main(channel: int, lifeline: int) -> None:
    # When the parent dies, however it dies, this shell ends the process group that the simulator started.
    subprocess.Popen(["/bin/sh", "-c", "trap '' TERM; read _; kill -s KILL 0"], stdin=lifeline)
    os.close(lifeline)
    os.set_inheritable(channel, False)
    for number in (signal.SIGALRM, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)
    sys.dont_write_bytecode = True
    del sys.argv[1:]  # A simulator that is also a script may parse them.
    with Connection(channel) as parent, suppress(EOFError, ConnectionError):
        try:
            call = Call(parent.recv())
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
                parent.send(reply)


if __name__ == "__main__":
    with suppress(OSError):  # Short of memory, the kernel should end the simulator and not its worker.
        Path("/proc/self/oom_score_adj").write_text("800")
    main(int(sys.argv[1]), int(sys.argv[2]))
