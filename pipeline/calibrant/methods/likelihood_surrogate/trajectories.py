"""Monte Carlo on the surrogate's trajectories (Lebel et al., eq. 11–13), and what it says of the surrogate's error."""

from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.priors.space import Space
from calibrant.design.hypercube import farthest_first
from calibrant.hashing import digest, generator
from calibrant.methods.likelihood_surrogate.rounds import Survey
from calibrant.methods.likelihood_surrogate.surrogate import Trajectories
from calibrant.samplers.diagnostics import Diagnostics
from calibrant.samplers.job import Job, Settings
from calibrant.samplers.mixture import Mixture
from calibrant.samplers.moves import dram, jump
from calibrant.samplers.posterior import Posterior, spread_draws
from calibrant.samplers.target import Density, Target
from calibrant.samplers.tmcmc import temper
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1
TRAJECTORIES, TO_JUDGE = 100, 40
_CONDITIONING_AN_AXIS, _PARTICLES, _KEPT, _CHAINS = 30, 300, 60, 4


@dataclass(frozen=True)
class Pooled:
    posterior: Posterior
    share: Array
    """Of each parameter's variance, the part between the trajectories."""


def pooled(campaign: Campaign, found: Survey, of_mean: Posterior, stages: Stages) -> Pooled:
    keys, space, seed = campaign.keys.method, campaign.space.of_parameters(), campaign.keys.seed
    count = keys.trajectories or (TO_JUDGE if keys.posterior == "mean" else TRAJECTORIES)
    rng, draws = generator(seed, "trajectories"), spread_draws(of_mean.values, 600)
    candidates = space.points(np.vstack([found.interest, draws[::4]]))
    chosen = farthest_first(candidates, min(_CONDITIONING_AN_AXIS * len(space.axes), 400))
    trajectories = found.surrogate.trajectories(space.values(candidates[chosen]), count, rng)
    # Every trajectory's mass lies in the region of interest, so its tempering can start from there.
    reference = Mixture.combined([Mixture.fit(space.points(one), rng) for one in (found.interest, draws)], [0.7, 0.3])
    name = digest(VERSION, found.digest, draws, count)
    results = stages.each("trajectory", name, _sample, (space, trajectories, reference, seed), range(count))

    means, variances = (np.array([result[key] for result in results]) for key in ("mean", "variance"))
    noise = np.mean([result["noise"] for result in results], axis=0)
    between = np.maximum(means.var(axis=0, ddof=1) - noise, 0)
    share = between / (between + variances.mean(axis=0))

    def dealt(key: str) -> Array:
        """Every chain gets its part of each trajectory's draws, the trajectories taking turns."""
        stacked = np.stack([result[key] for result in results], axis=1)
        return stacked.reshape(_CHAINS, -1, *stacked.shape[2:])

    points = dealt("points")
    own, base = Diagnostics.of(points), of_mean.chains.diagnostics
    most = 1 / (share / count + (1 - share) / points[..., 0].size)
    marks = Diagnostics(
        np.maximum(own.r_hat, base.r_hat), np.minimum(own.ess_bulk, most), np.minimum(own.ess_tail, most)
    )
    chains = replace(
        of_mean.chains, points=points, log_prior=dealt("log_prior"), log_likelihood=dealt("log_likelihood")
    )
    converged = of_mean.converged and np.mean([result["mixed"] for result in results]) >= 0.9
    evidence = of_mean.log_evidence if share.max() < 0.1 else None
    chains = replace(chains, diagnostics=marks if of_mean.converged else base)
    return Pooled(Posterior(chains, space.values(points), evidence, bool(converged), of_mean.tally), share)


def _sample(shared: tuple[Space, Trajectories, Mixture, int], index: int) -> Record:
    space, trajectories, reference, seed = shared
    target = Target(space, trajectories.one(index), "")
    particles = max(_PARTICLES, 40 * len(space.axes))
    job = Job(target, Settings(particles, 1, (1, 3)), int(generator(seed, "trajectory", index).integers(2**62)))
    found, rng, density = temper(job, reference), job.rng("after"), Density(target)
    walkers, proposal, moved = found.walkers, Mixture.fit(found.walkers.points, rng), np.zeros(particles, dtype=bool)
    for _ in range(3):
        walkers, jumped = jump(walkers, density, proposal, rng)
        walkers, walked = dram(walkers, density, proposal, 0.6, rng)
        moved |= jumped | walked
    values = space.values(walkers.points)
    # The means of the particles before and after those moves show how much of a mean is sampling error.
    noise = (space.values(found.walkers.points).mean(axis=0) - values.mean(axis=0)) ** 2 / 2
    kept = walkers.take(slice(_KEPT))._asdict()
    is_mixed = found.power == 1 and moved.mean() > 0.5
    return kept | {"mean": values.mean(axis=0), "variance": values.var(axis=0), "noise": noise, "mixed": is_mixed}
