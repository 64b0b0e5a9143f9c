"""The sweeps of `conditional`: at each upstream point, runs over the calibrated parameters, and their regression."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.priors.space import Space
from calibrant.design import upstream
from calibrant.design.hypercube import farthest_first
from calibrant.design.plan import rounded
from calibrant.design.sets import Sets
from calibrant.hashing import digest, generator
from calibrant.methods.conditional.draws import Weigher, one_each, weigher
from calibrant.methods.conditional.linearisation import Linear, Local
from calibrant.methods.shared.stored_sets import StoredSets
from calibrant.store.ledger import CHECKSUM, PURPOSE, REASON, STATUS, SWEEP, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1
SWEEPS, NONLINEAR = 5, 0.25
"""At most so many at a point, while the linearisation's error may move a parameter by this many sds."""


@dataclass(frozen=True)
class Split:
    """The campaign's parameters as the upstream λ and the calibrated θ."""

    campaign: Campaign

    @cached_property
    def upstream(self) -> list[int]:
        return [self.campaign.space.names.index(name) for name in self.campaign.with_role("upstream")]

    @cached_property
    def own(self) -> list[int]:
        return [self.campaign.space.names.index(name) for name in self.campaign.with_role(None)]

    @cached_property
    def space(self) -> Space:
        return Space(tuple(self.campaign.space.axes[index] for index in self.own), {})

    @property
    def points(self) -> int:
        return self.campaign.keys.method.upstream_points or 10 + 10 * len(self.upstream)

    @property
    def sets(self) -> int:
        return self.campaign.keys.method.runs_per_point or 3 * len(self.own) + 3

    def joined(self, given: Array, values: Array) -> Array:
        """Rows of the campaign's values, from λ and θ."""
        whole = np.empty((len(values), len(self.upstream) + len(self.own)))
        whole[:, self.upstream], whole[:, self.own] = given, values
        return whole

    def weigher(self, given: Array) -> Weigher:
        return weigher(self.space, lambda values: self.campaign.space.feasible(self.joined(given, values)))


@dataclass(frozen=True)
class Point:
    given: Array
    linear: Linear | None = None
    local: Local | None = None
    sweeps: int = 0
    failures: list[tuple[Array, str]] = field(default_factory=list)
    tried: int = 0

    @property
    def wants_a_sweep(self) -> bool:
        return self.sweeps < (SWEEPS if self.local else 2) and (self.local is None or self.local.shift > NONLINEAR)


def upstream_points(split: Split, sets: Sets, ledger: Ledger) -> list[Point]:
    """Those that the ledger has within the distribution's range, and as many more as are wanted."""
    campaign = split.campaign
    known = (
        sets.values[ledger[PURPOSE][sets.rows.max(axis=1, initial=0)] == "design"][:, split.upstream]
        if len(sets.values)
        else np.empty((0, len(split.upstream)))
    )
    known = known[np.sort(np.unique(known, axis=0, return_index=True)[1])]
    pool = upstream.draw(campaign, 4000, generator(campaign.keys.seed, "range"))
    priors, margin = [campaign.space.axes[index].prior for index in split.upstream], np.ptp(pool, axis=0) / 4
    low = np.maximum(pool.min(axis=0) - margin, [one.lower for one in priors])
    high = np.minimum(pool.max(axis=0) + margin, [one.upper for one in priors])
    known = known[((known >= low) & (known <= high)).all(axis=1)]
    for _ in range(3):
        # Once the distribution has moved or widened, the points may be many and yet all to one side of it.
        outside = (pool < known.min(axis=0, initial=np.inf)) | (pool > known.max(axis=0, initial=-np.inf))
        is_lopsided = outside.mean(axis=0).max() > np.clip(3 / max(len(known), 1), 0.25, 0.7)
        if (missing := split.points if is_lopsided else split.points - len(known)) <= 0:
            break
        new = upstream.spread_out(campaign, missing, known, generator(campaign.keys.seed, "upstream", len(known)))
        typical = split.joined(new, split.space.values(np.zeros((missing, len(split.own)))))
        as_run = [rounded(campaign, campaign.space.inputs(one)) for one in typical]
        known = np.vstack([known, [[one[name] for name in campaign.with_role("upstream")] for one in as_run]])
    return [Point(one) for one in known[np.sort(np.unique(known, axis=0, return_index=True)[1])]]


def plan(split: Split, sets: Sets, ledger: Ledger, points: Sequence[Point]) -> Array:
    """Write down the next sweep of each point. Returns the rows: (points, sets, settings)."""
    values = np.vstack([split.joined(one.given, _sweep(split, one)) for one in points])
    return sets.add(ledger, values, SWEEP if points[0].sweeps else "design").reshape(len(points), split.sets, -1)


def regress(
    stored_sets: StoredSets, split: Split, points: Sequence[Point], rows: Array, ledger: Ledger, stages: Stages
) -> list[Point]:
    names, items, failures = split.campaign.space.parameters, [], []
    for own in rows:
        values = np.array([[ledger.inputs(row)[name] for name in names] for row in own[:, 0].tolist()], dtype=float)
        failed = ledger[STATUS][own] != "done"
        failures.append(
            [
                (values[one], ledger[REASON][own[one, failed[one].argmax()]])
                for one in np.flatnonzero(failed.any(axis=1))
            ]
        )
        items.append((values[~failed.any(axis=1)], own[~failed.any(axis=1)]))
    about = digest(VERSION, stored_sets.campaign.experiments, stored_sets.campaign.observed, split.space)
    results = stored_sets.on_workers(
        stages, "regression", [(about, *item, ledger[CHECKSUM][item[1]]) for item in items], _regress, items
    )
    updated = []
    for point, failed, (values, _), result in zip(points, failures, items, results, strict=True):
        failed += [(one, reason) for one, reason in zip(values, result["reasons"], strict=True) if reason]
        point = replace(
            point, sweeps=point.sweeps + 1, failures=point.failures + failed, tried=point.tried + split.sets
        )
        if result["linear"]:
            linear = Linear(**result["linear"])
            point = replace(point, linear=linear, local=Local.solve(stored_sets.campaign, split.space, linear))
        updated.append(point)
    return updated


def _sweep(split: Split, point: Point) -> Array:
    """Well spread over the prior; or, later, over the posterior that the last sweep gave."""
    rng, size = generator(split.campaign.keys.seed, "sweep", digest(point.given), point.sweeps), len(split.own)
    if point.local is None:
        pool = split.space.draw(40 * split.sets, rng)
        pool = pool[np.isfinite(split.weigher(point.given)(pool))]
    else:
        # No wider than the last sweep: the error of a poor linearisation may exceed the whole prior.
        assert point.linear is not None
        covariance, last = point.local.covariance, point.linear.points.var(axis=0)
        narrower = np.sqrt(np.minimum(1, last / covariance.diagonal()))
        count, covariance = 20 * split.sets, covariance * np.outer(narrower, narrower)
        pool = one_each(
            split.space,
            split.weigher(point.given),
            np.tile(point.local.mean, (count, 1)),
            np.tile(covariance, (count, 1, 1)),
            rng,
        )
        pool = pool[np.isfinite(pool).all(axis=1)]
    if len(pool) < split.sets:
        raise split.campaign.source.error(["constraints"], "at some upstream values these leave no room. Loosen them.")
    whitened = np.linalg.svd(pool - pool.mean(axis=0), full_matrices=False)[0][:, :size]
    central = pool[np.argsort(np.sum(whitened**2, axis=1))[: max(split.sets, int(0.85 * len(pool)))]]
    return split.space.values(central[np.resize(farthest_first(central, split.sets), split.sets)])


def _regress(stored_sets: StoredSets, item: tuple[Array, Array]) -> Record:
    (values, rows), split = item, Split(stored_sets.campaign)
    simulated, reasons = stored_sets.simulated(stored_sets.ledger(), rows)
    usable = np.array([not reason for reason in reasons], dtype=bool)
    if usable.sum() < len(split.own) + 2:
        return {"linear": None, "reasons": reasons}
    points = split.space.points(values[usable][:, split.own])
    return {
        "linear": vars(Linear.regress(points, {name: own[usable] for name, own in simulated.items()})),
        "reasons": reasons,
    }
