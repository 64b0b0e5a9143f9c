"""Chains that run in checkpointed segments until they have converged.

Each step is a jump, and every so often also a DRAM step. Proposals adapt only between epochs, and only
the last epoch's draws are kept, so those are draws of a plain Markov chain.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.samplers.diagnostics import Diagnostics
from calibrant.samplers.job import Job
from calibrant.samplers.mixture import Mixture
from calibrant.samplers.moves import dram, jump, rescaled
from calibrant.samplers.normal_scores import NormalScores
from calibrant.samplers.target import Density, Tally, Target, Walkers
from calibrant.store.records import Record

# The chains start as draws of the posterior, so warming up only has to tune the proposals.
_WARM_UP_DRAWS, _WARM_UP_STEPS = 800, 15
_SEGMENT = (100, 500)
# Where fewer jumps than this share are accepted, the proposal is worth fitting with more care.
_EASY, _CAREFUL_POINTS = 0.35, 6000


@dataclass(frozen=True)
class Chains:
    points: Array
    """(chain, draw, axis)"""
    log_prior: Array
    log_likelihood: Array
    diagnostics: Diagnostics
    converged: bool
    tally: Tally
    """Of the kept epoch alone, so its failures lie near the posterior."""


class _Kernel(NamedTuple):
    proposal: Mixture
    scale: float = 1.0
    dram_every: int = 1
    jumps: int = 1
    scores: NormalScores | None = None
    """The coordinates that it moves in, if not the points' own."""


class _Epoch:
    """Segments that share one kernel."""

    def __init__(self, job: Job, name: str, walkers: Walkers, kernel: _Kernel) -> None:
        self.job, self.name, self.walkers, self.kernel = job, name, walkers, kernel
        self.segments: list[list[Record]] = []
        self.steps = 0
        self.tally = Tally()

    def extend(self, steps: int) -> None:
        groups = np.array_split(np.arange(self.job.settings.chains), self.job.settings.chain_tasks)
        items = [(self.walkers.take(group), self.kernel, steps) for group in groups]
        results = self.job.each(f"{self.name}-{len(self.segments)}", _segment, items)
        self.walkers = Walkers.joined([result["walkers"] for result in results])
        self.segments.append(results)
        self.steps += steps
        for result in results:
            self.tally.add(result["tally"])

    def gathered(self, key: str) -> Array:
        return np.concatenate([np.concatenate([r[key] for r in results]) for results in self.segments], axis=1)

    def adapted(self, particles: Array, rng: np.random.Generator) -> _Kernel:
        """A kernel fitted to these draws, with the particles so that no mode is forgotten."""
        jumped, walked = np.mean([r["acceptance"] for results in self.segments for r in results], axis=0)
        draws = self.gathered("points").reshape(-1, particles.shape[1])
        pool = np.vstack([particles, draws[rng.permutation(len(draws))[: 2 * len(particles) + 8 * self.steps]]])
        proposal, scores = Mixture.fit(pool, rng), None
        if jumped < _EASY:
            worth = len(particles) / 2 + 2 * float(np.median(Diagnostics.of(self.gathered("points")).ess_bulk))
            proposal, scores = _best_proposal(pool, worth, rng)
        # A broad copy keeps proposing the far tails, where a chain would otherwise linger.
        broad = Mixture(proposal.weights, proposal.centres, 2 * proposal.factors)
        dram_every = 8 if jumped > 0.6 else 4 if jumped > 0.25 else 1
        jumps = int(np.clip(_EASY / (jumped + 1e-9) * 4, 1, self.job.settings.jumps)) if jumped < _EASY else 1
        scale = rescaled(self.kernel.scale, walked)
        return _Kernel(Mixture.combined([proposal, broad], [0.9, 0.1]), scale, dram_every, jumps, scores)


def _best_proposal(pool: Array, worth: float, rng: np.random.Generator) -> tuple[Mixture, NormalScores | None]:
    """Normal scores suit skewed and bounded posteriors, but may bend a straight ridge."""
    plain, scores = Mixture.fit(pool, rng, _CAREFUL_POINTS, worth), NormalScores.fit(pool)
    if scores is None:
        return plain, None
    warped = Mixture.fit(scored := scores.scores(pool), rng, _CAREFUL_POINTS, worth)
    gain = np.mean(warped.log_density(scored) - scores.points(scored)[1] - plain.log_density(pool))
    return (warped, scores) if gain > 0 else (plain, None)


def run_chains(job: Job, particles: Walkers) -> Chains:
    settings, rng = job.settings, job.rng("chains")
    starts = particles.take(rng.choice(len(particles.points), settings.chains, settings.chains > len(particles.points)))
    job.report("warming up the chains")
    epoch = _Epoch(job, "warm-up", starts, _Kernel(Mixture.fit(particles.points, rng)))
    epoch.extend(min(max(_WARM_UP_DRAWS // settings.chains, _WARM_UP_STEPS), settings.max_steps // 2))
    spent, patience, number = epoch.steps, _SEGMENT[0] * (4 if settings.jumps == 1 else 1), 0
    while True:
        number += 1
        epoch = _Epoch(job, f"chains-{number}", epoch.walkers, epoch.adapted(particles.points, rng))
        shortfall = 1.0
        while True:
            wanted = int(max(0.7 * epoch.steps * (min(shortfall, 3) - 1), epoch.steps / 8, _SEGMENT[0]))
            for steps in np.diff([*range(0, wanted, _SEGMENT[1]), wanted]).tolist():
                if (steps := min(steps, settings.max_steps - spent)) > 0:
                    epoch.extend(steps)
                    spent += steps
            points = epoch.gathered("points")
            found = Diagnostics.of(points)
            shortfall = float(found.shortfall(settings.ess).max())
            job.report(f"{spent} steps, R-hat {found.r_hat.max():.3f}, bulk ESS {found.ess_bulk.min():.0f}")
            if shortfall < 1 or spent >= settings.max_steps:
                densities = epoch.gathered("log_prior"), epoch.gathered("log_likelihood")
                return Chains(points, *densities, found, shortfall < 1, epoch.tally)
            if epoch.steps >= patience and shortfall > 3 and settings.max_steps - spent > 4 * epoch.steps:
                patience *= 3
                break


def _segment(target: Target, item: tuple[Walkers, _Kernel, int], rng: np.random.Generator) -> Record:
    walkers, kernel, steps = item
    density = Density(target)
    walkers = density.adopt(walkers)
    if scores := kernel.scores:
        scored = scores.scores(walkers.points)
        walkers = walkers._replace(points=scored, log_density=walkers.log_density + scores.points(scored)[1])

    def at(points: Array) -> Walkers:
        if scores is None:
            return density(points)
        plain, log_slope = scores.points(points)
        found = density(plain)
        return found._replace(points=points, log_density=found.log_density + log_slope)

    history, jumps, walks = [], [], []
    for step in range(steps):
        walkers, jumped = jump(walkers, at, kernel.proposal, rng, kernel.jumps)
        jumps.append(jumped)
        if step % kernel.dram_every == 0:
            walkers, walked = dram(walkers, at, kernel.proposal, kernel.scale, rng)
            walks.append(walked)
        history.append(walkers._replace(points=scores.points(walkers.points)[0]) if scores else walkers)
    return {
        "walkers": history[-1],
        "points": np.stack([past.points for past in history], axis=1),
        "log_prior": np.stack([past.log_prior for past in history], axis=1),
        "log_likelihood": np.stack([past.log_likelihood for past in history], axis=1),
        "acceptance": [np.mean(jumps), np.mean(walks)],
        "tally": vars(density.tally),
    }
