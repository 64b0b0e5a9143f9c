"""Chains that run in checkpointed segments until they have converged.

A *segment* is some steps of all the chains, and a checkpoint. An *epoch* is a series of segments with one kernel, that
is, with the same proposals. Proposals adapt only between epochs, and only the last epoch's draws are kept, so those
are draws of a plain Markov chain.
"""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.job import Job
from calibrant.infer.kernel import Kernel, reaching_further, run_segment, tuned_kernel
from calibrant.infer.moves import rescaled
from calibrant.infer.tails import sd_shortfalls, tail_particles
from calibrant.infer.target import Tally, Walkers
from calibrant.mixture import Mixture
from calibrant.store.records import Record

# The chains start as draws of the posterior, so warming up only has to tune the proposals. It makes this many draws
# over all chains, but at least this many steps.
_WARM_UP_DRAWS = 800
_WARM_UP_STEPS = 15

# Fewer steps between two diagnoses would spend the time on diagnosing; longer segments would lose more to a crash.
_FEWEST_STEPS_BETWEEN_DIAGNOSES = 100
_LONGEST_SEGMENT = 500

# Chains that need over this many times their length mix slowly, and a better kernel may be worth dropping their draws.
_SLOW_SHORTFALL = 3
# Where an sd is not steady, one more epoch follows, of up to this many times the length of the one that converged. It
# has a limit because a heavy tail's sd may never be steady.
_TAIL_EPOCH_LENGTH = 12


@dataclass(frozen=True)
class Chains:
    """The draws of the last epoch."""

    points: Array
    """In the sampler's coordinates: (chain, draw, axis)."""
    log_prior: Array
    """(chain, draw)"""
    log_likelihood: Array
    """(chain, draw)"""
    diagnostics: Diagnostics
    converged: bool
    """Whether R-hat and the effective sample sizes met their targets on every axis."""
    tally: Tally
    """Of the kept epoch alone, so its failures lie near the posterior."""


class _Epoch:
    """Segments that share one kernel, and the chains' state after the last of them."""

    def __init__(self, job: Job, name: str, walkers: Walkers, kernel: Kernel, earlier_steps: int) -> None:
        self.job = job
        self.name = name
        self.walkers = walkers
        self.kernel = kernel
        self.earlier_steps = earlier_steps
        self.steps = 0
        self.segments: list[list[Record]] = []  # For each segment, the record of each group of chains.
        self.tally = Tally()

    @property
    def total_steps(self) -> int:
        """The steps that each chain has made, in this epoch and all before it."""
        return self.earlier_steps + self.steps

    @property
    def steps_left(self) -> int:
        return self.job.settings.max_steps - self.total_steps

    def add_segment(self, steps: int) -> None:
        """Take all the chains so many steps further, with a task for each group of them."""
        groups = np.array_split(np.arange(self.job.settings.chains), self.job.settings.chain_tasks)
        tasks = [(self.walkers.take(group), self.kernel, steps) for group in groups]
        results = self.job.run_tasks(f"{self.name}-{len(self.segments)}", run_segment, tasks)

        self.walkers = Walkers.joined([result["walkers"] for result in results])
        self.segments.append(results)
        self.steps += steps
        for result in results:
            self.tally.add(result["tally"])

    def extend(self, steps: int) -> None:
        """Add segments of so many steps in all, or of as many as `max_steps` leaves."""
        steps = min(steps, self.steps_left)
        for start in range(0, steps, _LONGEST_SEGMENT):
            self.add_segment(min(_LONGEST_SEGMENT, steps - start))

    def gathered(self, key: str) -> Array:
        """Join one array of the segments' records over all groups and segments: (chain, draw, …)."""
        by_segment = [np.concatenate([result[key] for result in results]) for results in self.segments]
        return np.concatenate(by_segment, axis=1)

    def next_kernel(self, particles: Array, rng: np.random.Generator) -> Kernel:
        """Return a kernel tuned to this epoch's draws and acceptance rates, and to the tempering's particles."""
        rates = [result["acceptance"] for results in self.segments for result in results]
        jump_acceptance, walk_acceptance = np.mean(rates, axis=0)
        scale = rescaled(self.kernel.scale, walk_acceptance)
        return tuned_kernel(self.gathered("points"), particles, jump_acceptance, scale, self.job.settings.jumps, rng)


def run_chains(job: Job, particles: Walkers) -> Chains:
    """Run chains from particles of the posterior, until they converge or have made `max_steps`."""
    rng = job.rng("chains")
    epoch = _warm_up(job, particles, rng)

    # The steps for which an epoch runs before it may be given up: more where a step has only a single jump.
    patience = 400 if job.settings.jumps == 1 else 100
    number = 1
    while True:
        kernel = epoch.next_kernel(particles.points, rng)
        epoch = _Epoch(job, f"chains-{number}", epoch.walkers, kernel, epoch.total_steps)
        chains = _run_epoch(epoch, patience)
        if chains is not None:
            return _with_steady_sds(epoch, chains, rng)
        patience *= 3
        number += 1


def _warm_up(job: Job, particles: Walkers, rng: np.random.Generator) -> _Epoch:
    """Start each chain at a random particle, and run a short epoch whose proposal is fitted to the particles."""
    settings = job.settings
    particle_count = len(particles.points)
    starts = rng.choice(particle_count, settings.chains, replace=settings.chains > particle_count)

    job.report("warming up the chains")
    kernel = Kernel(Mixture.fit(particles.points, rng))
    epoch = _Epoch(job, "warm-up", particles.take(starts), kernel, earlier_steps=0)

    steps = max(_WARM_UP_DRAWS // settings.chains, _WARM_UP_STEPS)
    epoch.add_segment(min(steps, settings.max_steps // 2))
    return epoch


def _run_epoch(epoch: _Epoch, patience: int) -> Chains | None:
    """Extend an epoch until its chains converge or run out of steps, and return them.

    Returns None to ask for a new kernel: if they still mix slowly after `patience` steps, and enough steps are left.
    """
    job = epoch.job
    shortfall = 1.0  # Roughly how many times longer the chains must be.
    while True:
        epoch.extend(steps_to_add(epoch.steps, shortfall))
        points = epoch.gathered("points")
        diagnostics = Diagnostics.of(points)
        shortfall = float(diagnostics.shortfall(job.settings.ess).max())

        r_hat = diagnostics.r_hat.max()
        ess = diagnostics.ess_bulk.min()
        job.report(f"{epoch.total_steps} steps, R-hat {r_hat:.3f}, bulk ESS {ess:.0f}")

        converged = shortfall < 1
        if converged or epoch.steps_left <= 0:
            log_prior = epoch.gathered("log_prior")
            log_likelihood = epoch.gathered("log_likelihood")
            return Chains(points, log_prior, log_likelihood, diagnostics, converged, epoch.tally)

        can_afford_to_restart = epoch.steps_left > 4 * epoch.steps
        if epoch.steps >= patience and shortfall > _SLOW_SHORTFALL and can_afford_to_restart:
            return None


def _with_steady_sds(epoch: _Epoch, chains: Chains, rng: np.random.Generator) -> Chains:
    """Return an epoch's chains; or, if a thin tail leaves a parameter's sd to chance, longer ones that aim at it."""
    job = epoch.job
    can_afford_to_restart = epoch.steps_left >= 2 * epoch.steps
    if not chains.converged or not can_afford_to_restart or sd_shortfalls(job, chains.points).max() < 1:
        return chains

    most_steps = _TAIL_EPOCH_LENGTH * epoch.steps
    kernel = reaching_further(epoch.kernel, tail_particles(job, chains.points), rng)
    epoch = _Epoch(job, "tails", epoch.walkers, kernel, epoch.total_steps)
    while True:
        longer = _run_epoch(epoch, patience=most_steps)
        if longer is None or not longer.converged:
            return chains
        shortfall = float(sd_shortfalls(job, longer.points).max())
        if shortfall < 1 or epoch.steps >= most_steps or epoch.steps_left <= 0:
            return longer
        epoch.extend(min(steps_to_add(epoch.steps, shortfall), most_steps - epoch.steps))


def steps_to_add(steps: int, shortfall: float) -> int:
    """Return how many steps to add before the next diagnosis, to chains that need `shortfall` times their `steps`.

    The shortfall is a rough estimate, so it is believed only up to 3, and only 70% of what it asks for is added. The
    chains grow by at least an eighth, so that long ones are not diagnosed over and over.
    """
    by_shortfall = 0.7 * steps * (min(shortfall, 3) - 1)
    return int(max(by_shortfall, steps / 8, _FEWEST_STEPS_BETWEEN_DIAGNOSES))
