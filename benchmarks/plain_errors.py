"""Campaigns with plain normal errors, beside an earlier commit: are the draws the same, and how long do they take?

python benchmarks/plain_errors.py COMMIT
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import calibrant
from error_kinds import Measurements, log_uniform

ROOT = Path(__file__).resolve().parents[1]
TRIES = 3
RUN = "import sys; from inline import run_inline; run_inline(sys.argv[1])"


def seconds(folder, source):
    """The processor time of one campaign, with its simulator's."""
    paths = [str(source / name) for name in ("pipeline", "cluster", "flows", "benchmarks")]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-c", RUN, folder], env={**os.environ, "PYTHONPATH": ":".join(paths)}, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        earlier = Path(scratch)
        archive = subprocess.check_output(["git", "archive", sys.argv[1]], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=earlier, check=True)

        for method in ("direct", "emulator", "likelihood-surrogate"):
            times = {earlier: [], ROOT: []}
            folders = []
            for _ in range(TRIES):
                for source in times:
                    folders.append(earlier / f"{method}-{len(folders)}")
                    Measurements.draw("correlated", 1).write(folders[-1], f'name = "{method}"', log_uniform(0.01, 100))
                    times[source].append(seconds(folders[-1], source))
            is_same = calibrant.open(folders[0]).posterior.equals(calibrant.open(folders[1]).posterior)
            ratio = min(times[ROOT]) / min(times[earlier])
            print(f"{method}: {'the same' if is_same else 'other'} draws, in {ratio:.2f} times the time", flush=True)
