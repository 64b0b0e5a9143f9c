"""`emulator` with its defaults on random problems, most of which its simulators do not fit.

    python benchmarks/stress.py [tuning | reported] [--seeds N] [--families NAME...]

`tuning` is for development. `reported` has other seeds, and two families that were kept aside.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
import traceback
from pathlib import Path

from threadpoolctl import threadpool_limits

from inline import run_inline
from problems import errors, matches
from stress_families import KEPT_ASIDE, TUNING
from stress_problems import Problem

SETS = {"tuning": (TUNING, 0), "reported": (TUNING + KEPT_ASIDE, 1000)}


def score(problem):
    """Calibrate one problem, and print a line about it."""
    with tempfile.TemporaryDirectory() as scratch:
        began = time.process_time()
        try:
            summary = run_inline(problem.write(Path(scratch))).summary()
        except Exception:
            print(f"{problem}: {traceback.format_exc()}", flush=True)
            return {"off": float("inf"), "matches": False, "codes": [], "runs": 0, "crashed": True}
        seconds = time.process_time() - began

    exact = problem.exact()
    off, narrowest, widest = errors(summary["parameters"], exact)
    codes = [warning["code"] for warning in summary["warnings"]]
    print(
        f"{problem}: {off:.2f} sd off, {narrowest:.2f}–{widest:.2f} × the sds, {summary['runs']['done']} runs, "
        f"shift {max(summary['emulator']['shift'].values()):.2g}, {seconds:.0f} s, {', '.join(codes) or 'no warning'}",
        flush=True,
    )
    is_matching = matches(summary["parameters"], exact)
    return {"off": off, "matches": is_matching, "codes": codes, "runs": summary["runs"]["done"], "crashed": False}


def main(which, seeds, names):
    families, first_seed = SETS[which]
    families = [family for family in families if not names or family.function.__name__ in names]
    problems = [Problem.draw(family, first_seed + seed) for seed in range(seeds) for family in families]
    with multiprocessing.get_context("spawn").Pool(os.cpu_count(), threadpool_limits, (1,)) as pool:
        scores = pool.map(score, problems, 1)

    matching = ["emulator-error" in entry["codes"] for entry in scores if entry["matches"]]
    wrong = ["emulator-error" in entry["codes"] for entry in scores if entry["off"] > 1]
    close = sum(entry["off"] <= 0.5 for entry in scores)
    print(f"Of {len(scores)} problems, {len(matching)} match and {close} are within 0.5 sd.")
    print(f"More than 1 sd off: {sum(wrong)} of {len(wrong)} warn. Matching: {sum(matching)} of {len(matching)} warn.")
    print(f"Taken for noisy: {sum('noisy-simulator' in entry['codes'] for entry in scores)}.")
    print(f"Runs in all: {sum(entry['runs'] for entry in scores)}.")
    print(f"Tracebacks: {sum(entry['crashed'] for entry in scores)}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", nargs="?", choices=SETS, default="reported")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--families", nargs="*")
    arguments = parser.parse_args()
    main(arguments.which, arguments.seeds, arguments.families)
