"""Estimating how long a whole campaign takes, and how many core-hours its jobs hold meanwhile."""

import math
from typing import NamedTuple

from calibrant.learn.rounds import Sizes

# What a campaign of a few parameters spends between two rounds, and on its chains and report. Beside runs of minutes,
# even ten times as much would not matter.
_SURVEY_SECONDS = 5.0
_FINISHING_SECONDS = 20.0


class Allocation(NamedTuple):
    """The slots that a campaign may use. Each holds one run at a time."""

    slots_per_job: int
    jobs: int
    cores_per_job: int

    @property
    def slots(self) -> int:
        return self.slots_per_job * self.jobs


class Cost(NamedTuple):
    """What a campaign takes if it spends its whole budget. Time in a queue is not counted."""

    wall_seconds: float
    core_hours: float
    """Of the jobs, whose idle slots are paid for too."""
    rounds: int
    """How many times it waits for all its runs after the first design."""


def estimate_cost(sizes: Sizes, allocation: Allocation, typical_seconds: float, longest_seconds: float) -> Cost:
    """Return the cost of a first design and rounds of these `sizes`, in runs. Each ends with its slowest run."""
    rounds = math.ceil(max(sizes.budget - sizes.initial, 0) / sizes.batch)
    wall_seconds = _FINISHING_SECONDS
    job_seconds = _FINISHING_SECONDS
    for runs, repeats in ((min(sizes.initial, sizes.budget), 1), (sizes.batch, rounds)):
        if not runs:
            continue
        waves = math.ceil(runs / allocation.slots)
        seconds = repeats * ((waves - 1) * typical_seconds + longest_seconds + _SURVEY_SECONDS)
        wall_seconds += seconds
        job_seconds += seconds * min(allocation.jobs, math.ceil(runs / allocation.slots_per_job))
    return Cost(wall_seconds, job_seconds * allocation.cores_per_job / 3600, rounds)
