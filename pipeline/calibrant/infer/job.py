"""One sampling problem as the driver handles it: its settings, its random streams and its checkpoints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calibrant.hashing import digest, generator
from calibrant.infer.target import Counts, Target
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 6
"""Of all the samplers' algorithms. Raise it with any change to their numbers."""


@dataclass(frozen=True)
class Settings:
    """How much work the sampler does, and how that is cut into tasks.

    Tasks are cut by the counts given here and never by the number of workers, so results do not depend on that.

    `ess` and `max_steps` are left out of the hash: they only say when to stop, so raising them keeps the steps
    already made. Tempering alone needs only the first three fields.
    """

    particles: int = 0
    """How many are tempered."""
    particle_tasks: int = 1
    """Among how many tasks the particles are shared."""
    moves: tuple[int, int] = (2, 4)
    """The fewest and the most pairs of moves, a jump and a random-walk step, at a tempering level."""
    chains: int = 0
    chain_tasks: int = 0
    """Among how many tasks the chains are shared."""
    ess: int = field(default=0, compare=False)
    """The bulk effective sample size that the chains must reach on every axis."""
    max_steps: int = field(default=10_000, compare=False)
    """The most steps of each chain, with the warm-up and all others whose draws are dropped."""
    jumps: int = 1
    """The most jumps in one step of a chain. Several pay where a batch of evaluations costs little more than one."""


@dataclass(frozen=True)
class Job:
    """A target to sample, with all that the driver needs to do so."""

    target: Target
    settings: Settings
    seed: int
    stages: Stages = field(default_factory=Stages)
    """Runs the tasks and stores their results. The default runs them in this process and stores nothing."""
    report: Callable[[str], None] = lambda note: None
    """Is given short notes of progress."""
    counts: Counts = field(default_factory=Counts)
    """Of the likelihood evaluations of all tasks so far, including those whose results were stored already."""

    def rng(self, *names: str | int) -> np.random.Generator:
        """Return the job's random stream that has these names, from its beginning."""
        return generator(self.seed, "sample", *names)

    def run_tasks(
        self, name: str, function: Callable[[Target, Any, np.random.Generator], Record], items: Sequence[Any]
    ) -> list[Record]:
        """Run `function(target, item, rng)` for each item on the workers, as checkpointed stages of this name.

        Each item gets its own random stream. The items are hashed, so they must hold all else that the results depend
        on. Each result must have a "counts" of its evaluations, which is added to the job's.
        """
        tasks = [(function, item, self.rng(name, index)) for index, item in enumerate(items)]
        depends = digest(VERSION, self.target.digest, self.settings, self.seed, items)
        results = self.stages.each(name, depends, _run_task, self.target, tasks)

        for result in results:
            self.counts.add(result["counts"])
        return results


def _run_task(target: Target, task: tuple[Callable[..., Record], Any, np.random.Generator]) -> Record:
    function, item, rng = task
    return function(target, item, rng)
