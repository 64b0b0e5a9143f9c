"""Other tools on the problems of `wide_priors.py`, without Calibrant.

    python benchmarks/wide_priors_peers.py [SET...] [--seeds N] [--first-seed N] [--problems NAME...] [--pyvbmc]

They need `pip install DFO-LS pyvbmc`. DFO-LS is under the GPL: it is a peer here, and never a dependency.
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from peers import quietly
from reference_sampler import compare, quantities, statistics
from wide_priors_sets import add_choice_of_problems, chosen_problems

DESIGN_RUNS = 8
MOST_RUNS = 200
"""Both for each parameter."""
NEAR_MODE = 0.5
"""A run is at the mode if its log posterior is within this of the best."""
HUGE = 1e50
"""DFO-LS needs finite residuals, so it is given this for those that are larger, or that fail."""


def first_above(logs, level):
    """Return how many runs it took until one's log posterior reached the level, or infinity if none did."""
    return next((count for count, log in enumerate(logs, 1) if log >= level), np.inf)


def in_words(runs):
    return "never" if np.isinf(runs) else f"at run {runs}"


class _SearchOverError(Exception):
    """Raised from within the optimiser, to stop it."""


@dataclass(frozen=True)
class Search:
    to_posterior: float
    to_mode: float
    runs: int
    starts: int

    def __str__(self):
        return (
            f"DFO-LS in the posterior {in_words(self.to_posterior)}, at the mode {in_words(self.to_mode)}; "
            f"{self.runs} runs from {self.starts} starts"
        )


def by_dfols(problem, seed):
    """Run DFO-LS from each point of a Latin hypercube in turn, the best first, until it finds the mode or runs out.

    It works in the priors' own scales, with its default settings. The design's runs count, and none counts twice.
    """
    import dfols

    reference = problem.reference()
    mode_level = reference["best_log_posterior"] - NEAR_MODE
    known = {}
    logs = []

    def residuals_at(unit):
        key = unit.tobytes()
        if key not in known:
            residuals = problem.residuals(problem.from_unit(unit[None]))
            known[key] = np.clip(np.nan_to_num(residuals[0], nan=HUGE), -HUGE, HUGE)
            logs.append(problem.log_likelihood_of(residuals)[0])
            if logs[-1] >= mode_level or len(logs) == MOST_RUNS * problem.dimension:
                raise _SearchOverError
        return known[key].copy()

    hypercube = stats.qmc.LatinHypercube(problem.dimension, rng=seed)
    bounds = (np.zeros(problem.dimension), np.ones(problem.dimension))
    starts = 0
    np.random.seed(seed)  # noqa: NPY002  DFO-LS draws from the global generator.
    try:
        with quietly(), np.errstate(all="ignore"):
            while True:
                design = hypercube.random(DESIGN_RUNS * problem.dimension)
                squares = [np.sum(residuals_at(unit) ** 2) for unit in design]
                for start in design[np.argsort(squares)]:
                    starts += 1
                    try:
                        dfols.solve(residuals_at, start, bounds=bounds, do_logging=False)
                    except (np.linalg.LinAlgError, ValueError, OverflowError):
                        continue
    except _SearchOverError:
        to_posterior = first_above(logs, reference["typical_log_posterior"])
        return Search(to_posterior, first_above(logs, mode_level), len(logs), starts)


def by_pyvbmc(problem, seed):
    """Return a line on PyVBMC with its defaults, in the priors' own scales and with any noise integrated out."""
    from pyvbmc import VBMC

    is_logarithmic = [prior.is_logarithmic for prior in problem.priors.values()]
    logs = []

    def log_density(unit):
        values = problem.from_unit(np.atleast_2d(unit))
        logs.append(problem.log_posterior(values)[0])
        log_prior = problem.log_prior(values)[0] + np.log(values[0, is_logarithmic]).sum()
        return max(float(logs[-1] + log_prior), -HUGE)  # It cannot take a failure.

    ones = np.ones((1, problem.dimension))
    try:
        with quietly():
            peer = VBMC(log_density, ones / 2, 0 * ones, ones, 0.05 * ones, 0.95 * ones, {"display": "off"}, seed=seed)
            posterior, _ = peer.optimize()
    except Exception as error:
        return f"PyVBMC failed after {len(logs)} runs with {error!r}"

    reference = problem.reference()
    line = (
        f"PyVBMC in the posterior {in_words(first_above(logs, reference['typical_log_posterior']))}; {len(logs)} runs"
    )
    if "parameters" not in reference:
        return line
    unit, _ = posterior.sample(10_000)
    columns = quantities(problem, problem.from_unit(unit), np.random.default_rng(seed))
    found = {name: statistics(draws) for name, draws in columns.items()}
    return line + ", {:.2f} sd off, {:.2f}–{:.2f} × the sds".format(*compare(problem, found, reference["parameters"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_choice_of_problems(parser)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--pyvbmc", action="store_true", help="run PyVBMC in place of DFO-LS")
    arguments = parser.parse_args()
    peer = by_pyvbmc if arguments.pyvbmc else by_dfols

    problems = chosen_problems(parser, arguments, ["shared", "tuning"])
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        for problem in problems:
            began = time.process_time()
            outcome = peer(problem, seed)
            seconds = time.process_time() - began
            print(f"{problem.name}, seed {seed}, d = {problem.dimension}: {outcome}, {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
