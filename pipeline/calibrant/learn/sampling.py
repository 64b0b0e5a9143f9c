"""The sampler's settings: a method's defaults, and what the campaign's [sampler] changes of them."""

import numpy as np

from calibrant.infer.job import Settings
from calibrant.learn.problem import Problem
from calibrant.model.data.data import Data

# An evaluation factorises the errors' covariance. Beyond this many values, that is worth fewer particles.
_LONG_OUTPUT = 200
# From this many estimated quantities on, the chains are expected to mix slowly.
_MANY_AXES = 8


def _sampler_settings(problem: Problem, defaults: Settings) -> Settings:
    """Return a method's defaults as the campaign's `[sampler]` changes them. Tasks grow with particles and chains."""
    options = problem.options
    particles = options.particles or defaults.particles
    chains = options.chains or defaults.chains
    return Settings(
        particles=particles,
        particle_tasks=max(1, defaults.particle_tasks * particles // defaults.particles),
        moves=defaults.moves,
        chains=chains,
        chain_tasks=max(2, defaults.chain_tasks * chains // defaults.chains),
        ess=problem.options.ess,
        max_steps=options.max_steps or defaults.max_steps,
        jumps=defaults.jumps,
    )


def has_slow_errors(data: Data) -> bool:
    """Return whether each evaluation factorises a large covariance: a discrepancy's, or that of a field's noise."""
    for output, measured in data.measured:
        lengths = measured.noise.correlation_lengths
        estimates_field_length = measured.field and any(isinstance(length, str) for length in lengths)
        if (output.discrepancy or estimates_field_length) and len(measured.values) > _LONG_OUTPUT:
            return True
    return False


def generous_settings(problem: Problem, mixes_slowly: bool = False, is_rough: bool = False) -> Settings:
    """Return the settings for sampling through an emulator or a surrogate.

    They are generous, since evaluations are cheap in batches; less so where each runs the cheap model, or factorises
    a large covariance. The chains give up sooner on an emulator that `is_rough`, whose own error is far larger.
    """
    if problem.prior.populations:
        return _specimen_settings(problem, chain_tasks=2)

    steps = 1500 if is_rough else 10_000
    particles = int(np.clip(200 * len(problem.prior.axes), 1000, 4000))

    if problem.cheap_model or has_slow_errors(problem.data):
        chains = 16 if problem.cheap_model else 8
        defaults = Settings(
            particles=particles // 2, particle_tasks=4, moves=(1, 3), chains=chains, chain_tasks=4, max_steps=steps
        )
        return _sampler_settings(problem, defaults)

    # R-hat asks as much of each chain however many there are, so where mixing is slow they are fewer and jump more.
    if mixes_slowly or len(problem.prior.axes) >= _MANY_AXES:
        chains = 16
        jumps = 16
    else:
        chains = 64
        jumps = 4
    defaults = Settings(
        particles=particles, particle_tasks=2, moves=(2, 6), chains=chains, chain_tasks=2, max_steps=steps, jumps=jumps
    )
    return _sampler_settings(problem, defaults)


def frugal_settings(problem: Problem) -> Settings:
    """Return the settings for sampling through the simulator, where every evaluation takes runs."""
    if problem.prior.populations:
        return _specimen_settings(problem, chain_tasks=4)

    particles = int(np.clip(60 * len(problem.prior.axes), 400, 2000))
    defaults = Settings(particles=particles, particle_tasks=8, moves=(1, 3), chains=8, chain_tasks=4, max_steps=20_000)
    return _sampler_settings(problem, defaults)


def _specimen_settings(problem: Problem, chain_tasks: int) -> Settings:
    """Return the settings with specimens. R-hat asks as much of each chain however many there are, so they are few."""
    return _sampler_settings(problem, Settings(particles=1, chains=8, chain_tasks=chain_tasks, max_steps=5000))
