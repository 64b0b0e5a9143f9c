"""A simulator's *levels*: settings of one input, like a coarse and a fine mesh, that trade accuracy for cost."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from calibrant.arrays import Array
from calibrant.store.columns import Column
from calibrant.store.ledger import DURATION, PURPOSE, STATUS, TABLE, Ledger

# Until a level has been timed, it is taken to cost this share of the next.
_GUESSED_SHARE = 0.1


@dataclass(frozen=True)
class Level:
    """One level. The default is the only one of a simulator that has no others."""

    inputs: Mapping[str, float | str] = field(default_factory=dict)
    """What the simulator is given to choose it."""
    cost: float = field(default=1.0, compare=False)
    """That of a run, in runs of the finest level."""
    is_finest: bool = field(default=True, compare=False)

    def __str__(self) -> str:
        """Return its value as the campaign file has it."""
        return "".join(str(value).removesuffix(".0") if isinstance(value, float) else value for value in self.values)

    @property
    def described(self) -> str:
        """Like "mesh = fine"."""
        return "".join(f"{name} = {self}" for name in self.inputs)

    @property
    def values(self) -> list[float | str]:
        return list(self.inputs.values())

    @property
    def columns(self) -> list[Column]:
        """Those of the ledger that hold its inputs."""
        return [Column.of_input(name, value) for name, value in self.inputs.items()]

    def has_run(self, ledger: Ledger) -> Array:
        """Return a mask of the ledger's rows that are of this level."""
        is_its_own = np.ones(len(ledger), dtype=bool)
        for column, value in zip(self.columns, self.values, strict=True):
            is_its_own &= ledger[column] == value
        return is_its_own


@dataclass(frozen=True)
class Fidelity:
    """The input that chooses the level."""

    name: str
    values: tuple[float | str, ...]
    """From the cheapest level to the finest, whose posterior is wanted."""
    costs: tuple[float, ...] | None
    """As the user has given them, in any unit."""

    @property
    def finest(self) -> Level:
        return Level({self.name: self.values[-1]})

    def levels(self, ledger: Ledger | None = None) -> tuple[Level, ...]:
        """Return the levels. Unless their costs are given, those follow from the median durations in a ledger."""
        sizes = np.array(self.costs or [self._median_seconds(value, ledger) for value in self.values])
        shares_of_next = np.nan_to_num(sizes[:-1] / sizes[1:], nan=_GUESSED_SHARE)
        levels = []
        for index, value in enumerate(self.values):
            cost = float(np.prod(shares_of_next[index:]))
            levels.append(Level({self.name: value}, cost, is_finest=value == self.values[-1]))
        return tuple(levels)

    def _median_seconds(self, value: float | str, ledger: Ledger | None) -> float:
        if ledger is None:
            return np.nan
        is_timed = (ledger[STATUS] == "done") & (ledger[PURPOSE] != TABLE) & (ledger[DURATION] > 0)
        seconds = ledger[DURATION][is_timed & Level({self.name: value}).has_run(ledger)]
        return float(np.median(seconds)) if len(seconds) else np.nan
