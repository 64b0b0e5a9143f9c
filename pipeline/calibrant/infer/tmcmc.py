"""Transitional MCMC, which carries particles from a reference distribution to the posterior.

The particles sample reference^(1 − power) × (prior × likelihood)^power, while the power rises from 0 to 1 in *levels*.
A particle's *gain* is log(prior × likelihood / reference), so a rise of the power weighs it by exp(rise × gain).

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
from calibrant.infer.coordinates import DensityOfScores, scores_of
from calibrant.infer.job import Job
from calibrant.infer.moves import dram, jump, rescaled
from calibrant.infer.straightening import Straightening
from calibrant.infer.target import Density, Target, Walkers
from calibrant.mixture import Mixture
from calibrant.store.records import Record

# Ends a tempering that makes no headway, so that the campaign warns `not-converged` and does not run for ever.
_MAX_LEVELS = 400


@dataclass(frozen=True)
class Tempered:
    """The result of tempering."""

    walkers: Walkers
    """The particles at the last level, all of equal weight."""
    power: float
    """1, unless the levels ran out."""
    log_evidence: float
    """The logarithm of the last level's normalising constant, which at power 1 is the marginal likelihood."""
    trail: list[Array]
    """The particles' points (particles, axes) at each level, beginning with the draws of the reference."""
    peaks: list[Record] = field(default_factory=list)
    """What the search for modes found, if there was one: see `modes.Modes.peaks`."""


class _MoveTask(NamedTuple):
    """A group of particles, and how to move them at one level. Stages hash the fields in this order."""

    walkers: Walkers
    power: float
    reference: Mixture | None
    coordinates: Straightening | None
    proposal: Mixture
    """In those coordinates."""
    scale: float
    """Of the random walk."""
    moves: int
    """How many pairs of a jump and a random-walk step."""


def temper(job: Job, reference: Mixture | None = None) -> Tempered:
    """Sample the posterior from a normalised `reference` that covers it; by default the target's own, or the prior.

    Raises `CampaignError` if the likelihood is zero at all the first particles.
    """
    name = "temper" if reference is None else "bridge"
    if reference and job.target.reference:  # A mixture that was fitted to draws may wholly miss a thin ridge.
        reference = Mixture.combined([reference, job.target.reference], [0.8, 0.2])
    reference = reference or job.target.reference
    rng = job.rng(name)
    count = job.settings.particles
    groups = np.array_split(np.arange(count), job.settings.particle_tasks)

    points = job.target.prior.draw(count, rng) if reference is None else reference.draw(count, rng)
    walkers = _first_particles(job, f"{name}-0", [points[group] for group in groups])

    power = 0.0
    log_evidence = 0.0
    scale = 1.0
    moves = job.settings.moves[0]
    trail = [points]
    while power < 1 and len(trail) <= _MAX_LEVELS:
        level = len(trail)
        gain = Density(job.target, power, reference).gain(walkers)
        rise = _next_rise(gain, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise  # Rounding must not leave the last level short of 1.
        job.report(f"tempering, level {level}, power {power:.2g}")

        # The mean weight estimates the ratio of this level's normalising constant to the last one's.
        log_weights = rise * gain
        log_total = special.logsumexp(log_weights)
        log_evidence += float(log_total - np.log(count))
        walkers = walkers.take(resample(np.exp(log_weights - log_total), rng))

        coordinates = Straightening.fit(walkers.points, job.target.prior)
        proposal = Mixture.fit(scores_of(walkers.points, coordinates), rng)
        tasks = [
            _MoveTask(walkers.take(group), power, reference, coordinates, proposal, scale, moves) for group in groups
        ]
        results = job.run_tasks(f"{name}-{level}", _move, tasks)
        walkers = Walkers.joined([result["walkers"] for result in results])
        trail.append(walkers.points)

        jump_acceptance, walk_acceptance = np.mean([result["acceptance"] for result in results], axis=0)
        scale = rescaled(scale, walk_acceptance)
        moves = _moves_needed(jump_acceptance, *job.settings.moves)
    return Tempered(walkers, power, log_evidence, trail)


def _first_particles(job: Job, name: str, groups: list[Array]) -> Walkers:
    """Evaluate each group of points as a stage. Raises `CampaignError` if the likelihood is zero at all the points."""
    results = job.run_tasks(name, _evaluate, groups)
    walkers = Walkers.joined([result["walkers"] for result in results])
    if not np.isfinite(walkers.log_likelihood).any():
        raise CampaignError(
            f"the likelihood is zero at all {len(walkers.points)} trial points: the simulator fails there, an "
            'output with transform = "log" is not positive, or one that must be a probability or the mean of counts is '
            "out of range. Narrow the priors to where it works."
        )
    return walkers


def _next_rise(gain: Array, most: float) -> float:
    """Return the rise in power, up to `most`, at which the weights exp(rise × gain) have an sd equal to their mean.

    That leaves the particles worth half their number. Those with an infinite gain are impossible, and do not count.
    """
    gain = gain[np.isfinite(gain)]
    gain = np.maximum(gain - gain.max(), -1e300)

    def excess_variation(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * gain)
        return float(weights.std() / weights.mean() - 1)

    if excess_variation(np.log(most)) <= 0:
        return most
    # exp(−740) is about the smallest positive double.
    log_rise = optimize.bisect(excess_variation, -740, np.log(most), xtol=1e-3)
    return float(np.exp(log_rise))


def _moves_needed(jump_acceptance: float, fewest: int, most: int) -> int:
    """Return enough moves for four particles in five to be drawn afresh by a jump, if that can be afforded."""
    log_chance_of_staying = np.log1p(-np.clip(jump_acceptance, 0.01, 0.99))
    needed = np.ceil(np.log(0.2) / log_chance_of_staying)
    return int(np.clip(needed, fewest, most))


def resample(weights: Array, rng: np.random.Generator) -> Array:
    """Return as many indices as there are weights, drawn in proportion to them by systematic resampling, shuffled."""
    count = len(weights)
    cumulative = np.cumsum(weights)
    positions = (rng.random() + np.arange(count)) / count * cumulative[-1]
    indices = np.searchsorted(cumulative, positions, side="right")

    # Rounding may put a position at the very end, past the last index that has any weight.
    last_with_weight = np.argmax(cumulative)
    return rng.permutation(np.minimum(indices, last_with_weight))


def _evaluate(target: Target, points: Array, rng: np.random.Generator) -> Record:
    """Evaluate the prior and the likelihood at some points, on a worker."""
    density = Density(target)
    walkers = density(points)
    return {"walkers": walkers, "counts": vars(density.counts)}


def _move(target: Target, task: _MoveTask, rng: np.random.Generator) -> Record:
    """Move a group of particles, on a worker. "acceptance" holds the rates of the jumps and of the random walk."""
    tempered = Density(target, task.power, task.reference)
    density = DensityOfScores(tempered, task.coordinates)
    walkers = density.adopt(task.walkers)

    acceptance = np.zeros(2)
    for _ in range(task.moves):
        walkers, jumped = jump(walkers, density, task.proposal, rng)
        walkers, walked = dram(walkers, density, task.proposal, task.scale, rng, delayed=False)
        acceptance[0] += jumped.mean()
        acceptance[1] += walked.mean()
    return {"walkers": density.release(walkers), "acceptance": acceptance / task.moves, "counts": vars(tempered.counts)}
