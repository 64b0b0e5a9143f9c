"""What the methods that work in rounds of runs have in common."""

import math
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.learn.problem import Problem
from calibrant.store.ledger import AIMED_PURPOSES, BATCH, PICK, PURPOSE, Ledger

FEWEST_ROUNDS = 5
"""Each round learns where the posterior is from the one before, so a few large rounds do less than many small ones."""

_LARGEST_DESIGN_SHARE = 1 / 3
"""A first design grows to fill a cluster only up to this share of the budget. Runs at the posterior teach more."""


# The cost of fitting an emulator grows as the cube of its runs.
_MOST_EMULATED_RUNS = 5000
# The runs' curves, as doubles, then take 1.6 GB.
_MOST_EMULATED_VALUES = 200_000_000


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

    def filling(self, slots: int, problem: Problem) -> "Sizes":
        """Return sizes that are multiples of `slots`, as far as the budget then leaves enough rounds.

        A size that the campaign gives stays as it is, and so does a first design to which a table adds its runs.
        """
        options = problem.options
        initial = self.initial
        if not options.initial and not problem.has_table:
            whole_waves = math.ceil(initial / slots) * slots
            initial = max(initial, min(whole_waves, int(_LARGEST_DESIGN_SHARE * self.budget)))

        batch = self.batch
        if not options.batch:
            whole_waves = max(round(batch / slots), 1) * slots
            largest = max(batch, (self.budget - initial) // FEWEST_ROUNDS)
            batch = whole_waves if whole_waves <= largest else largest // slots * slots or largest
        return Sizes(initial, batch, self.budget)


def count_rounds(ledger: Ledger) -> int:
    """Return the number of rounds so far: the ledger's batches that were aimed by earlier runs."""
    is_from_round = np.isin(ledger[PURPOSE], AIMED_PURPOSES)
    return len(np.unique(ledger[BATCH][is_from_round]))


def latest_picks(ledger: Ledger, rows: Array, count: int) -> Array:
    """Return a mask of the `count` latest of some rows if all of those were picks, and otherwise of none.

    Asynchronous picks come one by one, so these stand in for the last batch, which tests what was learnt before it.
    """
    is_latest = np.isin(rows, np.unique(rows)[-count:])
    are_picks = (ledger[PURPOSE][rows[is_latest]] == PICK).all()
    return np.asarray(is_latest & are_picks)


def require_emulable(problem: Problem, runs: int, setting: list[str], of_curves: bool = True) -> None:
    """Raise `InputError`, at this setting, if one emulator cannot learn from so many `runs`.

    `of_curves` says that it emulates the outputs at all measured coordinates, and not just one number for each run.
    """
    if runs > _MOST_EMULATED_RUNS:
        message = f"that makes {runs:,} runs for one emulator, and the limit is {_MOST_EMULATED_RUNS:,}. Use fewer."
        raise problem.error(setting, message)

    coordinates = sum(len(grid) for grid in problem.data.grids.values() if grid is not None)
    points = coordinates * len(problem.data.measured)
    if of_curves and runs * points > _MOST_EMULATED_VALUES:
        raise problem.error(
            setting,
            f"{runs:,} runs at {points:,} measured coordinates are over the limit of {_MOST_EMULATED_VALUES:,} values. "
            "Use fewer runs, or thin the measurements.",
        )
