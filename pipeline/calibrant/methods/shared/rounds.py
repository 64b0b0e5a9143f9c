"""What the methods that work in rounds of runs have in common."""

from typing import NamedTuple

from calibrant.errors import InputError


class TooFewRuns(InputError):
    """The usable runs are too few to learn from. The loop of rounds answers with more, while the budget lasts."""


class Sizes(NamedTuple):
    """How many runs a method makes; or how many parameter sets, if it runs each on every experiment."""

    initial: int
    """In the first design."""
    batch: int
    """In each round."""
    budget: int
    """At most, in all."""
