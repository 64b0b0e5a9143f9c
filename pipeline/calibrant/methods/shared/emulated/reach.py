"""Whether the runs reach each experiment's own values, and whether those lie near failed runs.

Each experiment is judged by itself. Among the draws of them all, one specimen would pass for a mere tail.
"""

from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.extrapolation import beyond_the_runs
from calibrant.checks.failures import describe_nearness, share_near_failures
from calibrant.forward.emulators.region import Region
from calibrant.infer.draws import spread_draws
from calibrant.learn.emulator.training import Training
from calibrant.learn.problem import Problem
from calibrant.methods.shared.specimens import describe_experiment

# So many draws give a share of a tenth to within about 0.02. More would be slow with thousands of experiments.
_JUDGED_DRAWS = 201
_MOST_NAMED_OTHERS = 5


def specimens_beyond_the_runs(problem: Problem, trainings: Sequence[Training], values: Array) -> str | None:
    """Return sentences about the experiments whose draws leave the runs of their case, or None if none does.

    `trainings` holds one for each case, and `values` the posterior's draws.
    """
    parameters = _parameters_of_experiments(problem, values)
    sentences = {}
    for training in trainings:
        region = training.region
        for experiment in problem.cases[training.case]:
            draws = region.to_unit(parameters[experiment])
            sentence = beyond_the_runs(region.names, training.x, draws, is_designed=not problem.has_table)
            if sentence:
                sentences[experiment] = sentence
    if not sentences:
        return None

    first, *others = sorted(sentences)
    description = f"In {describe_experiment(problem, first)}, {sentences[first]}"
    if not others:
        return description
    listed = ", ".join(f"'{problem.data.experiments[index].name}'" for index in others[:_MOST_NAMED_OTHERS])
    if len(others) > _MOST_NAMED_OTHERS:
        listed += f" and {len(others) - _MOST_NAMED_OTHERS} more"
    return f"{description} It also does in {listed}."


def specimens_near_failures(problem: Problem, region: Region, values: Array, runs: Array, failed: Array) -> str:
    """Say whether the experiment that is nearest to failed runs lies near them.

    `runs` holds rows of parameters in the user's units, and `failed` is a mask of those.
    """
    unit_runs = region.to_unit(runs)
    by_experiment = region.to_unit(_parameters_of_experiments(problem, values))
    shares = [share_near_failures(draws, unit_runs, failed) for draws in by_experiment]
    worst = int(np.argmax(shares))
    return describe_nearness(shares[worst], f"In {describe_experiment(problem, worst)}, the posterior")


def _parameters_of_experiments(problem: Problem, values: Array) -> Array:
    """Return some draws of each experiment's parameters: (experiments, draws, parameters)."""
    own = problem.prior.specimens.of_experiments(spread_draws(values, _JUDGED_DRAWS))
    return own[..., : len(problem.prior.parameters)].swapaxes(0, 1)
