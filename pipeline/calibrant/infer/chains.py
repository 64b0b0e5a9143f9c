"""Running a sampler's chains in checkpointed segments until they have converged.

A *segment* is some steps of all the chains, and a checkpoint. An *epoch* is a series of segments with one kernel, that
is, with the same proposals. Proposals adapt only between epochs, and only the last epoch's draws are kept, so those
are draws of a plain Markov chain.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from calibrant.arrays import Array
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.job import Job
from calibrant.infer.target import Counts, Target, Walkers
from calibrant.store.records import Record

# Fewer steps between two diagnoses would spend the time on diagnosing; longer segments would lose more to a crash.
_FEWEST_STEPS_BETWEEN_DIAGNOSES = 100
_LONGEST_SEGMENT = 500

# Chains that need over this many times their length mix slowly, and a better kernel may be worth dropping their draws.
_SLOW_SHORTFALL = 3


@dataclass(frozen=True)
class Chains:
    """The draws of the last epoch."""

    points: Array
    """(chain, draw, axis), in the sampler's coordinates; but with specimens, in the user's units."""
    log_prior: Array
    """(chain, draw)"""
    log_likelihood: Array
    """(chain, draw)"""
    diagnostics: Diagnostics
    converged: bool
    """Whether R-hat and the effective sample sizes met their targets on every axis."""
    counts: Counts
    """Of the kept epoch alone, so its failures lie near the posterior."""


class Sampler(Protocol):
    """A kind of Markov chain. Its *kernel* holds the proposals, in any form that can be hashed."""

    @property
    def job(self) -> Job: ...

    @property
    def warm_up_steps(self) -> list[int]:
        """The length of each epoch of the warm-up."""
        ...

    def init(self) -> tuple[Walkers, Any]:
        """Return the chains at their start, and a first kernel."""
        ...

    @staticmethod
    def step(target: Target, task: tuple[Walkers, Any, int], rng: np.random.Generator) -> Record:
        """Take some chains so many steps further with a kernel, on a worker.

        The record has the last "walkers"; every step's "points" (chain, draw, axis), "log_prior" and "log_likelihood";
        and the "counts" of evaluations.
        """
        ...

    def retune(self, epoch: "Epoch") -> tuple[Walkers, Any]:
        """Return the chains with which to go on after an epoch, and a kernel that is fitted to its draws."""
        ...


class Epoch:
    """Segments that share one kernel, and the chains' state after the last of them."""

    def __init__(self, sampler: Sampler, name: str, walkers: Walkers, kernel: Any, earlier_steps: int) -> None:
        self.sampler = sampler
        self.job = sampler.job
        self.name = name
        self.walkers = walkers
        self.kernel = kernel
        self.earlier_steps = earlier_steps
        self.steps = 0
        self.segments: list[list[Record]] = []  # For each segment, the record of each group of chains.
        self.counts = Counts()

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
        results = self.job.run_tasks(f"{self.name}-{len(self.segments)}", self.sampler.step, tasks)

        self.walkers = Walkers.joined([result["walkers"] for result in results])
        self.segments.append(results)
        self.steps += steps
        for result in results:
            self.counts.add(result["counts"])

    def extend(self, steps: int) -> None:
        """Add segments of so many steps in all, or of as many as `max_steps` leaves."""
        steps = min(steps, self.steps_left)
        for start in range(0, steps, _LONGEST_SEGMENT):
            self.add_segment(min(_LONGEST_SEGMENT, steps - start))

    def gathered(self, key: str) -> Array:
        """Join one array of the segments' records over all groups and segments: (chain, draw, …)."""
        by_segment = [np.concatenate([result[key] for result in results]) for results in self.segments]
        return np.concatenate(by_segment, axis=1)

    def following(self, name: str) -> "Epoch":
        """Return the next epoch, whose kernel is fitted to this one's draws."""
        walkers, kernel = self.sampler.retune(self)
        return Epoch(self.sampler, name, walkers, kernel, self.total_steps)


def run_chains(sampler: Sampler) -> tuple[Epoch, Chains]:
    """Return the last epoch and its draws, once the chains have converged or have made `max_steps`."""
    epoch = warm_up(sampler)

    # The steps for which an epoch runs before it may be given up: more where a step has only a single jump.
    patience = 400 if sampler.job.settings.jumps == 1 else 100
    number = 1
    while True:
        epoch = epoch.following(f"chains-{number}")
        chains = run_epoch(epoch, patience)
        if chains is not None:
            return epoch, chains
        patience *= 3
        number += 1


def warm_up(sampler: Sampler) -> Epoch:
    """Return the last of the short epochs that tune new chains. Those take at most half of `max_steps`."""
    sampler.job.report("warming up the chains")
    first, *later = sampler.warm_up_steps
    longest = sampler.job.settings.max_steps // (2 * len(sampler.warm_up_steps))

    epoch = Epoch(sampler, "warm-up", *sampler.init(), earlier_steps=0)
    epoch.add_segment(min(first, longest))
    for number, steps in enumerate(later, start=2):
        epoch = epoch.following(f"warm-up-{number}")
        epoch.add_segment(min(steps, longest))
    return epoch


def run_epoch(epoch: Epoch, patience: int) -> Chains | None:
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
            return Chains(points, log_prior, log_likelihood, diagnostics, converged, epoch.counts)

        can_afford_to_restart = epoch.steps_left > 4 * epoch.steps
        if epoch.steps >= patience and shortfall > _SLOW_SHORTFALL and can_afford_to_restart:
            return None


def steps_to_add(steps: int, shortfall: float) -> int:
    """Return how many steps to add before the next diagnosis, to chains that need `shortfall` times their `steps`.

    The shortfall is a rough estimate, so it is believed only up to 3, and only 70% of what it asks for is added. The
    chains grow by at least an eighth, so that long ones are not diagnosed over and over.
    """
    by_shortfall = 0.7 * steps * (min(shortfall, 3) - 1)
    return int(max(by_shortfall, steps / 8, _FEWEST_STEPS_BETWEEN_DIAGNOSES))
