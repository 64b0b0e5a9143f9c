"""Transitional MCMC, which carries particles from a reference distribution to the posterior.

After Ching and Chen, "Transitional Markov chain Monte Carlo method for Bayesian model updating, model class
selection, and model averaging". They grow chains of unequal length, which biases it. Here the particles are
resampled, and then all take the same number of steps.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.samplers.job import Job
from calibrant.samplers.mixture import Mixture
from calibrant.samplers.moves import dram, jump, rescaled
from calibrant.samplers.target import Density, Target, Walkers
from calibrant.store.records import Record

_MAX_LEVELS = 400


@dataclass(frozen=True)
class Tempered:
    walkers: Walkers
    power: float
    """1, unless the levels ran out."""
    log_evidence: float
    trail: list[Array]
    """The particles' points at each level."""
    peaks: list[Record] = field(default_factory=list)
    """What the search for modes found, if there was one."""


class _Level(NamedTuple):
    walkers: Walkers
    power: float
    reference: Mixture | None
    proposal: Mixture
    scale: float
    moves: int


def temper(job: Job, reference: Mixture | None = None) -> Tempered:
    """Sample the posterior from the prior, or from a normalised `reference` that covers it."""
    name = "temper" if reference is None else "bridge"
    count, (fewest, most) = job.settings.particles, job.settings.moves
    groups = np.array_split(np.arange(count), job.settings.particle_tasks)
    rng = job.rng(name)
    points = job.target.space.draw(count, rng) if reference is None else reference.draw(count, rng)
    walkers = Walkers.joined([r["walkers"] for r in job.each(f"{name}-0", _evaluate, [points[g] for g in groups])])
    if not np.isfinite(walkers.log_likelihood).any():
        raise CampaignError(
            f"the likelihood is zero at all {count} trial points: the simulator fails there, or an output "
            'with transform = "log" is not positive. Narrow the priors to where it works.'
        )
    power, log_evidence, scale, moves, trail = 0.0, 0.0, 1.0, fewest, [points]
    while power < 1 and len(trail) <= _MAX_LEVELS:
        gain = Density(job.target, power, reference).gain(walkers)
        step = next_step(gain, 1 - power)
        power = 1.0 if step == 1 - power else power + step
        job.report(f"tempering, level {len(trail)}, power {power:.2g}")
        total = special.logsumexp(step * gain)
        log_evidence += float(total - np.log(count))
        walkers = walkers.take(resample(np.exp(step * gain - total), rng))
        proposal = Mixture.fit(walkers.points, rng)
        levels = [_Level(walkers.take(g), power, reference, proposal, scale, moves) for g in groups]
        results = job.each(f"{name}-{len(trail)}", _move, levels)
        walkers = Walkers.joined([result["walkers"] for result in results])
        jumped, walked = np.mean([result["acceptance"] for result in results], axis=0)
        scale = rescaled(scale, walked)
        # Enough moves for four particles in five to be drawn afresh, if that can be afforded.
        moves = int(np.clip(np.ceil(np.log(0.2) / np.log1p(-np.clip(jumped, 0.01, 0.99))), fewest, most))
        trail.append(walkers.points)
    return Tempered(walkers, power, log_evidence, trail)


def next_step(gain: Array, most: float) -> float:
    """The rise in power at which the weights' coefficient of variation is 1, among possible particles."""
    gain = gain[np.isfinite(gain)]
    gain = np.maximum(gain - gain.max(), -1e300)

    def excess(log_step: float) -> float:
        weights = np.exp(np.exp(log_step) * gain)
        return float(weights.std() / weights.mean() - 1)

    return most if excess(np.log(most)) <= 0 else float(np.exp(optimize.bisect(excess, -740, np.log(most), xtol=1e-3)))


def resample(weights: Array, rng: np.random.Generator) -> Array:
    """Systematic resampling, shuffled."""
    edges = np.cumsum(weights)
    positions = (rng.random() + np.arange(len(weights))) / len(weights) * edges[-1]
    return rng.permutation(np.minimum(np.searchsorted(edges, positions, side="right"), np.argmax(edges)))


def _evaluate(target: Target, points: Array, rng: np.random.Generator) -> Record:
    density = Density(target)
    return {"walkers": density(points), "tally": vars(density.tally)}


def _move(target: Target, level: _Level, rng: np.random.Generator) -> Record:
    density = Density(target, level.power, level.reference)
    walkers, acceptance = density.adopt(level.walkers), np.zeros(2)
    for _ in range(level.moves):
        walkers, jumped = jump(walkers, density, level.proposal, rng)
        walkers, walked = dram(walkers, density, level.proposal, level.scale, rng, delayed=False)
        acceptance += jumped.mean(), walked.mean()
    return {"walkers": walkers, "acceptance": acceptance / level.moves, "tally": vars(density.tally)}
