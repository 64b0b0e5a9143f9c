"""The numerics beside their peers, on one thread in one run.

python benchmarks/speed.py [sampling] [kriging] [long-curves]
"""

import dataclasses
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from calibrant.examples.pendulum.model import simulate
from calibrant.forward.emulators.fitting import fit_hyperparameters
from calibrant.forward.emulators.kriging import Kriging
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.job import Job
from calibrant.infer.posterior import sample
from calibrant.learn.design.plan import fill_to
from calibrant.learn.emulator import survey as rounds
from calibrant.learn.sampling import generous_settings
from inline import run_inline, session_for
from peers import SAMPLERS, Surmise, quietly
from problems import PROBLEMS


def timed(work, repeats=3):
    """The work's result, and its median seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds))


def sampling(folder):
    """From the prior to the last draw, for both; the emulator's fit is left out."""
    PROBLEMS["pendulum"].write(folder, 1, 'name = "emulator"\ninitial = 120\nbudget = 120')
    with session_for(folder) as session, session.stage("simulate"):
        campaign = session.campaign
        session.simulate(fill_to(campaign, session.ledger, 120))
        found = rounds.survey(campaign, session.ledger, session.stages)
    posterior, seconds = timed(lambda: sample(Job(found.fitted.target(found.power), generous_settings(campaign), 1)))
    ours, best = posterior.chains.diagnostics.ess_bulk.min() / seconds, 0
    print(f"Calibrant: {ours:.0f} bulk ESS a second")
    for method in ("PCGP", "PCGPwM"):
        peer = Surmise(campaign, simulate, 120, 1, method)
        for sampler in SAMPLERS:
            draws, seconds = peer.sample(sampler)
            # It returns its chains pooled, so this may flatter it.
            rate = min(Diagnostics.of(draws[None]).ess_bulk.min(), len(np.unique(draws, axis=0))) / seconds
            print(f"surmise {method}, {sampler}: {rate:.0f}")
            best = max(best, rate)
    print(f"Ratio to surmise's best: {ours / best:.1f}")


def piston(unit):
    """The cycle time of Kenett and Zacks's piston."""
    low, high = [30, 0.005, 0.002, 1000, 90_000, 290, 340], [60, 0.02, 0.01, 5000, 110_000, 296, 360]
    mass, area, volume, spring, pressure, ambient, gas = qmc.scale(unit, low, high).T
    force, heat = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume * ambient / gas
    filled = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * heat) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * heat / filled**2))


def kriging(_):
    import pylibkriging
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern

    x, new = qmc.LatinHypercube(7, rng=0).random(500), np.random.default_rng(1).random((10_000, 7))
    y, truth, column = piston(x), piston(new), piston(x)[:, None]
    kernel = ConstantKernel() * Matern(np.ones(7), nu=2.5)
    contenders = {
        "Calibrant": (
            lambda: Kriging.condition(fit_hyperparameters(x, column, "matern52", "linear"), x, column),
            lambda model: model.predict(new),
        ),
        "scikit-learn": (
            lambda: GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y),
            lambda model: model.predict(new, return_std=True),
        ),
        "pylibkriging": (
            lambda: pylibkriging.Kriging(y, x, "matern5_2"),
            lambda model: model.predict(new, True, False, False),
        ),
    }
    for name, (train, predict) in contenders.items():
        with quietly():
            model, fitting = timed(train)
            found, predicting = timed(lambda: predict(model))  # noqa: B023
        error = np.sqrt(np.mean((found[0].ravel() - truth) ** 2)) / truth.std()
        print(
            f"{name}: fit {fitting:.2f} s, normalised RMSE {error:.4f}, 10,000 means and variances {predicting:.3f} s"
        )


def long_curves(folder):
    """A whole adaptive campaign of 28 runs, from reading the file to publishing. The first only warms up."""
    found = {}
    for points in (100, 1000, 10_000):
        problem = dataclasses.replace(PROBLEMS["pendulum"], times=np.linspace(0, 10, points))
        for purpose in ("time", "memory"):
            problem.write(folder / f"{purpose}{points}", 1, 'name = "emulator"\ninitial = 16\nbudget = 28')
        seconds = timed(lambda: run_inline(folder / f"time{points}"), repeats=1)[1]  # noqa: B023
        tracemalloc.start()
        run_inline(folder / f"memory{points}")
        found[points] = np.array([seconds, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
        print("{} points: {:.1f} s, {:.0f} MB at the peak".format(points, *found[points]))
    print("10,000 against 1,000: {:.1f} × the time, {:.1f} × the memory".format(*found[10_000] / found[1000]))


if __name__ == "__main__":
    parts = {"sampling": sampling, "kriging": kriging, "long-curves": long_curves}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            parts[part](Path(scratch))
