"""Picking runs by stepwise uncertainty reduction: each removes the most variance where that matters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.emulators.kernels import squared_distances
from calibrant.emulators.kriging import Kriging

# A candidate whose variance is down to a few nuggets is, to the emulator, a run that it has already.
_DUPLICATE_NUGGETS = 3.0
_DUPLICATE_DISTANCE = 1e-7


@dataclass(frozen=True)
class Stake:
    """One kriging model's uncertainty: at which points it matters, and how much at each."""

    kriging: Kriging
    targets: Array
    weights: Array


class Picker:
    """The candidates of one case. The variance after a run does not depend on its result, so picks can chain."""

    def __init__(self, candidates: Array, stakes: Sequence[Stake], favour: Array) -> None:
        self.candidates, self._stakes = candidates, stakes
        self._favour = favour * (
            squared_distances(candidates, stakes[0].kriging.x).min(axis=1) > _DUPLICATE_DISTANCE**2
        )
        self._across = [stake.kriging.covariance(stake.targets, candidates) for stake in stakes]
        self._among = [stake.kriging.covariance(candidates, candidates) for stake in stakes]

    def gains(self) -> Array:
        """For each candidate, the weighted variance that a run there would remove (Perrin's eq. 47)."""
        total, is_new = np.zeros(len(self.candidates)), np.zeros(len(self.candidates), dtype=bool)
        for stake, across, among in zip(self._stakes, self._across, self._among, strict=True):
            variance = np.maximum(among.diagonal(), 0)
            total += stake.weights @ across**2 / (variance + stake.kriging.nugget)
            is_new |= variance > _DUPLICATE_NUGGETS * stake.kriging.nugget
        # A noisy simulator's runs are all near-duplicates in the end, and averaging them still helps.
        return np.asarray(total * self._favour * np.where(is_new, 1, 1e-3))

    def take(self, index: int) -> Array:
        for stake, across, among in zip(self._stakes, self._across, self._among, strict=True):
            column = among[index] / (max(among[index, index], 0) + stake.kriging.nugget)
            across -= np.outer(across[:, index], column)
            among -= np.outer(among[:, index], column)
        point: Array = self.candidates[index]
        self._favour = self._favour * (squared_distances(self.candidates, point[None])[:, 0] > _DUPLICATE_DISTANCE**2)
        return point


def pick(pickers: Sequence[Picker], count: int) -> list[tuple[int, Array]]:
    """Up to `count` picks, each conditioned on those before it: which picker's, and the point."""
    picks = []
    gains = [picker.gains() for picker in pickers]
    for _ in range(count):
        best = int(np.argmax([own.max() for own in gains]))
        if not gains[best].max() > 0:
            break
        picks.append((best, pickers[best].take(int(gains[best].argmax()))))
        gains[best] = pickers[best].gains()
    return picks


def chance_of_success(candidates: Array, done: Array, failed: Array) -> Array:
    """A vote of the runs by inverse distance, in which the nearest count most by far."""
    if not len(failed):
        return np.ones(len(candidates))
    votes = [np.sum((squared_distances(candidates, runs) + 1e-14) ** -2.0, axis=1) for runs in (done, failed)]
    return np.asarray(votes[0] / (votes[0] + votes[1]))
