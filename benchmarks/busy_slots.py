"""How busy 8 slots of a real Slurm are with runs of 3–30 s, in rounds and asynchronously.

    python benchmarks/busy_slots.py [pendulum] [long] [--seeds N] [--at-once N]

`long` takes problems that need 100 runs or more, and scores them against their exact posteriors. The runs sleep, so
several campaigns can share the machine; their fits then compete for its cores.
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import calibrant
import stress_families
from problems import PROBLEMS, errors, matches
from rehearsal import COMMAND, running_slurm, write_profile
from stress_problems import Problem

SLOTS = 8
MODES = {"rounds": "", "asynchronous": "asynchronous = true"}
LONG_FAMILIES = ("creep", "growth")

SLOW_MODEL = """
import functools, random, time as clock
import model

@functools.wraps(model.simulate)
def simulate(**inputs):
    began = clock.time()
    clock.sleep(random.SystemRandom().uniform(3, 30))
    with open("times.log", "a") as log:
        log.write(f"{began} {clock.time()}\\n")
    return model.simulate(**inputs)
"""


def write_pendulum(folder, seed, method):
    return PROBLEMS["pendulum"].write(folder, seed, f'name = "emulator"\n{method}', 0.01)


def write_long(folder, seed, method):
    name = LONG_FAMILIES[seed % len(LONG_FAMILIES)]
    families = stress_families.TUNING + stress_families.KEPT_ASIDE
    (family,) = [family for family in families if family.function.__name__ == name]
    problem = Problem.draw(family, 1000)
    problem.write(folder, f'name = "emulator"\nbatch = {SLOTS}\n{method}')
    campaign = folder / "campaign.toml"
    campaign.write_text(campaign.read_text().replace("seed = 1000", f"seed = {seed}"))
    return problem.exact


def busy_share(times, first, last):
    """Of all the slots, between two moments."""
    return np.sum(np.diff(times.clip(first, last))) / (SLOTS * (last - first))


def measure(slurm, write, seed, mode):
    """Run one campaign, print a line about it, and return its figures."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        solve = write(folder, seed, MODES[mode])
        (folder / "slow.py").write_text(SLOW_MODEL)
        campaign = folder / "campaign.toml"
        campaign.write_text(campaign.read_text().replace("model.py", "slow.py"))

        began = time.monotonic()
        done = slurm.call(COMMAND, "run", folder, "--cluster", write_profile(folder, cores=SLOTS), "--no-tracking")
        wall = time.monotonic() - began
        assert done.returncode == 0, done.stderr

        result = calibrant.open(folder)
        summary = result.summary()
        design_size = int(np.sum(result.runs["batch"].values == 0))
        times = np.loadtxt(folder / "times.log")

    times = times[times[:, 0].argsort()]
    if mode == "rounds":  # From the end of the design, so that the first fit counts too.
        busy = busy_share(times, times[:design_size, 1].max(), times[:, 1].max())
    else:
        busy = busy_share(times, times[0, 0], times[-1, 0])
    exact = solve()
    off = errors(summary["parameters"], exact)[0]
    print(f"{mode}, seed {seed}: {len(times)} runs, {wall:.0f} s, {busy:.0%} busy, {off:.2f} sd off", flush=True)
    return {"runs": len(times), "wall": wall, "busy": busy, "matches": matches(summary["parameters"], exact)}


def study(slurm, write, seeds, at_once):
    cases = [(seed, mode) for seed in range(seeds) for mode in MODES]
    with ThreadPoolExecutor(at_once) as threads:
        figures = list(threads.map(lambda case: measure(slurm, write, *case), cases))

    walls = {}
    for index, mode in enumerate(MODES):
        own = figures[index :: len(MODES)]
        mean = {key: np.mean([entry[key] for entry in own]) for key in own[0]}
        walls[mode] = mean["wall"]
        print(
            f"{write.__name__}, {mode}: {mean['busy']:.1%} busy (least {min(entry['busy'] for entry in own):.0%}), "
            f"{mean['runs']:.0f} runs, {mean['wall']:.0f} s, {mean['matches']:.0%} match"
        )
    print(f"Wall time, asynchronous over rounds: {walls['asynchronous'] / walls['rounds']:.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["pendulum", "long"])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--at-once", type=int, default=2)
    arguments = parser.parse_args()
    with running_slurm() as cluster:
        for part in arguments.parts:
            study(cluster, {"pendulum": write_pendulum, "long": write_long}[part], arguments.seeds, arguments.at_once)
