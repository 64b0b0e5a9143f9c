"""Markov moves. Each takes many walkers (chains or particles) one step, and says which of them moved.

A move's `density` takes points (rows, axes) and returns walkers at them, whose `log_density` is what the move samples.
"""

from collections.abc import Callable

import numpy as np

from calibrant.arrays import Array
from calibrant.infer.target import Walkers
from calibrant.mixture import Mixture

# On a normal target, a random walk does best with steps of this many sds over the root of the number of axes.
_BEST_STEP = 2.38
# The length of a second try beside a first. A shorter one is accepted more often, but gets less far.
_SECOND_TRY = 0.3
# A random walk's best acceptance rate falls from 0.44 on one axis to 0.23 on many. This lies between.
_WANTED_ACCEPTANCE = 0.3


def jump(
    walkers: Walkers, density: Callable[[Array], Walkers], mixture: Mixture, rng: np.random.Generator, times: int = 1
) -> tuple[Walkers, Array]:
    """Move by Metropolis–Hastings with independent draws from the mixture, which crosses between modes.

    Returns the walkers after `times` jumps, and whether each jump was accepted: (times × walkers,).
    No proposal depends on the walker, so those of several jumps in a row are evaluated as one array.
    """
    count = len(walkers.points)
    proposed = density(mixture.draw(times * count, rng))

    # The acceptance ratio is a ratio of importance weights, each the density over the mixture's.
    proposed_log_weights = proposed.log_density - mixture.log_density(proposed.points)
    log_weights = walkers.log_density - mixture.log_density(walkers.points)

    last_accepted = np.full(count, -1)  # For each walker, a row of `proposed`; or −1 while it has not moved.
    outcomes = []
    for rows in np.arange(times * count).reshape(times, count):
        accepted = _accept(proposed_log_weights[rows] - log_weights, rng)
        log_weights = np.where(accepted, proposed_log_weights[rows], log_weights)
        last_accepted = np.where(accepted, rows, last_accepted)
        outcomes.append(accepted)

    moved = last_accepted >= 0
    destinations = proposed.take(last_accepted[moved])
    return walkers.replaced(moved, destinations), np.concatenate(outcomes)


def dram(
    walkers: Walkers,
    density: Callable[[Array], Walkers],
    mixture: Mixture,
    scale: float,
    rng: np.random.Generator,
    delayed: bool = True,
) -> tuple[Walkers, Array]:
    """Take a random-walk step, and if `delayed`, try a shorter one where it is rejected.

    This is the delayed rejection of Haario et al., "DRAM: Efficient adaptive MCMC". Returns the walkers, and which of
    them moved at the first try. `scale` multiplies the steps' length.

    A step's covariance is that of a mixture component, drawn by its share of the mixture's density at the walker. The
    share is part of the acceptance ratio, so the step follows a curved ridge and stays exact. With one component this
    is plain DRAM.

    Let π be the density times that share, x the walker, y₁ and y₂ the tries, and q the density of a first try. The
    first is accepted with probability α(x, y₁) = min(1, π(y₁) / π(x)), and the second with

        min(1, π(y₂) q(y₁ | y₂) (1 − α(y₂, y₁)) / (π(x) q(y₁ | x) (1 − α(x, y₁)))).
    """
    count, dimensions = walkers.points.shape
    log_shares = mixture.log_shares(walkers.points)
    cumulative_shares = np.cumsum(np.exp(log_shares[:-1]), axis=0)
    component = (cumulative_shares < rng.random(count)).sum(axis=0)
    step_size = scale * _BEST_STEP / np.sqrt(dimensions)

    def propose(rows: Array, noise: Array) -> tuple[Walkers, Array]:
        """Return where this noise takes the walkers of these rows, and log π there."""
        steps = step_size * mixture.shaped(component[rows], noise)
        proposed = density(walkers.points[rows] + steps)
        log_share = mixture.log_shares(proposed.points)[component[rows], np.arange(len(rows))]
        return proposed, proposed.log_density + log_share

    all_rows = np.arange(count)
    log_pi_start = walkers.log_density + log_shares[component, all_rows]
    first_noise = rng.standard_normal((count, dimensions))
    first_try, log_pi_first = propose(all_rows, first_noise)
    moved = _accept(log_pi_first - log_pi_start, rng)
    after_first = walkers.replaced(moved, first_try.take(moved))
    if not delayed or moved.all():
        return after_first, moved

    rejected = np.flatnonzero(~moved)
    log_pi_start = log_pi_start[rejected]
    log_pi_first = log_pi_first[rejected]
    first_noise = first_noise[rejected]
    second_noise = _SECOND_TRY * rng.standard_normal(first_noise.shape)
    second_try, log_pi_second = propose(rejected, second_noise)

    # The reverse path must propose the same first try from the new point, and reject it too.
    reverse_noise = first_noise - second_noise
    log_q_ratio = 0.5 * (np.sum(first_noise**2, axis=1) - np.sum(reverse_noise**2, axis=1))
    with np.errstate(invalid="ignore", divide="ignore"):
        log_reverse_rejection = np.log(-np.expm1(np.minimum(log_pi_first - log_pi_second, 0)))
        log_forward_rejection = np.log(-np.expm1(log_pi_first - log_pi_start))
        log_rejection_ratio = log_reverse_rejection - log_forward_rejection
        accepted = _accept(log_pi_second - log_pi_start + log_q_ratio + log_rejection_ratio, rng)
    return after_first.replaced(rejected[accepted], second_try.take(accepted)), moved


def rescaled(scale: float, acceptance: float) -> float:
    """Return the next scale of the random walk: longer if more first tries were accepted than wanted, else shorter."""
    factor = np.exp(3 * (acceptance - _WANTED_ACCEPTANCE))
    return float(np.clip(scale * factor, 1e-4, 10))


def _accept(log_ratio: Array, rng: np.random.Generator) -> Array:
    """Return a mask that is true with probability min(1, exp(log_ratio)), and never where that is NaN."""
    log_uniform = -rng.standard_exponential(len(log_ratio))
    return np.asarray(log_uniform < log_ratio)
