"""Picking runs by stepwise uncertainty reduction: each removes the most variance where that matters.

All points are rows of simulator inputs in the unit cube. Variances are relative to a kriging model's own, as is its
*nugget*: the variance that it allows each run to have as noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.cokriging import PINNED_ROUGHNESS, ROUNDING_VARIANCE
from calibrant.forward.emulators.kriging import Kriging
from calibrant.kernels import squared_distances

# A candidate whose variance is down to a few nuggets is, to the emulator, a run that it has already.
_DUPLICATE_NUGGETS = 3.0
# Such a candidate keeps this share of its gain. A noisy simulator's runs are all near-duplicates in the end, and
# averaging them still helps.
_NEAR_DUPLICATE_SHARE = 1e-3
# A candidate this close to a run is that very run, but for rounding. Picking it would be a *replicate*.
_DUPLICATE_DISTANCE = 1e-7
# A replicate's gain counts this much more than a new place's, since it shows the scatter alone and makes fits cheaper.
# After Binois, Huang, Gramacy and Ludkovski, "Replication or exploration? Sequential design for stochastic simulation
# experiments", who reach that by looking ahead.
_REPLICATE_FAVOUR = 1.02
# Sums of costs may be off by this much.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class IntegratedVariance:
    """One kriging model's uncertainty: at which points it matters, and how much at each."""

    kriging: Kriging
    targets: Array
    """The points at which its variance is to fall: (targets, inputs)."""
    weights: Array
    """The factor on the variance at each: (targets,)."""
    roughness_at: Callable[[Array], Array] | None = None
    """Where runs scatter: gives the multiple of the nugget that a run would have at each of some points."""
    partners: Array | None = None
    """If slopes matter too, a point beside each target. See `leverage`."""
    leverage: float = 0.0
    """What counts is the variance of f(target) + leverage × (f(target) − f(partner))."""
    depth: int = 0
    """How many of the simulator's levels below the finest the model's runs were made."""

    def covariance_with(self, points: Array) -> Array:
        """Return the relative covariance (targets, points) between what counts at each target and the points."""
        covariance = self.kriging.covariance(self.targets, points)
        if self.partners is None:
            return covariance
        of_difference = covariance - self.kriging.covariance(self.partners, points)
        return np.asarray(covariance + self.leverage * of_difference)


class Acquisition:
    """The candidates (candidates, inputs) for new runs, and what a run at each would teach some kriging models.

    The models share their runs, so each case (setting of the text controls) has its own picker. `favour` is a factor
    on each candidate's gain. The variance after a run does not depend on its result, so picks can follow each other
    before any is run. The points `under_way`, of runs whose results the models lack, count as earlier picks. With
    `may_replicate`, a point may be run again.
    """

    def __init__(
        self,
        candidates: Array,
        criteria: Sequence[IntegratedVariance],
        favour: Array,
        under_way: Array | None = None,
        may_replicate: bool = False,
    ) -> None:
        candidate_count = len(candidates)
        if under_way is not None and len(under_way):
            candidates = np.vstack([candidates, under_way])
            favour = np.append(favour, np.zeros(len(under_way)))
        self.candidates = candidates
        self._offered = candidate_count
        self._criteria = criteria
        self._favour = favour
        self._may_replicate = may_replicate
        self._is_replicate = np.zeros(len(candidates), dtype=bool)
        self._note_runs(criteria[0].kriging.x)

        self._nuggets = []
        for criterion in criteria:
            roughness = criterion.roughness_at(candidates) if criterion.roughness_at else np.ones(len(candidates))
            self._nuggets.append(criterion.kriging.nugget * roughness)

        # For each stake, the covariances (targets, candidates) and (candidates, candidates), given the picks so far.
        self._with_targets = [criterion.covariance_with(candidates) for criterion in criteria]
        self._among_candidates = [criterion.kriging.covariance(candidates, candidates) for criterion in criteria]
        for index in range(candidate_count, len(candidates)):
            self.take(index)

    def gains(self, roughness: float = 1.0) -> Array:
        """Return the weighted variance that a run at each candidate would remove (Perrin's eq. 47), times its favour.

        A run at c removes cov(t, c)² / (var(c) + nugget) from the variance at a target t. Near-duplicates of exact runs
        keep only a small share of their gain. `roughness` is a factor on the run's nugget.
        """
        removed = np.zeros(len(self.candidates))
        is_new = np.zeros(len(self.candidates), dtype=bool)
        for index, criterion in enumerate(self._criteria):
            variance = np.maximum(self._among_candidates[index].diagonal(), 0)
            removed += (
                criterion.weights @ self._with_targets[index] ** 2 / (variance + self._run_nuggets(index, roughness))
            )
            is_new |= criterion.kriging.smooths | (variance > _DUPLICATE_NUGGETS * criterion.kriging.nugget)

        favour = self._favour * np.where(self._is_replicate, _REPLICATE_FAVOUR if self._may_replicate else 0.0, 1.0)
        gains = removed * favour * np.where(is_new, 1, _NEAR_DUPLICATE_SHARE)
        return np.asarray(gains[: self._offered])

    def take(self, index: int, roughness: float = 1.0) -> Array:
        """Condition the covariances on a run at this candidate, and return its point.

        A run at c takes cov(a, c) cov(c, b) / (var(c) + nugget) from the covariance of any a and b.
        """
        for number, (with_targets, among) in enumerate(zip(self._with_targets, self._among_candidates, strict=True)):
            nuggets = self._run_nuggets(number, roughness)
            # Rounding may leave a variance below what the covariances imply, and errors would then grow with each pick.
            implied = among[index] ** 2 / (np.maximum(among.diagonal(), 0) + nuggets)
            run_variance = max(among[index, index], implied.max()) + nuggets[index]
            coefficients = among[index] / run_variance
            with_targets -= np.outer(with_targets[:, index], coefficients)
            among -= np.outer(among[:, index], coefficients)

        point: Array = self.candidates[index]
        self._note_runs(point[None])
        return point

    def _run_nuggets(self, criterion: int, roughness: float) -> Array:
        """Return each candidate's nugget for one criterion. One that is lost in rounding stays as it is."""
        nuggets = self._nuggets[criterion]
        return np.asarray(np.maximum(roughness * nuggets, np.minimum(nuggets, ROUNDING_VARIANCE)))

    def _note_runs(self, runs: Array) -> None:
        """Mark the candidates that coincide with one of these runs."""
        self._is_replicate |= squared_distances(self.candidates, runs).min(axis=1) <= _DUPLICATE_DISTANCE**2


class Spending(NamedTuple):
    """What a batch of picks may spend at the simulator's levels. Costs are in runs of the finest."""

    costs: Sequence[float] = (1.0,)
    """Of a pick at each level, from the cheapest on. It is run at the levels below too."""
    is_open: Sequence[bool] = (True,)
    """Whether each level may be picked."""
    enough: float = np.inf
    """The batch ends once it costs this much."""
    most: float = np.inf
    """And it ends before a pick that would make it cost more than this."""
    begins_at_finest: bool = False


class Pick(NamedTuple):
    picker: int
    level: int
    point: Array


def pick(acquisitions: Sequence[Acquisition], count: int) -> list[tuple[int, Array]]:
    """Return the index of the picker, and the point, for up to `count` picks of a simulator with one level."""
    picks = pick_levels([[acquisition] for acquisition in acquisitions], count, Spending())
    return [(each.picker, each.point) for each in picks]


def pick_levels(pickers: Sequence[Sequence[Acquisition]], count: int, spending: Spending) -> list[Pick]:
    """Pick the candidate and the level with the highest gain for their cost `count` times, or until none has any.

    Each picker has an acquisition for each level, from the cheapest on, with the same candidates. A run at a level
    teaches those below it too. Each pick counts for the next.
    """
    worth_of_gain = (np.array(spending.is_open) / spending.costs)[:, None]

    def worths(picker: Sequence[Acquisition]) -> Array:
        gains = np.array([acquisition.gains() for acquisition in picker])
        for level, acquisition in enumerate(picker[:-1]):
            gains[level + 1 :] += acquisition.gains(PINNED_ROUGHNESS)
        return np.asarray(gains * worth_of_gain)

    picks: list[Pick] = []
    spent = 0.0
    all_worths = [worths(picker) for picker in pickers]
    while len(picks) < count and spent < spending.enough:
        first_level = len(spending.costs) - 1 if spending.begins_at_finest and not picks else 0
        best = int(np.argmax([of_picker[first_level:].max() for of_picker in all_worths]))
        choices = all_worths[best][first_level:]
        levels_up, index = divmod(int(choices.argmax()), choices.shape[1])
        level = first_level + levels_up
        spent += spending.costs[level]
        if not choices.max() > 0 or spent > spending.most + _ROUNDING:
            break

        for acquisition in pickers[best][:level]:
            acquisition.take(index, PINNED_ROUGHNESS)
        picks.append(Pick(best, level, pickers[best][level].take(index)))
        all_worths[best] = worths(pickers[best])
    return picks


def chance_of_success(candidates: Array, done: Array, failed: Array) -> Array:
    """Estimate the chance that a run at each candidate succeeds, from the points of the runs done and failed.

    The runs vote with the weight distance⁻⁴, so that the nearest count most by far.
    """
    if not len(failed):
        return np.ones(len(candidates))

    def votes(runs: Array) -> Array:
        return np.asarray(np.sum((squared_distances(candidates, runs) + 1e-14) ** -2.0, axis=1))

    for_success = votes(done)
    for_failure = votes(failed)
    return np.asarray(for_success / (for_success + for_failure))
