"""The real command from start to finish: known answers, start-up times, and a Prefect server's death.

python benchmarks/end_to_end.py [lynx-hare] [nist] [start] [dead-server]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import calibrant
from calibrant.examples import copy
from prefect_ui import Ui, free_port
from public_data import NIST_PRIORS, lynx_hare, lynx_hare_errors, nist, nist_misses

COMMAND = Path(sys.executable).with_name("calibrant")
SILENT = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def seconds(*words):
    began = time.perf_counter()
    subprocess.run([COMMAND, *words], check=True, **SILENT)
    return time.perf_counter() - began


def lynx_and_hare(root):
    for seed in range(1, 6):
        took = seconds("run", folder := lynx_hare(root / str(seed), seed))
        summary = calibrant.open(folder).summary()
        mean, sd = lynx_hare_errors(summary)
        print(
            f"seed {seed}: {took:.0f} s, {summary['evaluations']} evaluations, "
            f"means within {mean:.3f} sd, sds within {sd:.1%}, {json.dumps(summary['warnings'])}"
        )


def nist_sets(root):
    for name in NIST_PRIORS:
        took = seconds("run", folder := nist(root / name, name, seed=1))
        print(f"{name}: {took:.0f} s, outside their intervals: {nist_misses(calibrant.open(folder).summary(), name)}")


def start(root):
    print(f"--help: {sorted(seconds('--help') for _ in range(9))[4]:.2f} s")
    print(f"The demo, with a new Prefect database: {seconds('init', 'pendulum', root) + seconds('run', root):.0f} s")


def dead_server(root):
    with subprocess.Popen([COMMAND, "ui", "--port", str(free_port())], stdout=subprocess.PIPE, text=True) as server:
        try:
            ui, took = Ui(server.stdout.readline() + server.stdout.readline()), {}
            for name in ("alive", "killed"):
                copy("pendulum", root / name)
                began = time.perf_counter()
                with subprocess.Popen([COMMAND, "run", root / name], **SILENT) as driver:
                    while not ui.runs(name):
                        time.sleep(0.2)
                    if name == "killed":
                        assert ui.states(name) == ["RUNNING"]
                        server.kill()
                assert driver.returncode == 0
                took[name] = time.perf_counter() - began
        finally:
            server.kill()
    print(f"The pendulum with its server alive: {took['alive']:.1f} s; killed on the way: {took['killed']:.1f} s")


if __name__ == "__main__":
    parts = {"lynx-hare": lynx_and_hare, "nist": nist_sets, "start": start, "dead-server": dead_server}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            os.environ.pop("PREFECT_API_URL", None)
            os.environ.update(CALIBRANT_HOME=f"{scratch}/home", PREFECT_HOME=f"{scratch}/prefect")
            parts[part](Path(scratch) / "campaigns")
