"""The upstream parameters' distribution, and the upstream points that cover it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from calibrant.arrays import Array, square_root
from calibrant.hashing import generator
from calibrant.infer.cut.split import Split
from calibrant.kernels import squared_distances
from calibrant.learn.design.hypercube import maximin_hypercube
from calibrant.learn.design.plan import rounded
from calibrant.learn.design.sets import Sets
from calibrant.learn.problem import Problem
from calibrant.model.priors.prior import Prior
from calibrant.store.ledger import PURPOSE, Ledger

# More tries keep new points farther from the existing ones, and each costs the search for a maximin hypercube.
_HYPERCUBES_TRIED = 20
# Added to the squared distance of a given draw each time that it is taken. It is far beyond any between normal scores.
_TAKEN_PENALTY = 1e6
# So many draws stand for λ's distribution.
_RANGE_DRAWS = 4000
# Each pass may add a whole design, so this bounds the runs where the points cannot cover the distribution.
_MOST_PASSES = 3


@dataclass(frozen=True)
class Upstream:
    """The distribution of λ. Its methods return rows of λ in the user's units."""

    prior: Prior
    samples: Sequence[Mapping[str, Array]] = ()
    """The joint draws, by name, that some groups of the parameters have in place of their prior."""

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` draws: of priors by a Latin hypercube, and with every given draw about equally often."""
        values = self._quantiles(qmc.LatinHypercube(len(self.prior.axes), rng=rng).random(count))
        for columns, draws in self._groups():
            repeated_rows = np.resize(rng.permutation(len(draws)), count)
            values[:, columns] = draws[rng.permutation(repeated_rows)]
        return values

    def spread_out(self, count: int, existing: Array, rng: np.random.Generator) -> Array:
        """Return `count` more points: of a few maximin Latin hypercubes, the one farthest from those `existing`."""
        designs = []
        for _ in range(_HYPERCUBES_TRIED if len(existing) else 1):
            levels = maximin_hypercube(count, existing[:0], rng)
            values = self._quantiles(levels)
            for columns, draws in self._groups():
                values[:, columns] = _matching_draws(draws, levels[:, columns])
            designs.append(values)

        sds = self.draw(500, rng).std(axis=0)
        clearances = [squared_distances(points / sds, existing / sds).min(initial=np.inf) for points in designs]
        return designs[np.argmax(clearances)]

    def _groups(self) -> list[tuple[list[int], Array]]:
        """Return the columns of each group of parameters that has given draws, and those draws as rows."""
        return [
            ([self.prior.names.index(name) for name in draws], np.column_stack(list(draws.values())))
            for draws in self.samples
        ]

    def _quantiles(self, levels: Array) -> Array:
        return np.column_stack(
            [axis.prior.quantile(level) for axis, level in zip(self.prior.axes, levels.T, strict=True)]
        )


def point_count(problem: Problem) -> int:
    """Return the number of upstream points that is wanted."""
    return problem.options.upstream_points or 10 + 10 * len(problem.prior.with_role("upstream"))


def choose_points(upstream: Upstream, sets: Sets, ledger: Ledger) -> Array:
    """Return the upstream points, as distinct rows of λ.

    They are those of the ledger's first sweeps that still lie within λ's distribution, and as many new ones as it
    takes to reach the wanted number and to cover the distribution.
    """
    problem = sets.problem
    columns = np.flatnonzero(Split(problem.prior).is_upstream)
    is_design = ledger[PURPOSE][sets.rows.max(axis=1, initial=0)] == "design"
    points = _distinct_rows(sets.values[is_design][:, columns])

    draws = upstream.draw(_RANGE_DRAWS, generator(problem.seed, "range"))
    margin = np.ptp(draws, axis=0) / 4
    is_near = (points >= draws.min(axis=0) - margin) & (points <= draws.max(axis=0) + margin)
    points = points[is_near.all(axis=1) & upstream.prior.allows(points)]

    wanted = point_count(problem)
    for _ in range(_MOST_PASSES):
        missing = wanted if _is_lopsided(points, draws) else wanted - len(points)
        if missing <= 0:
            break
        new_points = upstream.spread_out(missing, points, generator(problem.seed, "upstream", len(points)))
        points = np.vstack([points, _as_run(problem, new_points)])
    return _distinct_rows(points)


def _is_lopsided(points: Array, draws: Array) -> bool:
    """Return whether too many of λ's draws lie outside the range of the points, as once its distribution has moved."""
    is_below = draws < points.min(axis=0, initial=np.inf)
    is_above = draws > points.max(axis=0, initial=-np.inf)
    share_outside = (is_below | is_above).mean(axis=0).max()
    # Even a Latin hypercube of n points may leave 2 / n outside, so few points are allowed more.
    tolerated = np.clip(3 / max(len(points), 1), 0.25, 0.7)
    return bool(share_outside > tolerated)


def _as_run(problem: Problem, points: Array) -> Array:
    """Return rows of λ as the simulator's templates round them, beside typical values of the other parameters."""
    split = Split(problem.prior)
    typical_values = split.calibrated.values(np.zeros((len(points), len(split.calibrated.axes))))
    rows = []
    for values in split.joined(points, typical_values):
        inputs = rounded(problem, problem.prior.inputs(values))
        rows.append([inputs[name] for name in split.upstream.names])
    return np.array(rows)


def _distinct_rows(rows: Array) -> Array:
    """Return the distinct rows, in the order in which they first appear."""
    _, first_indices = np.unique(rows, axis=0, return_index=True)
    return np.asarray(rows[np.sort(first_indices)])


def _matching_draws(draws: Array, levels: Array) -> Array:
    """Return one of the draws (draws, parameters) for each row of levels, and none twice while others are left.

    The two are compared as normal scores, the standard normal quantiles of ranks and of levels. The draws' correlations
    are laid on the levels' scores, and each point then moves to the nearest draw.
    """
    draws = np.unique(draws, axis=0)
    draw_scores = special.ndtri((stats.rankdata(draws, axis=0) - 0.5) / len(draws))
    correlation = np.atleast_2d(np.corrcoef(draw_scores, rowvar=False))

    # Of all square roots, the symmetric one moves the points least.
    eigenvectors = np.linalg.eigh(correlation).eigenvectors
    symmetric_root = square_root(correlation) @ eigenvectors.T
    wanted_scores = special.ndtri(levels) @ symmetric_root

    distances = squared_distances(wanted_scores, draw_scores)
    rows = []
    for point in range(len(levels)):
        nearest = int(distances[point].argmin())
        rows.append(nearest)
        distances[:, nearest] += _TAKEN_PENALTY
    return draws[rows]
