"""The default sampler: find the posterior from the prior, then run chains on it until they converge."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calibrant.arrays import Array, evenly
from calibrant.samplers.chains import Chains, run_chains
from calibrant.samplers.job import Job
from calibrant.samplers.mixture import Mixture
from calibrant.samplers.modes import LeastSquares, find_modes
from calibrant.samplers.target import Tally
from calibrant.samplers.tmcmc import Tempered, temper


@dataclass(frozen=True)
class Posterior:
    chains: Chains
    values: Array
    """The draws in the user's units: (chain, draw, axis)."""
    log_evidence: float | None
    converged: bool
    """Whether tempering reached the posterior, and the chains then met their targets."""
    tally: Tally


def explore(job: Job, known: Array | None = None) -> Tempered:
    """Temper from the prior; then again, from a mixture of what that and the search for modes found.

    The second pass starts so near the posterior that it weighs the modes, and gives the evidence, far more
    precisely than the first. `known` are points of a like posterior, whose modes an earlier search has found.
    """
    first = temper(job)
    reference = Mixture.fit(first.walkers.points, job.rng("reference"))
    if known is not None:
        reference = Mixture.combined([Mixture.fit(known, job.rng("known")), reference], [0.3, 0.7])
    # Under a discrepancy, the least-squares fits are no modes of the posterior.
    is_searched = isinstance(job.target.likelihood, LeastSquares) and not getattr(job.target.likelihood, "fields", None)
    if modes := find_modes(job, first.trail) if is_searched else None:
        share = float(np.clip(special.expit(modes.log_mass - first.log_evidence), 0.2, 0.8))
        reference = Mixture.combined([modes.mixture, reference], [share, 1 - share])
    return replace(temper(job, reference), trail=first.trail, peaks=modes.peaks if modes else [])


def sample(job: Job, known: Array | None = None) -> Posterior:
    found = explore(job, known)
    chains = run_chains(job, found.walkers)
    log_evidence = found.log_evidence if found.power == 1 else None
    return Posterior(
        chains, job.target.space.values(chains.points), log_evidence, chains.converged and found.power == 1, job.tally
    )


def spread_draws(values: Array, count: int) -> Array:
    """About `count` draws from all along all the chains (chain, draw, axis), as rows."""
    flat = values.reshape(-1, values.shape[-1])
    return np.asarray(flat[evenly(len(flat), count)])
