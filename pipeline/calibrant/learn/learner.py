"""What spends the simulator's runs. The loop of rounds in `calibrant_flows` makes those that it plans."""

from typing import Protocol, TypeVar

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.rounds import Sizes
from calibrant.store.ledger import Ledger
from calibrant.store.stages import Stages


class Approximation(Protocol):
    """A stand-in for the simulator, fitted to the runs so far, with a rough posterior through it."""

    @property
    def shift(self) -> Array:
        """How far its own error may move each parameter, in sds of the posterior."""
        ...


Fit = TypeVar("Fit", bound=Approximation)


class Learner(Protocol[Fit]):
    """Fits an approximation and proposes runs. What plans runs writes them in the ledger, and returns their rows.

    Counts are in the budget's unit, which is a run, or a parameter set that is run on every experiment.
    """

    @property
    def sizes(self) -> Sizes: ...

    @property
    def runs_per_unit(self) -> int:
        return 1

    def spent(self) -> float:
        """Return how much of the budget is used, counting the runs that wait."""
        ...

    def plan_design(self) -> Array:
        """Plan what the first design still lacks."""
        ...

    def plan_gaps(self) -> Array:
        """Plan runs in any part of the prior that has none, as after it was widened, unless proposals go there."""
        return np.empty(0, dtype=int)

    def explore(self, count: int) -> Array:
        """Plan `count` more all over the prior, within the budget, because the finished runs are too few."""
        ...

    def fit(self, ledger: Ledger, stages: Stages) -> Fit:
        """Return the approximation from all of a ledger's finished runs. Raises `TooFewRuns` if they are not enough."""
        ...

    def wants_runs(self, approximation: Fit) -> bool:
        """Return whether more runs could still change the answer."""
        ...

    def propose(self, approximation: Fit, count: int) -> Array:
        """Plan about `count` where they are most useful, within the budget, allowing for runs that it has not seen."""
        ...
