"""One sampling problem as the driver handles it: its settings, its random streams and its checkpoints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calibrant.hashing import digest, generator
from calibrant.samplers.target import Tally, Target
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 2
"""Of all the samplers' algorithms. Raise it with any change to their numbers."""


@dataclass(frozen=True)
class Settings:
    particles: int
    particle_tasks: int
    moves: tuple[int, int]
    """The fewest and the most pairs of moves at a tempering level."""
    chains: int = 0
    chain_tasks: int = 0
    """Tasks are cut by these counts and never by the number of workers, so results do not depend on that."""
    ess: int = field(default=0, compare=False)
    max_steps: int = field(default=0, compare=False)
    """These two only say when to stop, so raising them keeps the steps already made."""
    jumps: int = 1
    """The most in one step. Several pay where a batch of evaluations costs little more than one."""


@dataclass(frozen=True)
class Job:
    target: Target
    settings: Settings
    seed: int
    stages: Stages = field(default_factory=Stages)
    report: Callable[[str], None] = lambda note: None
    tally: Tally = field(default_factory=Tally)

    def rng(self, *names: str | int) -> np.random.Generator:
        return generator(self.seed, "sample", *names)

    def each(
        self, name: str, function: Callable[[Target, Any, np.random.Generator], Record], items: Sequence[Any]
    ) -> list[Record]:
        """Run `function(target, item, rng)` on the workers as checkpointed stages, and count its evaluations."""
        tasks = [(function, item, self.rng(name, index)) for index, item in enumerate(items)]
        depends = digest(VERSION, self.target.digest, self.settings, self.seed, items)
        results = self.stages.each(name, depends, _task, self.target, tasks)
        for result in results:
            self.tally.add(result["tally"])
        return results


def _task(target: Target, task: tuple[Callable[..., Record], Any, np.random.Generator]) -> Record:
    function, item, rng = task
    return function(target, item, rng)
