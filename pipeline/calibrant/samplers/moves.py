"""Markov moves. Each takes many walkers one step, and says which of them moved."""

from collections.abc import Callable

import numpy as np

from calibrant.arrays import Array
from calibrant.samplers.mixture import Mixture
from calibrant.samplers.target import Walkers

_SECOND_TRY = 0.3


def jump(
    walkers: Walkers, density: Callable[[Array], Walkers], mixture: Mixture, rng: np.random.Generator, times: int = 1
) -> tuple[Walkers, Array]:
    """Metropolis–Hastings with independent draws from the mixture. It crosses between modes.

    No proposal depends on the walker, so those of several jumps in a row are evaluated as one array.
    """
    count = len(walkers.points)
    proposed = density(mixture.draw(times * count, rng))
    after = proposed.log_density - mixture.log_density(proposed.points)
    before = walkers.log_density - mixture.log_density(walkers.points)
    last, moves = np.full(count, -1), []
    for rows in np.arange(times * count).reshape(times, count):
        moves.append(moved := _accept(after[rows] - before, rng))
        before, last = np.where(moved, after[rows], before), np.where(moved, rows, last)
    return walkers.replaced(last >= 0, proposed.take(last[last >= 0])), np.concatenate(moves)


def dram(
    walkers: Walkers,
    density: Callable[[Array], Walkers],
    mixture: Mixture,
    scale: float,
    rng: np.random.Generator,
    delayed: bool = True,
) -> tuple[Walkers, Array]:
    """A random-walk step, tried again shorter if rejected (Haario et al., "DRAM: Efficient adaptive MCMC").

    Its covariance is that of a mixture component, drawn by its share of the density at the walker. The
    share is part of the acceptance ratio, so the step follows a curved ridge and stays exact. With one
    component this is plain DRAM. Returns which walkers moved at the first try.
    """
    count, dimensions = walkers.points.shape
    shares = mixture.log_shares(walkers.points)
    component = (np.cumsum(np.exp(shares[:-1]), axis=0) < rng.random(count)).sum(axis=0)
    size = scale * 2.38 / np.sqrt(dimensions)

    def propose(rows: Array, noise: Array) -> tuple[Walkers, Array]:
        proposed = density(walkers.points[rows] + size * mixture.steps(component[rows], noise))
        share = mixture.log_shares(proposed.points)[component[rows], np.arange(len(rows))]
        return proposed, proposed.log_density + share

    everyone = np.arange(count)
    here = walkers.log_density + shares[component, everyone]
    noise = rng.standard_normal((count, dimensions))
    first, there = propose(everyone, noise)
    moved = _accept(there - here, rng)
    result = walkers.replaced(moved, first.take(moved))
    if not delayed or moved.all():
        return result, moved

    rows = np.flatnonzero(~moved)
    here, there, noise = here[rows], there[rows], noise[rows]
    shorter = _SECOND_TRY * rng.standard_normal(noise.shape)
    second, near = propose(rows, shorter)
    # The reverse path must propose the same first try from the new point, and reject it too.
    same_first = 0.5 * (np.sum(noise**2, axis=1) - np.sum((noise - shorter) ** 2, axis=1))
    with np.errstate(invalid="ignore", divide="ignore"):
        rejections = np.log(-np.expm1(np.minimum(there - near, 0))) - np.log(-np.expm1(there - here))
        again = _accept(near - here + same_first + rejections, rng)
    return result.replaced(rows[again], second.take(again)), moved


def rescaled(scale: float, acceptance: float) -> float:
    """The next random-walk scale, steered towards 30% of first tries accepted."""
    return float(np.clip(scale * np.exp(3 * (acceptance - 0.3)), 1e-4, 10))


def _accept(log_ratio: Array, rng: np.random.Generator) -> Array:
    return np.asarray(-rng.standard_exponential(len(log_ratio)) < log_ratio)
