"""`emulator` with its defaults on problems whose priors are far wider than their posteriors.

    python benchmarks/wide_priors.py [shared] [tuning] [set-aside] [petab] [--seeds N] [--first-seed N]
        [--problems NAME...] [--processes N] [--command] [--peers] [--pyvbmc]

`shared`, `tuning` and `petab` are for development, and are the default. `set-aside` is only for reporting.

An answer matches if its means are within 0.25 sd of the reference's and its sds within 0.8–1.25 times; where an sd
hangs on a tail, quantiles stand in for both. The posterior is *reached* by the first run whose true log posterior is
above that of 1% of the reference's draws. `d` counts the simulator's parameters, and no estimated noise.
"""

import argparse
import multiprocessing
import tempfile
import time
import traceback
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import calibrant
from end_to_end import seconds
from inline import run_inline
from reference_sampler import compare, statistics
from wide_priors_peers import by_dfols, by_pyvbmc, first_above, in_words
from wide_priors_sets import add_choice_of_problems, chosen_problems

DOUBTS = {"emulator-error", "not-converged"}
FALSE_ALARMS = ("emulator-error", "noisy-simulator")


@dataclass
class Score:
    has_reference: bool
    has_crashed: bool = False
    off: float = np.nan
    matches: bool = False
    codes: tuple = ()
    runs: int = 0
    to_posterior: float = np.inf
    peer_to_mode: float = np.nan


def runs_to_posterior(problem, runs, level):
    """Return how many runs were made, failed ones included, until one's true log posterior reached the level."""
    values = np.column_stack([runs[name].to_numpy() for name in problem.priors])
    is_done = runs["status"].to_numpy() == "done"
    logs = (problem.log_posterior(row)[0] if done else -np.inf for row, done in zip(values, is_done, strict=True))
    return first_above(logs, level)


def run_command(folder):
    seconds("run", folder, "--no-tracking", "--workers", "1")
    return calibrant.open(folder)


def calibrate(problem, seed, run):
    """Run one campaign, and return its score and a description of it."""
    reference = problem.reference()
    score = Score(has_reference="parameters" in reference)
    with tempfile.TemporaryDirectory() as scratch:
        began = time.perf_counter()
        try:
            result = run(problem.write(Path(scratch), seed))
            took = time.perf_counter() - began
            summary = result.summary()
            posterior = result.posterior
            found = {name: statistics(posterior[name].to_numpy()) for name in reference.get("parameters", ())}
        except Exception:
            score.has_crashed = True
            return score, traceback.format_exc()
        score.to_posterior = runs_to_posterior(problem, result.runs, reference["typical_log_posterior"])

    score.codes = tuple(warning["code"] for warning in summary["warnings"])
    score.runs = summary["runs"]["done"] + summary["runs"]["failed"]
    accuracy = "no reference"
    if score.has_reference:
        score.off, narrowest, widest = compare(problem, found, reference["parameters"])
        score.matches = score.off <= 0.25 and narrowest >= 0.8 and widest <= 1.25
        verdict = "matches" if score.matches else "NO MATCH"
        accuracy = f"{score.off:.2f} sd off, {narrowest:.2f}–{widest:.2f} × the sds, {verdict}"
    warnings = ", ".join(score.codes) or "no warning"
    return score, f"{accuracy}, {score.runs} runs, reached {in_words(score.to_posterior)}, {took:.0f} s, {warnings}"


def score_and_print(campaign, run, with_dfols, with_pyvbmc):
    problem, seed = campaign
    label = f"{problem.name}, seed {seed}, d = {problem.dimension}"
    score, description = calibrate(problem, seed, run)
    print(f"{label}: {description}", flush=True)
    if with_dfols:
        search = by_dfols(problem, seed)
        score.peer_to_mode = search.to_mode
        print(f"    {label}: {search}", flush=True)
    if with_pyvbmc:
        print(f"    {label}: {by_pyvbmc(problem, seed)}", flush=True)
    return score


def print_totals(scores, with_dfols):
    judged = [score for score in scores if score.has_reference]
    matching = [score for score in judged if score.matches]
    wrong = [score for score in judged if score.off > 1]
    print(f"Of {len(judged)} campaigns with a reference, {len(matching)} match.")
    print(f"More than 1 sd off: {sum(bool(DOUBTS.intersection(score.codes)) for score in wrong)} of {len(wrong)} warn.")
    for code in FALSE_ALARMS:
        print(f"Matching: {sum(code in score.codes for score in matching)} of {len(matching)} warn {code}.")

    ours = np.array([score.to_posterior for score in scores], dtype=float)
    print(f"Reached the posterior: {np.isfinite(ours).sum()} of {len(scores)}.")
    print(f"Runs in all: {sum(score.runs for score in scores)}.")
    print(f"Tracebacks: {sum(score.has_crashed for score in scores)}.")
    if not with_dfols:
        return

    theirs = np.array([score.peer_to_mode for score in scores], dtype=float)
    print(f"DFO-LS reached the mode: {np.isfinite(theirs).sum()} of {len(scores)}.")
    both = np.isfinite(ours) & np.isfinite(theirs)
    either = np.isfinite(ours) | np.isfinite(theirs)
    for chosen, which in ((both, "both arrived"), (either, "either did, a miss counting as endless")):
        if chosen.any():
            ratio = np.median(ours[chosen] / theirs[chosen])
            print(f"Our runs to the posterior over its to the mode: {ratio:.2f}, of {chosen.sum()} where {which}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_choice_of_problems(parser)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--command", action="store_true", help="through `calibrant run`, and not in this process")
    parser.add_argument("--peers", action="store_true", help="also run DFO-LS from many starts")
    parser.add_argument("--pyvbmc", action="store_true", help="also run PyVBMC, which is slow")
    arguments = parser.parse_args()

    problems = chosen_problems(parser, arguments, ["shared", "tuning", "petab"])
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    campaigns = [(problem, seed) for seed in seeds for problem in problems]
    run = run_command if arguments.command else run_inline
    work = partial(score_and_print, run=run, with_dfols=arguments.peers, with_pyvbmc=arguments.pyvbmc)
    if arguments.processes == 1:
        with threadpool_limits(1):
            scores = [work(campaign) for campaign in campaigns]
    else:
        with multiprocessing.get_context("spawn").Pool(arguments.processes, threadpool_limits, (1,)) as pool:
            scores = pool.map(work, campaigns, 1)
    print_totals(scores, arguments.peers)


if __name__ == "__main__":
    main()
