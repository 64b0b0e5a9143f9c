"""Throw a cluster's faults at random at campaigns on a real Slurm, and count what they cost.

    python benchmarks/faults.py [CAMPAIGNS] [--at-once N] [--seed N]

The simulator never fails by itself. It runs under `srun`, with a timeout that a suspension outlasts. Half of the
campaigns have a submitted driver, and half are asynchronous. A killed driver is started again, as by its user.
"""

import argparse
import os
import random
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from calibrant.store.layout import Layout
from calibrant.store.ledger import KEY, STATUS
from calibrant.store.lock import live_driver
from calibrant.store.store import Store
from rehearsal import COMMAND, running_slurm, write_profile

FAULTS_EACH = 4
LONGEST_SECONDS = 1200

MODEL = """
import subprocess
import numpy as np

def simulate(a, b, t):
    with open("calls.log", "a") as log:
        log.write(f"{a!r}\\n")
    subprocess.run(["srun", "sleep", "5"], check=True)
    return {"y": a * np.exp(-b * t)}
"""

CAMPAIGN = """
seed = {seed}
simulator = {{ python = "model.py:simulate", timeout = {timeout} }}
parameters = {{ a = {{ lower = 1, upper = 3 }}, b = {{ lower = 0.2, upper = 1.2 }} }}
observations = {{ file = "y.csv", coordinate = "t" }}
outputs = {{ y = {{ noise = 0.05 }} }}
method = {{ name = "emulator", initial = 20, budget = 30, asynchronous = {asynchronous} }}
"""

# Each line of the file `cues` spoils one call.
WRAPPER = """#!/bin/bash
cue=$(grep -m1 '^{command} ' {cues} 2>/dev/null) && sed -i "0,/^{command} /{{/^{command} /d}}" {cues}
case $cue in
    *lost) {real} "$@" >/dev/null; echo '{command}: error: Socket timed out on send/recv operation' >&2; exit 1;;
    *time-out) echo '{command}: error: Socket timed out on send/recv operation' >&2; exit 1;;
    *refusal) echo '{command}: error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1;;
esac
exec {real} "$@"
"""


class Trial:
    """One campaign on a Slurm of its own."""

    def __init__(self, slurm, folder, number, seed):
        self.slurm, self.folder, self.rng = slurm, folder, random.Random(f"{seed} {number}")
        self.is_submitted = number % 2 == 1
        self.driver = None
        self.saved_at = {}
        """For each run that has been seen saved, how often it had been begun by then."""

        t = np.linspace(0, 4, 9)
        y = 2 * np.exp(-0.7 * t) + np.random.default_rng(number).normal(0, 0.05, len(t))
        np.savetxt(folder / "y.csv", np.c_[t, y], delimiter=",", header="t,y", comments="")
        (folder / "model.py").write_text(MODEL)
        text = CAMPAIGN.format(seed=number, timeout=30, asynchronous=str(number % 4 >= 2).lower())
        (folder / "campaign.toml").write_text(text)
        self.profile = write_profile(folder, queue=self.rng.choice(["grace", "abrupt"]), cores=2, jobs=2)

        (folder / "bin").mkdir()
        for command in ("sbatch", "squeue", "scancel"):
            text = WRAPPER.format(command=command, real=shutil.which(command), cues=folder / "cues")
            (folder / "bin" / command).write_text(text)
            (folder / "bin" / command).chmod(0o755)

    def start(self):
        words = [COMMAND, "submit" if self.is_submitted else "run", self.folder, "--cluster", self.profile]
        environment = {**os.environ, "PATH": f"{self.folder}/bin:{os.environ['PATH']}"}
        with (self.folder / "driver.log").open("a") as log:
            self.driver = subprocess.Popen(
                self.slurm.words(*words, "--no-tracking"), stdout=log, stderr=log, env=environment
            )

    def jobs(self, *options):
        return self.slurm.call("squeue", "-h", "-o", "%i %j", *options).stdout.splitlines()

    def is_going(self):
        return self.driver.poll() is None or any("drv-" in job for job in self.jobs())

    def preemption(self):
        self.slurm.call("sbatch", "-p", "high", "-n", 40, "-o", "/dev/null", "--wrap", "sleep 2")
        time.sleep(self.rng.uniform(0, 30))

    def suspension(self):
        running = [job.split()[0] for job in self.jobs("-t", "R")]
        for job in self.rng.sample(running, min(len(running), 1)):
            self.slurm.call("scontrol", "suspend", job)
            time.sleep(35)
            self.slurm.call("scontrol", "resume", job)

    def time_outs(self):
        self._cue("squeue time-out", "squeue time-out", "scancel time-out", "sbatch time-out", "sbatch lost")

    def refusals(self):
        self._cue("sbatch refusal", "sbatch refusal")
        self.killed_job()

    def restart(self):
        self.slurm.restart(self.rng.randint(3, 25))

    def killed_job(self):
        workers = [job.split()[0] for job in self.jobs() if "cal-" in job]
        for job in self.rng.sample(workers, min(len(workers), 1)):
            self.slurm.call("scancel", *self.rng.choice([[], ["--full", "--signal=KILL"]]), job)

    def killed_driver(self):
        beat = live_driver(Layout.of(self.folder))
        if beat:
            with suppress(psutil.NoSuchProcess):
                process = psutil.Process(beat.process.pid)
                if str(self.folder) in " ".join(process.cmdline()):
                    process.kill()
            self.wait()
            self.start()

    def _cue(self, *cues):
        with (self.folder / "cues").open("a") as file:
            file.writelines(f"{cue}\n" for cue in cues)

    def begun(self):
        path = self.folder / "calls.log"
        return Counter(map(float, path.read_text().split())) if path.exists() else Counter()

    def note_saved_runs(self):
        layout = Layout.of(self.folder)
        if layout.exists:
            in_inbox = {path.stem for path in layout.inbox.glob("*.npz")}
            ledger = Store(layout).ledger
            begun = self.begun()
            for row in range(len(ledger)):
                if ledger[STATUS][row] == "done" or ledger[KEY][row] in in_inbox:
                    a = ledger.inputs(row)["a"]
                    self.saved_at.setdefault(a, begun[a])

    def wait(self):
        deadline = time.monotonic() + LONGEST_SECONDS
        while self.is_going() and time.monotonic() < deadline:
            self.note_saved_runs()
            time.sleep(2)

    def run(self):
        """Return the faults that were thrown, and what they cost."""
        kinds = [self.preemption, self.suspension, self.time_outs, self.refusals, self.restart]
        kinds += [self.killed_job, self.killed_driver]
        thrown = Counter()
        self.start()
        for fault in self.rng.sample(kinds, FAULTS_EACH):
            time.sleep(self.rng.uniform(5, 14))
            self.note_saved_runs()
            if self.is_going():
                fault()
                thrown[fault.__name__] += 1
        self.wait()

        time.sleep(2)
        status = self.slurm.status(self.folder)
        ledger = Store(Layout.of(self.folder)).ledger
        done = {ledger.inputs(row)["a"] for row in np.flatnonzero(ledger[STATUS] == "done")}
        begun = self.begun()
        cost = {
            "unfinished": int(status["status"] != "complete"),
            "failed runs": status["runs"]["failed"],
            "lost runs": len(self.saved_at.keys() - done),
            "saved runs begun again": sum(begun[a] > count for a, count in self.saved_at.items()),
            "jobs left": sum("wrap" not in job for job in self.jobs("-t", "PD,R,S")),
        }
        return thrown, cost


def try_one(number, seed):
    folder = Path(tempfile.mkdtemp(prefix="faults-"))
    with running_slurm() as slurm:
        trial = Trial(slurm, folder, number, seed)
        thrown, cost = trial.run()
        trial.driver.kill()
    harm = {name: count for name, count in cost.items() if count}
    print(f"{number}: {', '.join(thrown)}: {f'{harm}, kept in {folder}' if harm else 'no harm'}", flush=True)
    if not harm:
        shutil.rmtree(folder)
    return thrown, cost


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaigns", nargs="?", type=int, default=20)
    parser.add_argument("--at-once", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with ThreadPoolExecutor(arguments.at_once) as threads:
        outcomes = list(threads.map(lambda number: try_one(number, arguments.seed), range(arguments.campaigns)))
    print("Thrown:", dict(sum((thrown for thrown, _ in outcomes), Counter())))
    print("In all:", {name: sum(cost[name] for _, cost in outcomes) for name in outcomes[0][1]})
