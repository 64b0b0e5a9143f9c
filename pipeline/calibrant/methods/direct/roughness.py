"""Looking for scatter in a simulator that `direct` takes for exact, by running it along short lines."""

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.noisy_simulator import LINE_POINTS, along_line, noise_sds, noisy_simulator
from calibrant.checks.warning import ResultWarning
from calibrant.hashing import generator
from calibrant.infer.draws import Posterior
from calibrant.infer.target import Target
from calibrant.learn.problem import Problem
from calibrant.methods.direct.sampling import simulate_on_worker
from calibrant.store.stages import Stages

# The steps along the lines, in sds of the prior. Short ones show randomness at the least cost in curvature, and a
# simulator that remeshes may be smooth over all but the longest.
_STEPS = (1e-7, 1e-4, 1e-3, 1e-2)
_PRIOR_DRAWS = 32


def roughness_in_prior(problem: Problem, target: Target, stages: Stages) -> list[ResultWarning]:
    """Warn `noisy-simulator` if the outputs scatter near the middle of the prior. That is known before any sampling."""
    prior = problem.prior
    points = prior.draw(_PRIOR_DRAWS, generator(problem.seed, "line"))
    middle = points[np.sum((points - np.median(points, axis=0)) ** 2, axis=1).argmin()]
    return _roughness(problem, target, prior.values(middle), stages)


def roughness_in_posterior(
    problem: Problem, target: Target, posterior: Posterior, stages: Stages
) -> list[ResultWarning]:
    """Warn `noisy-simulator` if the outputs scatter at one of the posterior's draws."""
    return _roughness(problem, target, problem.prior.specimens.of_experiments(posterior.values[0, 0])[0], stages)


def _roughness(problem: Problem, target: Target, draw: Array, stages: Stages) -> list[ResultWarning]:
    """Warn `noisy-simulator` if the outputs scatter along a line through one row of values."""
    prior = problem.prior
    direction = generator(problem.seed, "line").choice([-1.0, 1.0], len(prior.axes))

    lines = []
    for step in _STEPS:
        for sign in (1, -1):
            points = prior.points(draw) + np.outer(sign * step * np.arange(LINE_POINTS), direction)
            log_prior, _ = prior.log_prior(points)
            if np.isfinite(log_prior).all():
                lines.append(prior.specimens.all_alike(prior.values(points)))
                break
    forward = problem.of_outputs().model.forward
    records = stages.each("lines", (target.digest, lines), simulate_on_worker, forward, lines)

    sds = noise_sds(problem, draw)
    findings = []
    for record in records:
        for name, curves in record["simulated"].items():
            with np.errstate(all="ignore"):
                findings += along_line(name, curves / sds[name])
    return noisy_simulator(problem, findings)
