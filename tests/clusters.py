"""What the tests on real schedulers share: profiles, and scheduler commands that fail on cue."""

import os
import shutil

from helpers import executable, wait_for

QUIET = "--no-tracking"

TIMED_OUT = "error: Socket timed out on send/recv operation"
AT_JOB_LIMIT = (
    "error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: Batch job submission failed: "
    "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
)


def profile(folder, **keys):
    base = {"scheduler": "slurm", "queue": "debug", "cores": 1, "memory": "2GB", "walltime": "30min", "jobs": 2}
    lines = [f"{key} = {value!r}" for key, value in {**base, "host": "127.0.0.1", **keys}.items() if value is not None]
    (folder / "cluster.toml").write_text("\n".join(lines))
    return "--cluster", folder / "cluster.toml"


def finished(shell, folder, seconds=450):
    """The status once a submitted campaign has ended and left the queue."""
    wait_for(lambda: not shell.queue(), seconds, pause=0.5)
    return shell.json("status", folder)


def wrap(shell, folder, command, body):
    """Put a script before a scheduler's command. In its `body`, `$real` is that command and `$n` counts the calls."""
    wrappers = folder / "wrappers"
    wrappers.mkdir(exist_ok=True)
    count = wrappers / f"{command}.calls"
    opening = f'#!/bin/bash\nreal={shutil.which(command)}\necho "$*" >> {count}\nn=$(wc -l < {count})'
    executable(wrappers / command, f'{opening}\n{body}\nexec $real "$@"\n')
    shell.env["PATH"] = f"{wrappers}:{os.environ['PATH']}"


def refuse(words):
    """Shell words that end a wrapper as a scheduler's refusal would."""
    return f'{{ echo "{words}" >&2; exit 1; }}'


def preempt(slurm, seconds=1):
    """Take the whole cluster for a job of the highest priority, and return its id."""
    options = ["--parsable", "-p", "high", "-n", 40, "-o", "/dev/null"]
    return slurm.call("sbatch", *options, "--wrap", f"sleep {seconds}").stdout.strip()
