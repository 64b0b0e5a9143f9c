"""What the methods that work in rounds of runs have in common."""

from typing import NamedTuple

from calibrant.errors import InputError


class TooFewRuns(InputError):
    pass


class Sizes(NamedTuple):
    """Of a first design, of a round, and in all."""

    initial: int
    batch: int
    budget: int
