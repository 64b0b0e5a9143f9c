"""Simulators that scatter: both meanings against exact posteriors, the mean beside hetgpy's, and noticing them.

python benchmarks/scatter.py [numerical] [loud] [surrogate] [physical] [school] [taking-off] [hetgpy]
    [noticed] [--seeds N] [--models NAME...]
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import calibrant_flows
import public_counts
from calibrant.forward.scatter.smoothing import fit_smoother, smoother_from
from calibrant.learn.design.hypercube import space_filling
from inline import run_inline
from peers import quietly
from problems import errors
from scatter_problems import NUMERICAL, PHYSICAL

EMULATOR = 'name = "emulator"\nbudget = 120'
SURROGATE = 'name = "likelihood-surrogate"\nbudget = 40'
NEW_REALISATIONS = 200
UNLIKE = ("oscillator", "uptake", "tally")


def on_all_cores(function, tasks):
    with multiprocessing.get_context("spawn").Pool(os.cpu_count(), threadpool_limits, (1,)) as pool:
        return pd.DataFrame(pool.starmap(function, tasks, 1))


def codes(summary):
    return [warning["code"] for warning in summary["warnings"]]


def score(name, seed, method, size=1.0):
    """Calibrate one problem, and hold it against its exact posterior and its truth."""
    problem = (NUMERICAL | PHYSICAL)[name]
    with tempfile.TemporaryDirectory() as scratch:
        truth, measured = problem.write(Path(scratch), seed, method, size)
        summary = run_inline(scratch).summary()
        predicted = held_by_predictions(problem, scratch, truth, seed) if problem.is_physical else np.nan

    parameters = summary["parameters"]
    off, narrowest, widest = errors(parameters, problem.exact(measured))
    return {
        "off": off,
        "factor": max(widest, 1 / narrowest),
        "sd_error": max(widest - 1, 1 - narrowest),
        "covered": np.mean(
            [parameters[key]["q2.5"] < value < parameters[key]["q97.5"] for key, value in truth.items()]
        ),
        "predicted": predicted,
        "runs": summary["runs"]["done"],
        "warned": "emulator-error" in codes(summary),
        "false_alarm": bool({"poor-fit", "scatter-not-normal"} & set(codes(summary))),
    }


def held_by_predictions(problem, folder, truth, seed):
    """The share of the values of new realisations, at the truth, that lie in the 95% intervals of `predict`."""
    x, t, model = problem.settings[1], problem.times, problem.model()
    table = calibrant_flows.predict(folder, {"x": np.full(len(t), x), "t": t}, quiet=True)
    rng = np.random.default_rng([seed, 1])
    held = []
    for _ in range(NEW_REALISATIONS):
        added = model["scatter"](*truth.values(), x, t, rng)
        for name, mean in model["mean"](*truth.values(), x, t).items():
            rows = table[table["output"] == name]
            held.append((rows["q2.5"] < mean + added[name]) & (mean + added[name] < rows["q97.5"]))
    return np.mean(held)


def numerical(seeds, method=EMULATOR, size=1.0, names=NUMERICAL):
    for name in names:
        scores = on_all_cores(score, [(name, seed, method, size) for seed in seeds])
        is_close = (scores.off <= 0.5) & (scores.factor <= 1.35)
        print(
            f"{name}, scatter {size:g} × the noise: {is_close.mean():.0%} within 0.5 sd and a factor of 1.35 (median "
            f"{scores.off.median():.2f} sd); intervals hold {scores.covered.mean():.1%}; {scores.warned.mean():.0%} "
            f"warn emulator-error, {scores.false_alarm.mean():.0%} poor-fit",
            flush=True,
        )


def physical(seeds, names=PHYSICAL):
    for name in names:
        scores = on_all_cores(score, [(name, seed, 'name = "emulator"') for seed in seeds])
        is_close = (scores.off <= 0.3) & (scores.sd_error <= 0.25)
        print(
            f"{name}: {is_close.mean():.0%} within 0.3 sd and 25% (median {scores.off.median():.2f} sd, worst "
            f"{scores.off.max():.2f}) from {scores.runs.mean():.0f} runs; predictions hold "
            f"{scores.predicted.mean():.1%}; {scores.warned.mean():.0%} warn emulator-error, "
            f"{scores.false_alarm.mean():.0%} of fit or shape",
            flush=True,
        )


def score_school(seed, function):
    with tempfile.TemporaryDirectory() as scratch:
        exact = public_counts.stochastic_school(Path(scratch), seed, function)
        summary = run_inline(scratch).summary()
    row = {name: (summary["parameters"][name]["mean"] - mean) / sd for name, (mean, sd) in exact.items()}
    row |= {f"sd of {name}": summary["parameters"][name]["sd"] / sd for name, (_, sd) in exact.items()}
    return row | {"runs": summary["runs"]["done"], "warnings": " ".join(codes(summary))}


def school(seeds, function="simulate"):
    print(on_all_cores(score_school, [(seed, function) for seed in seeds[:4]]).round(2).to_string(), flush=True)


def forrester(x):
    return (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4), 1.1 + np.sin(2 * np.pi * x[:, 0])


def ridge(x):
    return np.exp(-8 * (x[:, 0] - x[:, 1] ** 2) ** 2) + x[:, 1], 0.02 + 0.3 * x[:, 0] ** 2


def friedman(x):
    mean = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    return mean, 0.1 * mean


def beside_hetgpy(function, inputs, places, replicates, seed):
    """Both emulators' errors in the mean, and their seconds, from the same runs."""
    from hetgpy import hetGP

    rng = np.random.default_rng(seed)
    points = space_filling(places, np.empty((0, inputs)), lambda unit: np.ones(len(unit), dtype=bool), rng)
    x = np.repeat(points, replicates, axis=0)
    y = rng.normal(*function(x))
    tests = rng.random((2000, inputs))

    began = time.process_time()
    ours = smoother_from(fit_smoother(x, y[:, None], np.ones(1), None, "constant"), x, y[:, None], np.ones(1))
    row = {"our seconds": time.process_time() - began, "ours": ours.predict(tests)[0][:, 0]}
    for kernel in ("Gaussian", "Matern5_2"):
        began = time.process_time()
        with quietly():
            peer = hetGP()
            peer.mleHetGP(x, y, covtype=kernel)
        row |= {f"{kernel} seconds": time.process_time() - began, kernel: peer.predict(tests)["mean"]}
    for name in ("ours", "Gaussian", "Matern5_2"):
        row[name] = np.sqrt(np.mean((row[name] - function(tests)[0]) ** 2))
    return row


def hetgpy(seeds):
    designs = [(forrester, 1, 120, 1), (forrester, 1, 20, 10), (ridge, 2, 120, 1), (ridge, 2, 60, 5)]
    for design in [*designs, (friedman, 5, 200, 1), (friedman, 5, 100, 5)]:
        rows = on_all_cores(beside_hetgpy, [(*design, seed) for seed in seeds])
        means = ", ".join(f"{name} {value:.3g}" for name, value in rows.mean().items())
        print(f"{design[0].__name__}, {design[2]} places × {design[3]}: {means}", flush=True)


def is_noticed(name, seed, method):
    with tempfile.TemporaryDirectory() as scratch:
        (NUMERICAL | PHYSICAL)[name].write(Path(scratch), seed, method, declared=False)
        return {"noticed": "noisy-simulator" in codes(run_inline(scratch).summary())}


def noticed(seeds):
    names = ["mesh", "uptake", "tally", "relaxation"]
    for method, some_seeds in ((EMULATOR, seeds), (SURROGATE, seeds[:2]), ('name = "direct"', seeds[:1])):
        rows = on_all_cores(is_noticed, [(name, seed, method) for name in names for seed in some_seeds])
        by_name = rows.noticed.to_numpy().reshape(len(names), -1).sum(axis=1)
        print(f"{method.splitlines()[0]}: {rows.noticed.sum()} of {len(rows)} warn; by model {by_name}", flush=True)


PARTS = {
    "numerical": numerical,
    "loud": lambda seeds: numerical(seeds, size=3.0, names=UNLIKE),
    "surrogate": lambda seeds: numerical(seeds[:6], SURROGATE, names=UNLIKE),
    "physical": physical,
    "school": school,
    "taking-off": partial(school, function="taking_off"),
    "hetgpy": hetgpy,
    "noticed": noticed,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--models", nargs="*", help="for `numerical` and `physical`")
    arguments = parser.parse_args()
    if arguments.models:
        PARTS["numerical"] = partial(numerical, names=[name for name in arguments.models if name in NUMERICAL])
        PARTS["physical"] = partial(physical, names=[name for name in arguments.models if name in PHYSICAL])
    for part in arguments.parts or PARTS:
        # The defaults were chosen on the seeds below 100.
        PARTS[part](range(100, 100 + arguments.seeds))
