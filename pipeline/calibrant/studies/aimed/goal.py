"""What one use of emulators says of them, and the runs that follow from that."""

from typing import NamedTuple, Protocol

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.failures import depend_on_inputs
from calibrant.kernels import squared_distances
from calibrant.learn.design.hypercube import farthest_first
from calibrant.simulators.fidelity import Level
from calibrant.store.ledger import STATUS, Ledger
from calibrant.studies.aimed.aim import Aim
from calibrant.studies.aimed.emulator import Emulators, OutputEmulator

_CANDIDATES = 400

# A round has at most so many picks of cheap levels for each of the finest.
_CHEAP_PICKS = 12

# The first design is spread over so many of the aim's inputs for each run. More would push it out into the tails.
_CANDIDATES_PER_RUN = 20


class Doubt(NamedTuple):
    """How far some emulators are from serving an aim."""

    size: float
    """Up to 1, more runs would not change the result."""
    inputs: Array
    """Where a run might be made."""
    needs: Array
    """How much the emulators' error matters at each of those, up to a factor."""


class Goal(Protocol):
    """One use of emulators."""

    @property
    def aim(self) -> Aim: ...

    @property
    def default_budget(self) -> int: ...

    def doubt(self, emulators: Emulators, rng: np.random.Generator) -> Doubt: ...


def spread_inputs(aim: Aim, ledger: Ledger, level: Level, count: int, rng: np.random.Generator) -> Array:
    """Return `count` of the aim's inputs that lie far from each other, and from its runs at a level."""
    tried = aim.inputs_of(ledger, aim.own_rows(ledger, level))
    controls = aim.inputs[:, aim.cloud.parameters :]
    extremes = np.append(controls.argmin(axis=0), controls.argmax(axis=0))
    chosen = np.append(extremes, rng.permutation(len(aim.inputs))[: _CANDIDATES_PER_RUN * (count + len(tried))])
    candidates = np.vstack([tried, aim.inputs[chosen]])
    return np.asarray(candidates[farthest_first(aim.cloud.to_unit(candidates), count, given=len(tried))])


def picked_inputs(
    aim: Aim, emulators: Emulators, doubt: Doubt, ledger: Ledger, count: int, most: float, rng: np.random.Generator
) -> list[Array]:
    """Return for each level, from the cheapest on, inputs that remove most of the error that matters for their cost.

    Candidates are drawn by their need. A run at j removes the share Cᵢⱼ² / (Cᵢᵢ Cⱼⱼ) of the variance at each other one,
    i, where C is the emulators' covariance (Cohn's criterion). It is also made at the levels below, and each pick
    counts for the next. The finest level gets `count` picks, and all together cost at `most` so many of its runs.
    """
    levels = next(iter(emulators.values())).runs.problem.levels
    needs = doubt.needs * ~is_near_failures(aim, ledger, doubt.inputs)
    if not needs.any():
        return [doubt.inputs[:0] for _ in levels]
    drawn = rng.choice(len(needs), _CANDIDATES, p=needs / needs.sum())
    candidates, weights = np.unique(doubt.inputs[drawn], axis=0, return_counts=True)
    is_open = np.array([_is_untried(aim, ledger, level, candidates) for level in levels])

    covariances = np.sum([_relative_covariances(emulator, candidates) for emulator in emulators.values()], axis=0)
    whole_variances = covariances.sum(axis=0).diagonal()
    floor = 1e-9 * whole_variances.mean()
    relative_weights = weights / np.maximum(whole_variances, floor)

    costs = np.cumsum([level.cost for level in levels])
    chosen: list[list[int]] = [[] for _ in levels]
    while len(chosen[-1]) < count and is_open.any():
        variances = np.maximum(covariances.diagonal(axis1=1, axis2=2), floor)
        worths = np.cumsum(relative_weights @ covariances**2 / variances, axis=0) / costs[:, None]
        is_open[:-1] &= sum(map(len, chosen[:-1])) < _CHEAP_PICKS * count
        is_open[:-1] &= most >= costs[-1] + costs[:-1, None]  # They leave room for the finest.
        level, best = divmod(int(np.where(is_open, worths, -1).argmax()), len(candidates))
        if not is_open[level, best] or costs[level] > most:
            break
        for below in range(level + 1):
            with_best = covariances[below, best]
            # Rounding may leave a variance below what the covariances imply, and errors would grow with each pick.
            variance = max(variances[below, best], np.max(with_best**2 / variances[below]))
            covariances[below] -= np.outer(with_best, with_best) / variance
        is_open[: level + 1, best] = False
        chosen[level].append(best)
        most = round(most - costs[level], 9)
    return [candidates[indices] for indices in chosen]


def _is_untried(aim: Aim, ledger: Ledger, level: Level, inputs: Array) -> Array:
    tried = aim.cloud.to_unit(aim.inputs_of(ledger, aim.own_rows(ledger, level)))
    return np.asarray(squared_distances(aim.cloud.to_unit(inputs), tried).min(axis=1, initial=np.inf) > 1e-12)


def _relative_covariances(emulator: OutputEmulator, inputs: Array) -> Array:
    """Return what each level adds to an emulator's covariance: (levels, inputs, inputs). Its mean variance is 1."""
    x = emulator.unit_points(inputs)
    covariances = []
    for depth in reversed(range(len(emulator.runs.by_depth))):
        part = emulator.curves.parts_at(depth)[0]
        size = max(np.sum(part.variances @ part.basis**2), 1e-200)
        covariances.append(size * (part.kriging.covariance(x, x) + part.kriging.predicted_nugget * np.eye(len(x))))
    return np.asarray(np.array(covariances) / max(np.sum(covariances, axis=0).diagonal().mean(), 1e-300))


def is_near_failures(aim: Aim, ledger: Ledger, inputs: Array) -> Array:
    """Return a mask of the inputs whose nearest run for the aim has failed, unless runs seem to fail by chance."""
    rows = aim.own_rows(ledger, aim.problem.level)
    has_failed = ledger[STATUS][rows] == "failed"
    if not has_failed.any():
        return np.zeros(len(inputs), dtype=bool)
    runs = aim.cloud.to_unit(aim.inputs_of(ledger, rows))
    if not depend_on_inputs(runs, has_failed):
        return np.zeros(len(inputs), dtype=bool)
    return np.asarray(has_failed[squared_distances(aim.cloud.to_unit(inputs), runs).argmin(axis=1)])
