"""Looking for scatter in a simulator that `direct` takes for exact, by running it along short lines."""

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.caution import Caution
from calibrant.checks.noisy_simulator import LINE_POINTS, along_line, noise_sds, noisy_simulator
from calibrant.hashing import generator
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.samplers.posterior import Posterior, spread_draws
from calibrant.samplers.target import Target
from calibrant.store.records import Record
from calibrant.store.stages import Stages

# The steps along the lines, in sds of the prior. Short ones show randomness at the least cost in curvature, and a
# simulator that remeshes may be smooth over all but the longest.
_STEPS = (1e-7, 1e-4, 1e-3, 1e-2)


def roughness_cautions(campaign: Campaign, target: Target, posterior: Posterior, stages: Stages) -> list[Caution]:
    """Warn `noisy-simulator` if the outputs scatter along a line through one of the posterior's draws."""
    space = campaign.space
    draw = spread_draws(posterior.values, 1)[0]
    direction = generator(campaign.keys.seed, "line").choice([-1.0, 1.0], len(space.axes))

    lines = []
    for step in _STEPS:
        for sign in (1, -1):
            points = space.points(draw) + np.outer(sign * step * np.arange(LINE_POINTS), direction)
            log_prior, _ = space.log_prior(points)
            if np.isfinite(log_prior).all():
                lines.append(space.values(points))
                break
    records = stages.each("lines", (target.digest, lines), _simulate_on_worker, target.likelihood, lines)

    sds = noise_sds(campaign, draw)
    findings = []
    for record in records:
        for name, curves in record.items():
            with np.errstate(all="ignore"):
                findings += along_line(name, curves / sds[name])
    return noisy_simulator(campaign, findings)


def _simulate_on_worker(likelihood: ExactLikelihood, values: Array) -> Record:
    return likelihood.simulate(values)
