"""Sampling a posterior: find it from the prior, then run chains on it until they converge."""

from dataclasses import replace

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.infer.chains import run_chains
from calibrant.infer.draws import Posterior
from calibrant.infer.job import Job, Settings
from calibrant.infer.kernel import MixtureSampler
from calibrant.infer.modes import find_modes
from calibrant.infer.specimens.sampler import SpecimenSampler, rough_draws
from calibrant.infer.tails import with_steady_sds
from calibrant.infer.target import Target
from calibrant.infer.tmcmc import Tempered, temper
from calibrant.mixture import Mixture

# Either the search for modes or the first tempering may have missed what the other found, so each gives at least a
# fifth of the second tempering's particles.
_MODES_SHARE_LIMITS = (0.2, 0.8)
_CHAINS_NEAR = 16
_STEPS_NEAR = 40


def sample(job: Job, known: Array | None = None) -> Posterior:
    """Sample the job's target until the chains converge or run out of steps. `known` is as for `explore`."""
    if job.target.prior.populations:
        _, chains = run_chains(SpecimenSampler(job))
        return Posterior(chains, chains.points, log_evidence=None, converged=chains.converged, counts=job.counts)

    tempered = explore(job, known)
    rng = job.rng("chains")
    epoch, chains = run_chains(MixtureSampler(job, tempered.walkers, rng))
    chains = with_steady_sds(epoch, chains, rng)

    reached_posterior = tempered.power == 1
    return Posterior(
        chains=chains,
        values=job.target.prior.values(chains.points),
        log_evidence=tempered.log_evidence if reached_posterior else None,
        converged=chains.converged and reached_posterior,
        counts=job.counts,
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
    model = job.target.model
    # Under a discrepancy, the least-squares fits are no modes.
    if model is not None and not model.data.has_discrepancy and job.target.reference is None:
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


def sample_near(target: Target, near: Array, count: int, rng: np.random.Generator) -> Array:
    """Return about `count` draws, as rows of values, of a posterior that lies between the rows `near` and the prior.

    Tempering starts from a mixture that is mostly about those rows, which is quick, and partly over the prior, in case
    the posterior has moved far. With specimens, short chains start at the rows.
    """
    prior = target.prior
    seed = int(rng.integers(2**62))
    if prior.populations:
        job = Job(target, Settings(chains=_CHAINS_NEAR, chain_tasks=1), seed)
        return rough_draws(job, _STEPS_NEAR, known=near)

    about_rows = Mixture.fit(prior.points(near), rng)
    over_prior = Mixture.fit(prior.draw(300, rng), rng)
    reference = Mixture.combined([_widened(about_rows), _widened(over_prior)], [0.8, 0.2])
    job = Job(target, Settings(particles=count), seed)
    return prior.values(temper(job, reference).walkers.points)


def _widened(mixture: Mixture) -> Mixture:
    """Return a mixture with its components half as wide again, since tempering must start wider than it ends."""
    return Mixture(mixture.weights, mixture.centres, 1.5 * mixture.factors)
