"""What one use of emulators says of them, and the runs that follow from that."""

from typing import NamedTuple, Protocol

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.failures import depend_on_inputs
from calibrant.kernels import squared_distances
from calibrant.learn.design.hypercube import farthest_first
from calibrant.store.ledger import STATUS, Ledger
from calibrant.studies.aimed.aim import Aim
from calibrant.studies.aimed.emulator import Emulators

_CANDIDATES = 400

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


def spread_inputs(aim: Aim, ledger: Ledger, count: int, rng: np.random.Generator) -> Array:
    """Return `count` of the aim's inputs that lie far from each other, and from the runs that were made for it."""
    tried = aim.inputs_of(ledger, aim.own_rows(ledger))
    controls = aim.inputs[:, aim.cloud.parameters :]
    extremes = np.append(controls.argmin(axis=0), controls.argmax(axis=0))
    chosen = np.append(extremes, rng.permutation(len(aim.inputs))[: _CANDIDATES_PER_RUN * (count + len(tried))])
    candidates = np.vstack([tried, aim.inputs[chosen]])
    return np.asarray(candidates[farthest_first(aim.cloud.to_unit(candidates), count, given=len(tried))])


def picked_inputs(
    aim: Aim, emulators: Emulators, doubt: Doubt, ledger: Ledger, count: int, rng: np.random.Generator
) -> Array:
    """Return up to `count` inputs, each of which removes most of the error that matters, given those before it.

    Candidates are drawn by their need. A run at j removes the share Cᵢⱼ² / (Cᵢᵢ Cⱼⱼ) of the variance at each other one,
    i, where C is the emulators' covariance (Cohn's criterion).
    """
    needs = doubt.needs * ~is_near_failures(aim, ledger, doubt.inputs)
    if not needs.any():
        return doubt.inputs[:0]
    drawn = rng.choice(len(needs), _CANDIDATES, p=needs / needs.sum())
    candidates, weights = np.unique(doubt.inputs[drawn], axis=0, return_counts=True)
    tried = aim.cloud.to_unit(aim.inputs_of(ledger, aim.own_rows(ledger)))
    is_open = squared_distances(aim.cloud.to_unit(candidates), tried).min(axis=1, initial=np.inf) > 1e-12

    covariance = np.zeros((len(candidates), len(candidates)))
    for emulator in emulators.values():
        kriging = emulator.curves.parts[0].kriging
        x = emulator.unit_points(candidates)
        of_output = kriging.covariance(x, x) + kriging.nugget * np.eye(len(x))
        covariance += of_output / max(of_output.diagonal().mean(), 1e-300)
    floor = 1e-9 * covariance.diagonal().mean()
    relative_weights = weights / np.maximum(covariance.diagonal(), floor)

    chosen: list[int] = []
    while len(chosen) < count and is_open.any():
        variances = np.maximum(covariance.diagonal(), floor)
        best = int(np.where(is_open, relative_weights @ covariance**2 / variances, -1).argmax())
        covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
        is_open[best] = False
        chosen.append(best)
    return np.asarray(candidates[chosen])


def is_near_failures(aim: Aim, ledger: Ledger, inputs: Array) -> Array:
    """Return a mask of the inputs whose nearest run for the aim has failed, unless runs seem to fail by chance."""
    rows = aim.own_rows(ledger)
    has_failed = ledger[STATUS][rows] == "failed"
    if not has_failed.any():
        return np.zeros(len(inputs), dtype=bool)
    runs = aim.cloud.to_unit(aim.inputs_of(ledger, rows))
    if not depend_on_inputs(runs, has_failed):
        return np.zeros(len(inputs), dtype=bool)
    return np.asarray(has_failed[squared_distances(aim.cloud.to_unit(inputs), runs).argmin(axis=1)])
