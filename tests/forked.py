"""The command's own `main` in a process of its own, forked from one that has its libraries loaded.

Loading those takes longer than most commands do, and the tests give some hundred of them.
"""

import ctypes
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["calibrant_flows.cli", "calibrant_flows.api", "calibrant.report.file", "arviz_stats"])


def run_forked(words, cwd=None, timeout=500, env=None, network_of=None):
    """`env` adds to the environment. With `network_of`, it has the network and the host name of that process."""
    environment = {**os.environ, **(env or {})}
    with tempfile.TemporaryDirectory() as scratch:
        outputs = [Path(scratch) / name for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_main, args=(words, cwd or Path.cwd(), environment, outputs, network_of))
        process.start()
        try:
            process.join(timeout)
        finally:
            process.kill()
            process.join()
        return subprocess.CompletedProcess(words, process.exitcode, *(path.read_text() for path in outputs))


def _main(words, cwd, environment, outputs, network_of):
    from calibrant_flows.cli import main

    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    for kind in ("net", "uts") if network_of else ():
        with Path(f"/proc/{network_of}/ns/{kind}").open() as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["calibrant", *words]
    main()
