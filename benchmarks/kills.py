"""SIGKILL a campaign at random moments, resume it, and compare it with one that was left alone.

python benchmarks/kills.py [KILLS]
"""

import itertools
import os
import random
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

import calibrant
from calibrant.examples import copy
from calibrant.store.layout import Layout
from calibrant.store.ledger import KEY, STATUS
from calibrant.store.lock import live_driver
from calibrant.store.store import Store

COMMAND = [Path(sys.executable).with_name("calibrant"), "run", "--no-tracking", "--workers", "2"]

LOGGED = """
import time as clock
import model

def simulate(x, M, k, m, time):
    with open("calls.log", "a") as log:
        log.write(f"{x!r} {M!r} {k!r}\\n")
    clock.sleep(0.15)
    return model.simulate(x, M, k, m, time)
"""


def pendulum(folder):
    copy("pendulum", folder)
    (folder / "logged.py").write_text(LOGGED)
    text = (folder / "campaign.toml").read_text().replace("model.py", "logged.py")
    (folder / "campaign.toml").write_text(
        text[: text.index("[method]")] + '[method]\nname = "emulator"\ninitial = 12\nbudget = 20\n'
    )
    return folder


def call_log(folder):
    return (folder / "calls.log").read_text().splitlines() if (folder / "calls.log").exists() else []


def saved_runs(folder):
    """As the call log would name them: those in the inbox, and those in the ledger."""
    layout = Layout.of(folder)
    if not layout.exists:
        return set()
    waiting = {path.stem for path in layout.inbox.glob("*.npz")}
    ledger = Store(layout).ledger
    rows = [row for row in range(len(ledger)) if ledger[STATUS][row] == "done" or ledger[KEY][row] in waiting]
    return {"{x!r} {M!r} {k!r}".format(**ledger.inputs(row)) for row in rows}


def run_for(folder, seconds, everything):
    """Run until so long after the driver has taken the store. Returns the exit status, and the time it had."""
    with subprocess.Popen([*COMMAND, folder], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        while not live_driver(Layout.of(folder)) and process.poll() is None:
            time.sleep(0.005)
        began = time.monotonic()
        with suppress(subprocess.TimeoutExpired):
            process.wait(seconds)
        if process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                root = psutil.Process(process.pid)
                root.suspend()
                for victim in [*(root.children(recursive=True) if everything else []), root]:
                    with suppress(psutil.NoSuchProcess):
                        victim.kill()
        assert process.wait() in (0, -9), process.stderr.read()
        return process.returncode, time.monotonic() - began


def torture(root, kills, seed=0, reach=0.6):
    """Returns the campaigns run, those with another posterior, and the saved runs that were simulated again.

    A kill comes within `reach` of a whole campaign's time, and later on each try.
    """
    rng = random.Random(seed)
    whole = run_for(pendulum(root / "whole"), None, False)[1]
    expected = calibrant.open(root / "whole").posterior
    different = repeated = 0
    number = 0
    while kills:
        number += 1
        folder = pendulum(root / str(number))
        for tries in itertools.count():
            saved, before = saved_runs(folder), len(call_log(folder))
            seconds = rng.uniform(0, whole * (reach + 0.05 * tries)) if kills else None
            status = run_for(folder, seconds, everything=rng.random() < 0.5)[0]
            repeated += len(saved & set(call_log(folder)[before:]))
            if status == 0:
                break
            kills -= 1
        different += not calibrant.open(folder).posterior.identical(expected)
    return number, different, repeated


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    with tempfile.TemporaryDirectory() as scratch:
        campaigns, different, repeated = torture(Path(scratch), count, seed=os.getpid())
    print(
        f"{count} kills in {campaigns} campaigns: {different} other posteriors, {repeated} saved runs simulated again"
    )
