"""What the methods that work in rounds of runs have in common."""

import math
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.errors import InputError
from calibrant.store.ledger import PICK, PURPOSE, Ledger

FEWEST_ROUNDS = 5
"""Each round learns where the posterior is from the one before, so a few large rounds do less than many small ones."""

_LARGEST_DESIGN_SHARE = 1 / 3
"""A first design grows to fill a cluster only up to this share of the budget. Runs at the posterior teach more."""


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

    def filling(self, slots: int, campaign: Campaign) -> "Sizes":
        """Return sizes that are multiples of `slots`, as far as the budget then leaves enough rounds.

        A size that the campaign gives stays as it is, and so does a first design to which a table adds its runs.
        """
        keys = campaign.keys.method
        initial = self.initial
        if not keys.initial and not campaign.table:
            whole_waves = math.ceil(initial / slots) * slots
            initial = max(initial, min(whole_waves, int(_LARGEST_DESIGN_SHARE * self.budget)))

        batch = self.batch
        if not keys.batch:
            whole_waves = max(round(batch / slots), 1) * slots
            largest = max(batch, (self.budget - initial) // FEWEST_ROUNDS)
            batch = whole_waves if whole_waves <= largest else largest // slots * slots or largest
        return Sizes(initial, batch, self.budget)


def latest_picks(ledger: Ledger, rows: Array, count: int) -> Array:
    """Return a mask of the `count` latest of some rows if all of those were picks, and otherwise of none.

    Asynchronous picks come one by one, so these stand in for the last batch, which tests what was learnt before it.
    """
    is_latest = np.isin(rows, np.unique(rows)[-count:])
    are_picks = (ledger[PURPOSE][rows[is_latest]] == PICK).all()
    return np.asarray(is_latest & are_picks)
