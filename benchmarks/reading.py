"""Loading a clean table of 2,000,000 values, beside pandas and beside an earlier commit.

python benchmarks/reading.py [COMMIT]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from untidy_files import CAMPAIGN

ROOT = Path(__file__).resolve().parents[1]
VALUES = 2_000_000
TIMED = "import time, {module}; began = time.process_time(); {module}.{call}; print(time.process_time() - began)"


def seconds(folder, module, call, source=ROOT):
    """The least processor time of three tries, each in a new process."""
    command = [sys.executable, "-c", TIMED.format(module=module, call=call)]
    environment = {**os.environ, "PYTHONPATH": str(source / "pipeline")}
    return min(float(subprocess.check_output(command, cwd=folder, env=environment)) for _ in range(3))


if __name__ == "__main__":
    commit = sys.argv[1] if len(sys.argv) > 1 else "f9a6fd9"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        archive = subprocess.check_output(["git", "archive", commit, "pipeline"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        table = pd.DataFrame({"t": np.arange(VALUES) / 100, "y": np.random.default_rng(0).normal(size=VALUES)})
        table.to_csv(folder / "observations.csv", index=False, float_format="%.8g")
        (folder / "campaign.toml").write_text(CAMPAIGN.format(file="observations.csv", keys=""))
        (folder / "model.py").write_text("def simulate(k, t): ...")

        ours = seconds(folder, "calibrant", "load('.')")
        earlier = seconds(folder, "calibrant", "load('.')", source=folder)
        peer = seconds(folder, "pandas", "read_csv('observations.csv')")
    print(f"{ours:.1f} s: {ours / earlier:.2f} × that of {commit}, and {ours / peer:.0f} × pandas' read_csv alone")
