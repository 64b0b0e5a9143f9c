"""Specimens that differ: against closed forms and an independent sampler, over many studies, at scale, on a heater.

python benchmarks/specimens.py [linear] [doses] [coverage] [scaling] [heater] [--seeds N]
"""

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import public_data
from end_to_end import seconds
from inline import run_inline
from problems import errors
from rehearsal import COMMAND
from specimen_problems import Doses, write_lines

DIRECT = 'name = "direct"'
EMULATOR = 'name = "emulator"'


def describe(summary, exact):
    figures = "{:.2f} sd off, {:.2f}–{:.2f} × the sds".format(*errors(summary["parameters"], exact))
    return f"{figures}; {summary['runs']['done']} runs; {[warning['code'] for warning in summary['warnings']]}"


def linear(root, _):
    for index, (method, spread) in enumerate([(DIRECT, 0.01), (DIRECT, 0.5), (EMULATOR, 0.01), (EMULATOR, 0.5)]):
        exact = write_lines(root / str(index), method, spread)
        yield f"{method}, a population sd of {spread}: {describe(run_inline(root / str(index)).summary(), exact)}"


def doses(root, seeds):
    for seed in range(100, 100 + (seeds or 5)):
        study = Doses.draw(seed)
        summary = run_inline(study.write(root / str(seed), EMULATOR)).summary()
        yield f"seed {seed}: {describe(summary, study.reference())}"


def coverage(root, seeds):
    """The chains are shorter than by default, which is enough for the ends of an interval."""
    held = {"populations": [], "specimens": []}
    runs = []
    for seed in range(200, 200 + (seeds or 50)):
        study = Doses.draw(seed)
        summary = run_inline(study.write(root / str(seed), f"{EMULATOR}\n[sampler]\nmax_steps = 200")).summary()
        runs.append(summary["runs"]["done"])
        for name, value in study.truth.items():
            row = summary["parameters"][name]
            held["specimens" if "[" in name else "populations"].append(row["q2.5"] < value < row["q97.5"])
        if len(runs) % 10 == 0:
            shares = ", ".join(f"{kind} {np.mean(flags):.1%}" for kind, flags in held.items())
            yield f"{len(runs)} studies: {shares}; {np.mean(runs):.0f} runs on average, and at most {max(runs)}"


def scaling(root, _):
    """The processor's time for whole campaigns, with that of the simulator's process."""
    for name, method in (("direct", DIRECT), ("emulator", f"{EMULATOR}\ninitial = 150\nbudget = 150")):
        times = []
        for count in (10, 100):
            folder = Doses.draw(1, count).write(root / f"{name}-{count}", method)
            began = sum(os.times()[:4])
            summary = run_inline(folder).summary()
            times.append(sum(os.times()[:4]) - began)
            assert "not-converged" not in str(summary["warnings"])
        yield f"{name}: {times[0]:.0f} s for 10 and {times[1]:.0f} s for 100: {times[1] / times[0]:.1f} times"


def heater(root, _):
    """Each run's own losses to the room, or its sensor's own offset, against one set of values for them all."""
    pooled = 'Ua = { prior = "loguniform", lower = 0.01, upper = 0.2 }'
    losses = 'mu = { prior = "normal", mu = -3, sigma = 1 }, sigma = { prior = "halfnormal", sigma = 0.3 }'
    offsets = 'prior = "normal", mu = 0, sigma = { prior = "halfnormal", sigma = 3 }'
    for name, prior in (
        ("offsets", f'{pooled}\noffset = {{ {offsets}, per = "experiment" }}'),
        ("losses", f'Ua = {{ prior = "lognormal", {losses}, per = "experiment" }}'),
        ("pooled", pooled),
    ):
        folder = public_data.heater(root / name, holds_one=True)
        campaign = folder / "campaign.toml"
        campaign.write_text(campaign.read_text().replace(pooled, prior))
        model = public_data.HEATER.replace("CpS):", "CpS, offset=0):").replace("ambient + ", "ambient + offset + ")
        (folder / "model.py").write_text(model)
        took = seconds("run", folder, "--no-tracking")
        validation = subprocess.run([COMMAND, "validate", folder, "--json"], capture_output=True, check=True).stdout
        scores = json.loads(validation)["outputs"]["T1"]
        yield f"{name}: log density {scores['log_density']:.3f} a value, {scores['coverage']:.1%} held; {took:.0f} s"


if __name__ == "__main__":
    studies = {study.__name__: study for study in (linear, doses, coverage, scaling, heater)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    for study in arguments.studies:
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            for line in studies[study](Path(scratch), arguments.seeds):
                print(f"{study}: {line}", flush=True)
