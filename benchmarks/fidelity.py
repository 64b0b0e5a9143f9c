"""A simulator with levels beside its finest level alone, and the emulator beside SMT's. `make bench` installs that.

    python benchmarks/fidelity.py [saving] [three] [spoilt] [smt] [--seeds N...] [--command]

With `--command`, campaigns go through `calibrant run`.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import calibrant
from calibrant.learn.emulator.strategy import present_emulators
from fidelity_problems import FAMILIES, SPOILERS, Problem
from inline import run_inline, session_for
from peers import quietly
from problems import errors, matches

COMMAND = Path(sys.executable).with_name("calibrant")


def summary_of(problem, levels, spoiler, by_command):
    with tempfile.TemporaryDirectory() as scratch:
        folder = problem.write(Path(scratch), levels, spoiler)
        if not by_command:
            return run_inline(folder).summary()
        subprocess.run([COMMAND, "run", folder, "--no-tracking", "--workers", "1"], check=True, capture_output=True)
        return calibrant.open(folder).summary()


def score(problem, variants, by_command):
    """Return for each pair of a number of levels and a spoiler its share of the cost, and whether it matches."""
    exact = problem.exact()
    alone = summary_of(problem, 1, None, by_command=False)["runs"]["done"]
    scores = []
    for levels, spoiler in variants:
        summary = summary_of(problem, levels, spoiler, by_command)
        fidelity = summary["fidelity"]
        off, narrowest, widest = errors(summary["parameters"], exact)
        print(
            f"{problem}, {spoiler or levels}: {off:.2f} sd off, {narrowest:.2f}–{widest:.2f} × the sds, runs "
            f"{list(fidelity['runs'].values())} cost {fidelity['cost']:.1f} against {alone}",
            flush=True,
        )
        scores.append((fidelity["cost"] / alone, matches(summary["parameters"], exact), bool(fidelity["dropped"])))
    return scores


def beside_smt(problem):
    """Return our rms error over that of SMT's MFK on a campaign's runs: near the posterior, and all over the prior."""
    from smt.applications import MFK

    with tempfile.TemporaryDirectory() as scratch:
        folder = problem.write(Path(scratch), levels=2)
        draws = run_inline(folder).posterior.to_dataframe()[list(problem.priors)].sample(100, random_state=0)
        with session_for(folder) as session:
            fitted = present_emulators(session.campaign, session.ledger, session.stages)
    (training,), (link,) = fitted.trainings, fitted.links

    unit = np.vstack(
        [(draws - problem.lower) / (problem.upper - problem.lower), np.random.default_rng(0).random(draws.shape)]
    )
    values = problem.lower + unit * (problem.upper - problem.lower)
    inputs = link.inputs(values)
    theirs = np.empty((*inputs.shape[:2], training.curves.shape[1]))
    columns = range(1, training.curves.shape[1], 4)
    for column in columns:
        peer = MFK(theta0=[1.0] * inputs.shape[2], print_global=False, hyper_opt="Cobyla")
        peer.set_training_values(training.cheaper.x, training.cheaper.curves[:, column], name=0)
        peer.set_training_values(training.x, training.curves[:, column])
        with quietly():
            peer.train()
        theirs[..., column] = peer.predict_values(inputs.reshape(-1, inputs.shape[2])).reshape(inputs.shape[:2])

    exact = problem.simulate(unit, problem.fine).reshape(theirs.shape)
    ours = link.mean(values).reshape(theirs.shape)
    ratios = []
    for rows in np.split(np.arange(len(unit)), 2):
        our_error, their_error = (np.linalg.norm((each - exact)[rows][..., columns]) for each in (ours, theirs))
        ratios.append(our_error / their_error)
    print(f"{problem}: {ratios[0]:.2f} × MFK's error at the posterior, {ratios[1]:.2f} × over the prior", flush=True)
    return ratios


def main(parts, seeds, by_command):
    problems = [Problem(solver, seed) for seed in seeds for solver in FAMILIES]
    by_part = {"saving": [(2, None)], "three": [(3, None)], "spoilt": [(2, spoiler) for spoiler in SPOILERS]}
    variants = [variant for part in parts for variant in by_part.get(part, [])]
    with multiprocessing.get_context("spawn").Pool(os.cpu_count(), threadpool_limits, (1,)) as pool:
        scores = pool.map(partial(score, variants=variants, by_command=by_command), problems, 1) if variants else []
        for (levels, spoiler), of_variant in zip(variants, zip(*scores, strict=True), strict=True):
            shares, matching, dropped = np.transpose(of_variant)
            print(
                f"{levels} levels, {spoiler or 'unspoilt'}: {matching.sum():.0f} of {len(shares)} match, and "
                f"{dropped.sum():.0f} drop a level. Cost: median {np.median(shares):.2f}, at most {shares.max():.2f}."
            )
        if "smt" in parts:
            for where, ratios in zip(
                ("posterior", "prior"), np.transpose(pool.map(beside_smt, problems, 1)), strict=True
            ):
                print(
                    f"Our error over MFK's at the {where}: median {np.median(ratios):.2f}, at most {ratios.max():.2f}."
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["saving", "three", "spoilt", "smt"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[11])
    parser.add_argument("--command", action="store_true")
    arguments = parser.parse_args()
    main(arguments.parts, arguments.seeds, arguments.command)
