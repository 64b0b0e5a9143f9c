"""Finding a thin tail: a part of the posterior that holds little of its mass, but much of a parameter's variance.

Chains seldom find such a tail, so their sds are mostly too small, and now and then far too large. But it holds much of
the mass of the *tilted* posterior, which is weighted by the squared distance from the middle. Tempering finds that.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest
from calibrant.infer.diagnostics import SD_ESS_SHARE, USUAL_ESS, sd_ess
from calibrant.infer.job import Job
from calibrant.infer.target import Likelihood, Target
from calibrant.infer.tmcmc import temper


@dataclass(frozen=True)
class _Tilted:
    """A log-likelihood plus the logarithm of 1 + the squared distance of the parameters from `middle`, in `sds`."""

    likelihood: Likelihood
    middle: Array
    sds: Array

    def __call__(self, values: Array) -> Array:
        offsets = (values[:, : len(self.middle)] - self.middle) / self.sds
        return np.asarray(self.likelihood(values) + np.log1p(np.sum(offsets**2, axis=1)))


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
    target = Target(job.target.prior, likelihood, digest(job.target.digest, "tilted", middle, sds))
    return temper(replace(job, target=target)).walkers.points


def _parameters(job: Job, points: Array) -> Array:
    """Return the values of the simulator's parameters at some points. The sds of noise levels matter to nobody."""
    prior = job.target.prior
    return np.asarray(prior.values(points)[..., : len(prior.parameters)])
