"""How a posterior's means respond to small changes of its log-likelihood, such as leaving out some of the runs."""

import numpy as np

from calibrant.arrays import Array

# With this many groups, a jackknife's sd is known to about an eighth. Each group costs a new emulator.
_GROUPS = 32
# A change that makes a draw impossible counts as this large, which is more than any posterior could bear.
_LARGEST_CHANGE = 1e9


def moves_of_means(draws: Array, changes: Array) -> Array:
    """Return how far each of the `changes` (changes, draws) moves the mean of each column of `draws`, in its sds."""
    standardised = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)
    changes = np.nan_to_num(changes, nan=_LARGEST_CHANGE).clip(-_LARGEST_CHANGE, _LARGEST_CHANGE)
    return np.asarray((changes - changes.mean(axis=1, keepdims=True)) @ standardised / len(draws))


def jackknife_groups(count: int, rng: np.random.Generator) -> list[Array]:
    """Deal so many runs' indices at random into the groups that a jackknife leaves out in turn."""
    return np.array_split(rng.permutation(count), min(count, _GROUPS))


def spread_of_jackknife(estimates: Array) -> Array:
    """Return the sd of an estimate from all the runs, given those without each group: (groups, …)."""
    return np.asarray(np.sqrt((len(estimates) - 1) * estimates.var(axis=0)))
