"""What eq. 8 and each of its empirical corrections buy: the same campaigns, with one of them switched off.

python benchmarks/ablations.py [fixed] [adaptive] [stress] [--seeds N] [--variants NAME...] [--processes N]
"""

import argparse
import multiprocessing
import os
from functools import partial
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import adaptive
import stress
from calibrant.forward.emulators.fitting import fit_hyperparameters
from problems import PROBLEMS
from stress_problems import Problem

VARIANTS = {
    "default": lambda: patch.dict({}),
    "no-eq-8": lambda: patch("calibrant.learn.emulator.survey.explains_misfit", return_value=True),
    "no-warping": lambda: patch(
        "calibrant.learn.emulator.fitting.fit_hyperparameters", partial(fit_hyperparameters, warp=False)
    ),
    "no-fitted-size": lambda: patch("calibrant.forward.marginal.sitewise.Sitewise.rescale", return_value=0.0),
    "no-power": lambda: patch("calibrant.learn.emulator.survey._OVERCONFIDENCE", 1.0),
}
FIXED = [("pendulum", 0.1, 30), ("pendulum", 0.01, 30), ("pendulum", 0.01, 120), ("front", PROBLEMS["front"].noise, 80)]


def under(variant, function, *arguments):
    with VARIANTS[variant]():
        return function(*arguments)


def main(parts, seeds, variants, processes):
    with multiprocessing.get_context("spawn").Pool(processes, threadpool_limits, (1,)) as pool:

        def study(function, name, noise, size):
            for variant in variants:
                tasks = [(variant, function, name, seed, noise, [size]) for seed in range(100, 100 + seeds)]
                label = f"{variant}: {function.__name__} {name}, noise {noise}"
                adaptive.report(label, [size], pool.starmap(under, tasks, 1))

        for name, noise, size in FIXED * ("fixed" in parts):
            study(adaptive.fixed, name, noise, size)
        if "adaptive" in parts:
            study(adaptive.adaptive, "pendulum", 0.01, 60)

        families, first_seed = stress.SETS["reported"]
        for variant in variants * ("stress" in parts):
            tasks = [(variant, stress.score, Problem.draw(family, first_seed)) for family in families]
            scores = pool.starmap(under, tasks, 1)
            matching, runs = np.sum([(score["matches"], score["runs"]) for score in scores], axis=0)
            print(f"{variant}: {matching} of {len(scores)} stress problems match, in {runs} runs", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["fixed", "adaptive", "stress"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--variants", nargs="*", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    main(arguments.parts, arguments.seeds, arguments.variants, arguments.processes)
