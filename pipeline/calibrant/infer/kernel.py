"""The default sampler's chains: what one step does, and how that is tuned to earlier draws.

A step makes one or more *jumps*, to independent draws from a mixture. Every so often it also makes a DRAM step, which
is a random walk with a second, shorter try.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.infer.chains import Epoch
from calibrant.infer.coordinates import Coordinates, DensityOfScores, scores_of
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.job import Job
from calibrant.infer.moves import dram, jump, rescaled
from calibrant.infer.normal_scores import NormalScores
from calibrant.infer.straightening import Straightening
from calibrant.infer.target import Density, Target, Walkers
from calibrant.mixture import Mixture
from calibrant.store.records import Record

# The chains start as draws of the posterior, so warming up only has to tune the proposals. It makes this many draws
# over all chains, but at least this many steps.
_WARM_UP_DRAWS = 800
_WARM_UP_STEPS = 15
# Where fewer jumps than this share are accepted, the proposal is worth fitting with more care, to so many points.
_GOOD_ACCEPTANCE = 0.35
_CAREFUL_POINTS = 6000
# This share of the jumps is turned to thin tails. More would visit them better, and the bulk worse.
_TAIL_JUMPS = 0.25


class Kernel(NamedTuple):
    """The settings of a chain's step."""

    proposal: Mixture
    """Jumps are drawn from it, and DRAM steps take their covariances from its components."""
    scale: float = 1.0
    """Multiplies the length of DRAM steps."""
    dram_every: int = 1
    """One step in so many includes a DRAM step."""
    jumps: int = 1
    """How many each step makes."""
    coordinates: Coordinates = None
    """Those that the chains move in, and that the proposal is over."""


@dataclass(frozen=True)
class MixtureSampler:
    """The `Sampler` whose chains start at some particles of the posterior, and jump to draws from a mixture."""

    job: Job
    particles: Walkers
    rng: np.random.Generator

    @property
    def warm_up_steps(self) -> list[int]:
        return [max(_WARM_UP_DRAWS // self.job.settings.chains, _WARM_UP_STEPS)]

    def init(self) -> tuple[Walkers, Kernel]:
        chain_count = self.job.settings.chains
        particle_count = len(self.particles.points)
        starts = self.rng.choice(particle_count, chain_count, replace=chain_count > particle_count)
        coordinates = Straightening.fit(self.particles.points, self.job.target.prior)
        proposal = Mixture.fit(scores_of(self.particles.points, coordinates), self.rng)
        return self.particles.take(starts), Kernel(proposal, coordinates=coordinates)

    @staticmethod
    def step(target: Target, task: tuple[Walkers, Kernel, int], rng: np.random.Generator) -> Record:
        return run_segment(target, task, rng)

    def retune(self, epoch: Epoch) -> tuple[Walkers, Kernel]:
        rates = [result["acceptance"] for results in epoch.segments for result in results]
        jump_acceptance, walk_acceptance = np.mean(rates, axis=0)
        scale = rescaled(epoch.kernel.scale, walk_acceptance)
        draws = epoch.gathered("points")
        kernel = tuned_kernel(draws, self.particles.points, jump_acceptance, scale, self.job, self.rng)
        return epoch.walkers, kernel


def tuned_kernel(
    draws: Array, particles: Array, jump_acceptance: float, scale: float, job: Job, rng: np.random.Generator
) -> Kernel:
    """Return a kernel fitted to the chains' draws (chain, draw, axis), which accepted this share of their jumps.

    The tempering's particles (particles, axes) are fitted along with the draws, so that no mode is forgotten.
    `scale` becomes the kernel's as it is.
    """
    _, steps, dimensions = draws.shape
    rows = draws.reshape(-1, dimensions)
    chosen = rng.permutation(len(rows))[: 2 * len(particles) + 8 * steps]
    pool = np.vstack([particles, rows[chosen]])

    coordinates: Coordinates = Straightening.fit(pool, job.target.prior)
    proposal = Mixture.fit(scores_of(pool, coordinates), rng)
    jumps = 1
    if jump_acceptance < _GOOD_ACCEPTANCE:
        typical_ess = float(np.median(Diagnostics.of(draws).ess_bulk))
        effective_size = len(particles) / 2 + 2 * typical_ess
        proposal, coordinates = _careful_proposal(pool, [coordinates, NormalScores.fit(pool)], effective_size, rng)

        # Enough jumps for a step to have as many acceptances as four jumps have at the good rate.
        wanted_jumps = _GOOD_ACCEPTANCE / (jump_acceptance + 1e-9) * 4
        jumps = int(np.clip(wanted_jumps, 1, job.settings.jumps))

    # A broad copy keeps proposing the far tails, where a chain would otherwise linger.
    broad = Mixture(proposal.weights, proposal.centres, 2 * proposal.factors)
    proposal = Mixture.combined([proposal, broad], [0.9, 0.1])
    return Kernel(proposal, scale, _dram_interval(jump_acceptance), jumps, coordinates)


def reaching_further(kernel: Kernel, tail_points: Array, rng: np.random.Generator) -> Kernel:
    """Return the kernel with a share of its jumps aimed at some points (rows, axes) in the tails, and around them."""
    fitted = Mixture.fit(scores_of(tail_points, kernel.coordinates), rng)
    broad = Mixture(fitted.weights, fitted.centres, 2 * fitted.factors)
    shares = [1 - _TAIL_JUMPS, 0.8 * _TAIL_JUMPS, 0.2 * _TAIL_JUMPS]
    return kernel._replace(proposal=Mixture.combined([kernel.proposal, fitted, broad], shares))


def _careful_proposal(
    pool: Array, others: list[Coordinates], effective_size: float, rng: np.random.Generator
) -> tuple[Mixture, Coordinates]:
    """Fit a mixture to the points, and one in each of some other coordinates. Return the best, with its coordinates.

    Normal scores suit skewed and bounded posteriors, but may bend a straight ridge. The best mixture gives the points
    the highest mean log-density. `effective_size` is how many independent draws the `pool` of points is worth.
    """
    plain = Mixture.fit(pool, rng, _CAREFUL_POINTS, effective_size)
    trials: list[tuple[float, Mixture, Coordinates]] = [(plain.log_density(pool).mean(), plain, None)]
    for coordinates in filter(None, others):
        scores = coordinates.scores(pool)
        mixture = Mixture.fit(scores, rng, _CAREFUL_POINTS, effective_size)
        _, log_jacobian = coordinates.points(scores)
        trials.append((np.mean(mixture.log_density(scores) - log_jacobian), mixture, coordinates))
    _, mixture, best_coordinates = max(trials, key=lambda trial: trial[0])
    return mixture, best_coordinates


def _dram_interval(jump_acceptance: float) -> int:
    """Return how many steps apart DRAM steps are. Each costs up to two evaluations, and adds little to good jumps."""
    if jump_acceptance > 0.6:
        return 8
    if jump_acceptance > 0.25:
        return 4
    return 1


def run_segment(target: Target, task: tuple[Walkers, Kernel, int], rng: np.random.Generator) -> Record:
    """Return the record that `Sampler.step` describes, with the "acceptance" rates of jumps and of DRAM's first tries.

    Even where the chains move in other coordinates, the record holds points.
    """
    walkers, kernel, steps = task
    posterior = Density(target)
    density = DensityOfScores(posterior, kernel.coordinates)
    walkers = density.adopt(walkers)

    history = []
    jump_outcomes = []
    walk_outcomes = []
    for step in range(steps):
        walkers, jumped = jump(walkers, density, kernel.proposal, rng, kernel.jumps)
        jump_outcomes.append(jumped)
        if step % kernel.dram_every == 0:
            walkers, walked = dram(walkers, density, kernel.proposal, kernel.scale, rng)
            walk_outcomes.append(walked)
        history.append(density.release(walkers))

    return {
        "walkers": history[-1],
        "points": np.stack([state.points for state in history], axis=1),
        "log_prior": np.stack([state.log_prior for state in history], axis=1),
        "log_likelihood": np.stack([state.log_likelihood for state in history], axis=1),
        "acceptance": [np.mean(jump_outcomes), np.mean(walk_outcomes)],
        "counts": vars(posterior.counts),
    }
