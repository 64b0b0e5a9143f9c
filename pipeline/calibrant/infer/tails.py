"""Finding a thin tail: a part of the posterior that holds little of its mass, but much of a parameter's variance.

Chains seldom find such a tail, so their sds are mostly too small, and now and then far too large. But it holds much of
the mass of the *tilted* posterior, which is weighted by the squared distance from the middle. Tempering finds that.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest
from calibrant.infer.chains import Chains, Epoch, run_epoch, steps_to_add
from calibrant.infer.diagnostics import SD_ESS_SHARE, USUAL_ESS, sd_ess
from calibrant.infer.job import Job
from calibrant.infer.kernel import reaching_further
from calibrant.infer.target import Likelihood
from calibrant.infer.tmcmc import temper

# Where an sd is not steady, one more epoch follows, of up to this many times the length of the one that converged. It
# has a limit because a heavy tail's sd may never be steady.
_TAIL_EPOCH_LENGTH = 12
# The tilt stops growing at so many sds. Unbounded, it would make a posterior without a variance improper.
_FARTHEST_TILT = 100.0


@dataclass(frozen=True)
class _Tilted:
    """A log-likelihood plus the logarithm of 1 + the squared distance of the parameters from `middle`, in `sds`."""

    likelihood: Likelihood
    middle: Array
    sds: Array

    def __call__(self, values: Array) -> Array:
        offsets = (values[:, : len(self.middle)] - self.middle) / self.sds
        squares = np.sum(offsets.clip(-_FARTHEST_TILT, _FARTHEST_TILT) ** 2, axis=1)
        return np.asarray(self.likelihood(values) + np.log1p(squares))


def with_steady_sds(epoch: Epoch, chains: Chains, rng: np.random.Generator) -> Chains:
    """Return an epoch's chains; or, if a thin tail leaves a parameter's sd to chance, longer ones that aim at it."""
    job = epoch.job
    can_afford_to_restart = epoch.steps_left >= 2 * epoch.steps
    if not chains.converged or not can_afford_to_restart or sd_shortfalls(job, chains.points).max() < 1:
        return chains

    most_steps = _TAIL_EPOCH_LENGTH * epoch.steps
    kernel = reaching_further(epoch.kernel, tail_particles(job, chains.points), rng)
    epoch = Epoch(epoch.sampler, "tails", epoch.walkers, kernel, epoch.total_steps)
    while True:
        longer = run_epoch(epoch, patience=most_steps)
        if longer is None or not longer.converged:
            return chains
        shortfall = float(sd_shortfalls(job, longer.points).max())
        if shortfall < 1 or epoch.steps >= most_steps or epoch.steps_left <= 0:
            return longer
        epoch.extend(min(steps_to_add(epoch.steps, shortfall), most_steps - epoch.steps))


def sd_shortfalls(job: Job, points: Array) -> Array:
    """Return how many times longer chains (chain, draw, axis) must be for each parameter's sd to be steady."""
    wanted_ess = SD_ESS_SHARE * min(job.settings.ess, USUAL_ESS)
    return np.asarray(wanted_ess / sd_ess(_parameters(job, points)))


def tail_particles(job: Job, points: Array) -> Array:
    """Return points (particles, axes) of the tilted posterior, given chains (chain, draw, axis) of the posterior."""
    parameters = _parameters(job, points)
    middle = np.median(parameters, axis=(0, 1))
    sds = parameters.std(axis=(0, 1))

    likelihood = _Tilted(job.target.likelihood, middle, sds)
    target = replace(job.target, likelihood=likelihood, digest=digest(job.target.digest, "tilted", middle, sds))
    return temper(replace(job, target=target)).walkers.points


def _parameters(job: Job, points: Array) -> Array:
    """Return the values of the simulator's parameters at some points. The sds of noise levels matter to nobody."""
    prior = job.target.prior
    return np.asarray(prior.values(points)[..., : len(prior.parameters)])
