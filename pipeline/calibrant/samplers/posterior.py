"""The default sampler: find the posterior from the prior, then run chains on it until they converge.

*Points* are in the sampler's standardised coordinates and *values* in the user's units. Both have an *axis* for each
estimated quantity.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calibrant.arrays import Array, even_indices
from calibrant.mixture import Mixture
from calibrant.samplers.chains import Chains, run_chains
from calibrant.samplers.climb import LeastSquares
from calibrant.samplers.job import Job
from calibrant.samplers.modes import find_modes
from calibrant.samplers.target import Likelihood, Tally
from calibrant.samplers.tmcmc import Tempered, temper

# Either the search for modes or the first tempering may have missed what the other found, so each gives at least a
# fifth of the second tempering's particles.
_MODES_SHARE_LIMITS = (0.2, 0.8)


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
    tally: Tally
    """Of all the likelihood's evaluations, from the first particles on."""


def sample(job: Job, known: Array | None = None) -> Posterior:
    """Sample the job's target until the chains converge or run out of steps. `known` is as for `explore`."""
    tempered = explore(job, known)
    chains = run_chains(job, tempered.walkers)

    reached_posterior = tempered.power == 1
    return Posterior(
        chains=chains,
        values=job.target.space.values(chains.points),
        log_evidence=tempered.log_evidence if reached_posterior else None,
        converged=chains.converged and reached_posterior,
        tally=job.tally,
    )


def explore(job: Job, known: Array | None = None) -> Tempered:
    """Return particles of the posterior, by tempering twice with a search for modes in between.

    The first pass starts from the prior, and the second from a mixture of what that and the search found. The second
    starts so near the posterior that it weighs the modes, and gives the evidence, far more precisely than the first.
    The result's `trail` is that of the first pass.

    `known` are points (rows, axes) of a like posterior, whose modes an earlier search has found.
    """
    first_pass = temper(job)
    reference = Mixture.fit(first_pass.walkers.points, job.rng("reference"))
    if known is not None:
        known_mixture = Mixture.fit(known, job.rng("known"))
        reference = Mixture.combined([known_mixture, reference], [0.3, 0.7])

    modes = None
    if _has_least_squares_modes(job.target.likelihood):
        modes = find_modes(job, first_pass.trail)

    peaks = []
    if modes is not None:
        # The modes' mass, over the sum of that and the mass which the first pass found.
        modes_share = special.expit(modes.log_mass - first_pass.log_evidence)
        modes_share = float(np.clip(modes_share, *_MODES_SHARE_LIMITS))
        reference = Mixture.combined([modes.mixture, reference], [modes_share, 1 - modes_share])
        peaks = modes.peaks

    second_pass = temper(job, reference)
    return replace(second_pass, trail=first_pass.trail, peaks=peaks)


def _has_least_squares_modes(likelihood: Likelihood) -> bool:
    """Return whether least squares can lead to the posterior's modes.

    That takes residuals, and no discrepancy (a likelihood's `fields`), under which the least-squares fits are no modes.
    """
    return isinstance(likelihood, LeastSquares) and not getattr(likelihood, "fields", None)


def spread_draws(values: Array, count: int) -> Array:
    """Return up to `count` draws as rows, evenly spread along all the chains (chain, draw, axis)."""
    rows = values.reshape(-1, values.shape[-1])
    return np.asarray(rows[even_indices(len(rows), count)])
