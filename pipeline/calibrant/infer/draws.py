"""What a sampler returns."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.infer.chains import Chains
from calibrant.infer.target import Counts


@dataclass(frozen=True)
class Posterior:
    """The sampler's result."""

    chains: Chains
    values: Array
    """The draws in the user's units: (chain, draw, axis)."""
    log_evidence: float | None
    """The logarithm of the marginal likelihood; None where there is none to trust."""
    converged: bool
    """Whether tempering reached the posterior, and the chains then met their targets."""
    counts: Counts
    """Of all the likelihood's evaluations, from the first particles on."""


def spread_draws(values: Array, count: int) -> Array:
    """Return up to `count` draws as rows, evenly spread along all the chains (chain, draw, axis)."""
    rows = values.reshape(-1, values.shape[-1])
    return np.asarray(rows[even_indices(len(rows), count)])
