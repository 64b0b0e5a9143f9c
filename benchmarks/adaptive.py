"""How many runs the emulator needs, whether its intervals cover, and whether it warns when it is wrong.

    python benchmarks/adaptive.py [pendulum] [others] [fixed] [surmise] [modes] [--seeds N]

Every campaign goes through the product's own flow with its defaults.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import calibrant
from inline import run_inline
from problems import PROBLEMS, errors, matches

NOISES = (0.1, 0.01)
FIXED_SIZES = (30, 60, 120)


def score(summary, exact, truth):
    found = summary["parameters"]
    return {
        "runs": summary["runs"]["done"],
        "matches": matches(found, exact),
        "off": errors(found, exact)[0],
        "covered": np.mean([found[name]["q2.5"] <= value <= found[name]["q97.5"] for name, value in truth.items()]),
        "width": np.mean(
            [np.log((found[n]["q97.5"] - found[n]["q2.5"]) / (3.92 * sd)) for n, (_, sd) in exact.items()]
        ),
        "warned": any(warning["code"] == "emulator-error" for warning in summary["warnings"]),
    }


def adaptive(name, seed, noise, budgets):
    """One campaign, scored at each budget as its user raises it."""
    problem, scores, exact = PROBLEMS[name], [], None
    with tempfile.TemporaryDirectory() as scratch:
        for budget in budgets:
            if scores and scores[-1]["runs"] < budgets[len(scores) - 1]:
                scores.append(scores[-1])  # It stopped by itself.
                continue
            solve = problem.write(Path(scratch), seed, f'name = "emulator"\nbudget = {budget}\nbatch = 4', noise)
            exact = exact or solve()
            scores.append(score(run_inline(scratch).summary(), exact, problem.truth))
    return scores


def fixed(name, seed, noise, sizes):
    """A design of its own for each size."""
    problem, scores, exact = PROBLEMS[name], [], None
    for size in sizes:
        with tempfile.TemporaryDirectory() as scratch:
            solve = problem.write(Path(scratch), seed, f'name = "emulator"\ninitial = {size}\nbudget = {size}', noise)
            exact = exact or solve()
            scores.append(score(run_inline(scratch).summary(), exact, problem.truth))
    return scores


def two_modes(seed):
    """Whether both were found, whether it warned, and the runs."""
    with tempfile.TemporaryDirectory() as scratch:
        PROBLEMS["dose"].write(Path(scratch), seed, 'name = "emulator"\nbudget = 200')
        summary = run_inline(scratch).summary()
    weights = [one["weight"] for one in summary.get("modes", ())]
    warned = any(warning["code"] == "emulator-error" for warning in summary["warnings"])
    return len(weights) == 2 and min(weights) > 0.4, warned, summary["runs"]["done"]


def with_surmise(name, seed, noise, sizes, method):
    from calibrant.examples.pendulum.model import simulate
    from peers import surmise_intervals

    with tempfile.TemporaryDirectory() as scratch:
        exact = PROBLEMS[name].write(Path(scratch), seed, 'name = "emulator"', noise)()
        campaign = calibrant.load(scratch)
    found = [surmise_intervals(campaign, simulate, size, seed, method) for size in sizes]
    summaries = [
        {"parameters": one, "runs": {"done": size}, "warnings": []} for one, size in zip(found, sizes, strict=True)
    ]
    return [score(summary, exact, PROBLEMS[name].truth) for summary in summaries]


def column(scores, key):
    return np.array([[one[key] for one in row] for row in scores])


def report(label, sizes, scores):
    for index, size in enumerate(sizes):
        share = {key: column(scores, key)[:, index].mean() for key in ("matches", "covered", "warned", "runs", "width")}
        print(
            f"{label}, {size} runs, {len(scores)} seeds: {share['matches']:.0%} match, {share['covered']:.0%} cover, "
            f"{np.exp(share['width']):.2f} × exact width, "
            f"median error {np.median(column(scores, 'off')[:, index]):.2f} sd, "
            f"{share['warned']:.0%} warn, {share['runs']:.1f} runs used",
            flush=True,
        )


def main(parts, seeds):
    everything, ends = [], []
    with multiprocessing.get_context("spawn").Pool(os.cpu_count(), threadpool_limits, (1,)) as pool:

        def study(function, name, noise, sizes, count, *more):
            scores = pool.starmap(function, [(name, seed, noise, sizes, *more) for seed in range(100, 100 + count)], 1)
            report(" ".join([function.__name__, *more, name, f"noise {noise}"]), sizes, scores)
            everything.extend(one for row in scores for one in row if not more)
            ends.extend(row[-1] for row in scores if function is adaptive)

        for noise in NOISES:
            if "pendulum" in parts:
                study(adaptive, "pendulum", noise, (30, 40, 60), seeds)
            if "fixed" in parts:
                study(fixed, "pendulum", noise, FIXED_SIZES, seeds // 2)
            for method in ("PCGP", "PCGPwM") * ("surmise" in parts):
                study(with_surmise, "pendulum", noise, FIXED_SIZES, seeds // 2, method)
        for name in ("reactor", "front") * ("others" in parts):
            study(adaptive, name, PROBLEMS[name].noise, (80,), seeds // 8)
            study(fixed, name, PROBLEMS[name].noise, (160, 320), seeds // 8)
        if "modes" in parts:
            found, warned, runs = np.array(pool.map(two_modes, range(100, 100 + seeds // 4), 1)).T
            print(
                f"two modes, {len(runs)} seeds: {found.sum()} find both, {np.sum(warned > found)} others warn, "
                f"{runs.mean():.0f} runs used"
            )
    wrong, right = (
        [one["warned"] for one in everything if one["off"] > 1],
        [one["warned"] for one in ends if one["matches"]],
    )
    print(f"More than 1 sd off: {sum(wrong)} of {len(wrong)} warn.")
    print(f"Matching at an adaptive end: {sum(right)} of {len(right)} warn.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["pendulum", "others", "fixed", "surmise", "modes"])
    parser.add_argument("--seeds", type=int, default=50)
    arguments = parser.parse_args(sys.argv[1:])
    main(arguments.parts, arguments.seeds)
