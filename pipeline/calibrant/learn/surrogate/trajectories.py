"""Monte Carlo on the surrogate's trajectories (Lebel et al., eq. 11–13), and what it says of the surrogate's error.

Each trajectory has a posterior of its own, and pooling these adds the surrogate's uncertainty to the measurements'.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest, generator
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.draws import Posterior, spread_draws
from calibrant.infer.job import Job, Settings
from calibrant.infer.moves import dram, jump
from calibrant.infer.target import Density, Target
from calibrant.infer.tmcmc import temper
from calibrant.learn.design.hypercube import farthest_first
from calibrant.learn.problem import Problem
from calibrant.learn.surrogate.surrogate import Trajectories
from calibrant.learn.surrogate.survey import Survey
from calibrant.mixture import Mixture
from calibrant.model.priors.prior import Prior
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1

# The defaults of the key `trajectories`. Beside posterior = "mean" they only judge its error, so fewer will do.
_TRAJECTORIES = 100
_TRAJECTORIES_BESIDE_MEAN = 40

# The points at which a trajectory is drawn exactly. More make it truer, and slower to evaluate.
_CONDITIONING_PER_PARAMETER = 30
_MOST_CONDITIONING = 400

_FEWEST_PARTICLES = 300
_KEPT_PER_TRAJECTORY = 60
_CHAINS = 4  # It must divide `_KEPT_PER_TRAJECTORY`.

# The pool has converged if this share of the trajectories mixed. One that did not gives only a small part of the draws.
_LEAST_MIXED_SHARE = 0.9
# The evidence is that of the surrogate's mean. It is withheld once the error makes up this share of any variance.
_MOST_SHARE_FOR_EVIDENCE = 0.1


@dataclass(frozen=True)
class Pooled:
    """The posterior pooled over the trajectories, and how much of it is the surrogate's error."""

    posterior: Posterior
    variance_share: Array
    """Of each parameter's variance, the part that lies between the trajectories."""


class _Shared(NamedTuple):
    """What the tasks of all the trajectories need."""

    prior: Prior
    trajectories: Trajectories
    reference: Mixture
    """The distribution from which each tempering starts."""
    seed: int


def pool_trajectories(problem: Problem, survey: Survey, of_mean: Posterior, stages: Stages) -> Pooled:
    """Sample each of many trajectories' posteriors on the workers, and pool the draws.

    `of_mean` is the posterior through the surrogate's mean.
    """
    options = problem.options
    default_count = _TRAJECTORIES_BESIDE_MEAN if options.posterior == "mean" else _TRAJECTORIES
    count = options.trajectories or default_count

    draws_of_mean = spread_draws(of_mean.values, 600)
    shared = _draw_trajectories(problem, survey, draws_of_mean, count)
    depends = digest(VERSION, survey.digest, draws_of_mean, count)
    results = stages.each("trajectory", depends, _sample_trajectory, shared, range(count))

    variance_share = _share_between_trajectories(results)
    return Pooled(_pooled_posterior(shared.prior, of_mean, results, variance_share), variance_share)


def _draw_trajectories(problem: Problem, survey: Survey, draws_of_mean: Array, count: int) -> _Shared:
    """Draw the trajectories at well-spread points of the region of interest, and fit a start for their sampling."""
    prior = problem.prior.of_parameters()
    rng = generator(problem.seed, "trajectories")

    candidates = prior.points(np.vstack([survey.interest_draws, draws_of_mean[::4]]))
    conditioning_count = min(_CONDITIONING_PER_PARAMETER * len(prior.axes), _MOST_CONDITIONING)
    conditioning_points = candidates[farthest_first(candidates, conditioning_count)]
    trajectories = survey.surrogate.trajectories(prior.values(conditioning_points), count, rng)

    # Every trajectory's mass lies in the region of interest, so its tempering can start from there.
    over_region = Mixture.fit(prior.points(survey.interest_draws), rng)
    over_posterior = Mixture.fit(prior.points(draws_of_mean), rng)
    reference = Mixture.combined([over_region, over_posterior], [0.7, 0.3])
    return _Shared(prior, trajectories, reference, problem.seed)


def _sample_trajectory(shared: _Shared, index: int) -> Record:
    """Sample one trajectory's posterior on a worker, and return some of the particles with the moments of all."""
    prior = shared.prior
    target = Target(prior, shared.trajectories.select(index), "")
    particles = max(_FEWEST_PARTICLES, 40 * len(prior.axes))
    seed = int(generator(shared.seed, "trajectory", index).integers(2**62))
    job = Job(target, Settings(particles, particle_tasks=1, moves=(1, 3)), seed)
    tempered = temper(job, shared.reference)

    rng = job.rng("after")
    density = Density(target)
    walkers = tempered.walkers
    proposal = Mixture.fit(walkers.points, rng)
    has_moved = np.zeros(particles, dtype=bool)
    for _ in range(3):
        walkers, jumped = jump(walkers, density, proposal, rng)
        walkers, walked = dram(walkers, density, proposal, 0.6, rng)
        has_moved |= jumped | walked

    # The means of the particles before and after those moves show how much of a mean is sampling error.
    values = prior.values(walkers.points)
    mean = values.mean(axis=0)
    mean_before = prior.values(tempered.walkers.points).mean(axis=0)
    sampling_variance = (mean_before - mean) ** 2 / 2

    is_mixed = tempered.power == 1 and has_moved.mean() > 0.5
    kept = walkers.take(slice(_KEPT_PER_TRAJECTORY))._asdict()
    return kept | {"mean": mean, "variance": values.var(axis=0), "noise": sampling_variance, "mixed": is_mixed}


def _share_between_trajectories(results: list[Record]) -> Array:
    """Return the share of each parameter's pooled variance that comes from the trajectories' different means."""
    means = np.array([result["mean"] for result in results])
    variances = np.array([result["variance"] for result in results])
    sampling_variance = np.mean([result["noise"] for result in results], axis=0)

    between = np.maximum(means.var(axis=0, ddof=1) - sampling_variance, 0)
    within = variances.mean(axis=0)
    return np.asarray(between / (between + within))


def _pooled_posterior(prior: Prior, of_mean: Posterior, results: list[Record], variance_share: Array) -> Posterior:
    """Arrange the trajectories' draws as chains. They have converged only if the chains through the mean did."""
    points = _deal_to_chains(results, "points")
    diagnostics = of_mean.chains.diagnostics
    if of_mean.converged:
        diagnostics = _pooled_diagnostics(points, diagnostics, variance_share, len(results))
    chains = replace(
        of_mean.chains,
        points=points,
        log_prior=_deal_to_chains(results, "log_prior"),
        log_likelihood=_deal_to_chains(results, "log_likelihood"),
        diagnostics=diagnostics,
    )

    mixed_share = np.mean([result["mixed"] for result in results])
    converged = bool(of_mean.converged and mixed_share >= _LEAST_MIXED_SHARE)
    log_evidence = of_mean.log_evidence if variance_share.max() < _MOST_SHARE_FOR_EVIDENCE else None
    return Posterior(chains, prior.values(points), log_evidence, converged, of_mean.counts)


def _deal_to_chains(results: list[Record], key: str) -> Array:
    """Arrange one array of the results as (chain, draw, …).

    Every chain gets its part of each trajectory's draws, the trajectories taking turns.
    """
    stacked = np.stack([result[key] for result in results], axis=1)
    return stacked.reshape(_CHAINS, -1, *stacked.shape[2:])


def _pooled_diagnostics(
    points: Array, of_mean: Diagnostics, variance_share: Array, trajectory_count: int
) -> Diagnostics:
    """Return the diagnostics of the pooled points (chain, draw, parameter), with an R-hat no better than the mean's.

    The chains share their trajectories, so they cannot see that the variance between those has only one sample for
    each. With a share s of it, T trajectories and N draws, the effective size is at most 1 / (s / T + (1 − s) / N).
    """
    of_pool = Diagnostics.of(points)
    draw_count = points[..., 0].size
    most_effective = 1 / (variance_share / trajectory_count + (1 - variance_share) / draw_count)
    return Diagnostics(
        r_hat=np.maximum(of_pool.r_hat, of_mean.r_hat),
        ess_bulk=np.minimum(of_pool.ess_bulk, most_effective),
        ess_tail=np.minimum(of_pool.ess_tail, most_effective),
    )
