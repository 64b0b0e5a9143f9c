"""Running and storing alone, through the product's own session: no fit, no sampling.

python benchmarks/throughput.py [busy] [overhead] [scale]
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import calibrant
from calibrant.learn.design.plan import fill_to
from calibrant.store.ledger import DURATION, STATUS
from calibrant_flows.opening import opened
from calibrant_flows.options import Options

CAMPAIGN = """
[simulator]
python = "model.py:simulate"
[parameters]
a = { lower = 0, upper = 1 }
b = { lower = 0, upper = 1 }
[observations]
file = "y.csv"
coordinate = "t"
[outputs.y]
noise = 1
[method]
name = "emulator"
"""


@contextmanager
def warm_session(folder, workers, points, seconds=0):
    """With every worker up and its simulator imported."""
    (folder / "campaign.toml").write_text(CAMPAIGN)
    (folder / "y.csv").write_text("t,y\n" + "".join(f"{t},0\n" for t in range(points)))
    (folder / "model.py").write_text(
        f"import time\nimport numpy as np\n\ndef simulate(a, b, t):\n    time.sleep({seconds})\n"
        "    return {'y': np.sin(a * t + b)}\n"
    )
    with opened(calibrant.load(folder), Options(workers=workers, quiet=True)) as session, session.stage("simulate"):
        session.pool.start_local_workers()
        session.pool._start().client.wait_for_workers(workers)
        timed(session, 3 * workers)
        yield session


def timed(session, runs, with_design=False):
    """The seconds for so many more runs to be simulated and stored, and their rows."""
    began = time.perf_counter()
    rows = fill_to(session.campaign, session.ledger, len(session.ledger) + runs)
    began = began if with_design else time.perf_counter()
    session.simulate(rows)
    assert (session.ledger[STATUS] == "done").all()
    return time.perf_counter() - began, rows


def busy(folder):
    with warm_session(folder, 32, 100, seconds=1) as session:
        seconds, rows = timed(session, 960)
        assert session.ledger[DURATION][rows].min() >= 1
    print(f"960 runs of 1 s on 32 slots: {seconds:.1f} s, workers {960 / 32 / seconds:.1%} busy")


def save_one_file(number, folder):
    with (folder / f"{number}.bare").open("wb") as file:
        file.write(bytes(800))
        file.flush()
        os.fsync(file.fileno())


def overhead(folder, runs=2000):
    with warm_session(folder, 2, 100) as session:
        client, ours, bare = session.pool._start().client, [], []
        for turn in range(3):
            began = time.perf_counter()
            client.gather(client.map(save_one_file, range(turn * runs, (turn + 1) * runs), folder=folder))
            bare.append((time.perf_counter() - began) / runs)
            ours.append(timed(session, runs)[0] / runs)
    ours, bare = np.median(ours), np.median(bare)
    print(f"An empty run: {1e3 * ours:.2f} ms; a bare task: {1e3 * bare:.2f} ms; ratio {ours / bare:.2f}")


def _one_size(folder, runs):
    with warm_session(folder, 2, 1000) as session:
        seconds = timed(session, runs, with_design=True)[0]
    began = time.perf_counter()
    status = subprocess.check_output([Path(sys.executable).with_name("calibrant"), "status", folder, "--json"])
    assert json.loads(status)["runs"]["done"] >= runs
    return {
        "seconds": round(seconds, 1),
        "status seconds": round(time.perf_counter() - began, 2),
        "driver MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000,
        "files": sum(1 for _ in (folder / "campaign.zarr").rglob("*")),
    }


def scale(folder):
    found = {}
    for runs in (10_000, 100_000):  # Each in a process of its own, for its peak memory.
        (folder / str(runs)).mkdir()
        found[runs] = json.loads(subprocess.check_output([sys.executable, __file__, "--size", folder / str(runs)]))
        print(f"{runs} runs of 1,000 values: {found[runs]}")
    print(f"Time ratio {found[100_000]['seconds'] / found[10_000]['seconds']:.1f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--size"]:
        print(json.dumps(_one_size(Path(sys.argv[2]), int(Path(sys.argv[2]).name))))
    else:
        for name in sys.argv[1:] or ["busy", "overhead", "scale"]:
            with tempfile.TemporaryDirectory() as scratch:
                {"busy": busy, "overhead": overhead, "scale": scale}[name](Path(scratch))
