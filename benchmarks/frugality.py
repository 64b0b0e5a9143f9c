"""`emulator` beside two other methods for expensive simulators. `make bench` installs them.

python benchmarks/frugality.py [pyvbmc] [esmda]

One of their evaluations costs a run for each experiment, and that is how they are counted.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rod
from inline import run_inline
from peers import quietly
from problems import errors, matches
from stress_families import KEPT_ASIDE, TUNING
from stress_problems import Problem

ASSIMILATIONS = 4


def summary_of(write):
    with tempfile.TemporaryDirectory() as scratch:
        return run_inline(write(Path(scratch))).summary()


def moments(columns):
    return {name: {"mean": draws.mean(), "sd": draws.std()} for name, draws in columns.items()}


def describe(parameters, exact):
    return "{:.2f} sd off, {:.2f}–{:.2f} × the sds".format(*errors(parameters, exact))


def small_problems():
    """Each family's first reported problem in which no run fails, since PyVBMC cannot take a failure."""
    for family in TUNING + KEPT_ASIDE:
        if len(family.priors) <= 5:
            problems = (Problem.draw(family, seed) for seed in range(1000, 1100))
            yield next(problem for problem in problems if not problem.fails_beyond)


def by_pyvbmc(problem):
    """Its moments and runs, with its defaults. It gets any estimated noise integrated out, which spares it an axis."""
    from pyvbmc import VBMC

    def log_density(unit):
        return float(problem.log_density(np.atleast_2d(unit))[0])

    ones = np.ones((1, len(problem.truth)))
    with quietly():
        peer = VBMC(log_density, ones / 2, 0 * ones, ones, 0.05 * ones, 0.95 * ones, {"display": "off"}, seed=1)
        posterior, results = peer.optimize()
    draws, _ = posterior.sample(20_000)
    return moments(problem.values(draws)), results["func_count"] * len(np.unique(problem.x))


def beside_pyvbmc():
    runs = []
    matching = []
    for problem in list(small_problems())[:10]:
        exact = problem.exact()
        ours = summary_of(problem.write)
        theirs, their_runs = by_pyvbmc(problem)
        runs.append((ours["runs"]["done"], their_runs))
        matching.append((matches(ours["parameters"], exact), matches(theirs, exact)))
        print(
            f"{problem}: {runs[-1][0]} runs, {describe(ours['parameters'], exact)}; "
            f"PyVBMC {their_runs} runs, {describe(theirs, exact)}",
            flush=True,
        )

    ours, theirs = np.transpose(runs)
    print("Matching: Calibrant {}, PyVBMC {}.".format(*np.sum(matching, axis=0)))
    print(
        f"Our share of its runs: {ours.sum() / theirs.sum():.2f} in all, {np.median(ours / theirs):.2f} in the median."
    )


def by_esmda(count, seed, runs):
    """Its moments from at most so many runs, with none spent on a forecast after the last assimilation."""
    import covmats
    from pyesmda import ESMDA

    y = rod.measurements(count, seed)
    members = np.random.default_rng(seed).normal(0, rod.PRIOR_SD, (count, runs // ASSIMILATIONS))

    def simulate(logs):
        return np.column_stack([rod.temperatures(np.exp(member)) for member in logs.T])

    noise = covmats.CovViaDiagonal(np.full(len(y), rod.NOISE**2))
    peer = ESMDA(y, members, noise, simulate, n_assimilations=ASSIMILATIONS, is_forecast_for_last_assimilation=False)
    peer.solve()
    return moments({f"d{index}": np.exp(row) for index, row in enumerate(peer.m_posterior)})


def beside_esmda():
    for count in (24, 48):
        exact = rod.exact(count, seed=2)
        began = time.process_time()
        ours = summary_of(lambda folder, count=count: rod.write(folder, count, seed=2))
        seconds = time.process_time() - began
        runs = ours["runs"]["done"]
        print(
            f"{count} parameters, {runs} runs in {ours['emulator']['rounds']} rounds and {seconds:.0f} s on one core: "
            f"{describe(ours['parameters'], exact)}; ES-MDA {describe(by_esmda(count, 2, runs), exact)}",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"pyvbmc": beside_pyvbmc, "esmda": beside_esmda}
    with threadpool_limits(1):
        for part in sys.argv[1:] or parts:
            parts[part]()
