"""The steps that a method gives to the loop of rounds, or to asynchronous runs."""

from typing import Protocol, TypeVar

from calibrant.arrays import Array
from calibrant.learn.rounds import Sizes
from calibrant.store.ledger import Ledger
from calibrant.store.stages import Stages

Survey = TypeVar("Survey")


class Rounds(Protocol[Survey]):
    """The steps that a method gives the loop. Those that plan runs write them in the ledger, and return their rows.

    A survey is the method's own record of where the posterior lies given the runs so far, and of how sure that is.
    """

    @property
    def sizes(self) -> Sizes:
        """The sizes of the first design, of a round and of the budget, in the unit of `spent`."""
        ...

    @property
    def runs_per_unit(self) -> int:
        """How many runs one unit of the budget takes."""
        ...

    def spent(self) -> int:
        """Count what has been used of the budget: runs, or parameter sets."""
        ...

    def committed(self) -> int:
        """Count what will have been used once the runs that are planned have ended."""
        ...

    def has_picked(self) -> bool:
        """Say whether any run has been aimed by a survey."""
        ...

    def plan_design(self) -> Array:
        """Plan what the first design still lacks."""
        ...

    def plan_gaps(self) -> Array:
        """Plan runs in any part of the prior that has none, as after the user has widened it."""
        ...

    def plan_more(self, count: int) -> Array:
        """Plan `count` more units all over the prior, within the budget, because the finished runs are too few."""
        ...

    def plan_round(self, survey: Survey, count: int, most: int) -> Array:
        """Plan about `count` units, and no more than `most`, that the survey shows to be most useful.

        They allow for the runs that have been planned, or have ended, without the survey knowing their results.
        """
        ...

    def survey_of(self, ledger: Ledger, stages: Stages) -> Survey:
        """Learn from all of a ledger's finished runs. Raises `TooFewRuns` if they are not enough."""
        ...

    def wants_a_round(self, survey: Survey) -> bool:
        """Say whether more runs could still change the answer."""
        ...

    def next_round(self, survey: Survey) -> int:
        """Return the next round's number."""
        ...

    def describe(self, survey: Survey) -> str:
        """Say in a few words how large the method's own error still is."""
        ...
