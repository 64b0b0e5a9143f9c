"""The sampler's settings: a method's defaults, and what the campaign's [sampler] changes of them."""

import numpy as np

from calibrant.campaign.campaign import Campaign
from calibrant.samplers.job import Settings

# An evaluation factorises the discrepancy's covariance. Beyond this many values, that is worth fewer particles.
_LONG_OUTPUT = 200
# From this many estimated quantities on, the chains are expected to mix slowly.
_MANY_AXES = 8


def sampler_settings(campaign: Campaign, defaults: Settings) -> Settings:
    """Return a method's defaults as the campaign's `[sampler]` changes them. Tasks grow with particles and chains."""
    keys = campaign.keys.sampler
    particles = keys.particles or defaults.particles
    chains = keys.chains or defaults.chains
    return Settings(
        particles=particles,
        particle_tasks=max(1, defaults.particle_tasks * particles // defaults.particles),
        moves=defaults.moves,
        chains=chains,
        chain_tasks=max(2, defaults.chain_tasks * chains // defaults.chains),
        ess=campaign.wanted_ess,
        max_steps=keys.max_steps or defaults.max_steps,
        jumps=defaults.jumps,
    )


def is_long_with_discrepancy(campaign: Campaign) -> bool:
    """Say whether an output has both a discrepancy and many measured values, which makes the likelihood slow."""
    return any(output.discrepancy and len(measured.values) > _LONG_OUTPUT for output, measured in campaign.measured)


def generous_settings(campaign: Campaign, mixes_slowly: bool = False) -> Settings:
    """Return the settings for sampling through an emulator or a surrogate.

    They are generous, since evaluations are cheap in batches; less so where each runs the cheap model, or factorises
    a long output's discrepancy.
    """
    particles = int(np.clip(200 * len(campaign.space.axes), 1000, 4000))

    if campaign.cheap_model or is_long_with_discrepancy(campaign):
        chains = 16 if campaign.cheap_model else 8
        defaults = Settings(
            particles=particles // 2, particle_tasks=4, moves=(1, 3), chains=chains, chain_tasks=4, max_steps=10_000
        )
        return sampler_settings(campaign, defaults)

    # R-hat asks as much of each chain however many there are, so where mixing is slow they are fewer and jump more.
    if mixes_slowly or len(campaign.space.axes) >= _MANY_AXES:
        chains = 16
        jumps = 16
    else:
        chains = 64
        jumps = 4
    defaults = Settings(
        particles=particles, particle_tasks=2, moves=(2, 6), chains=chains, chain_tasks=2, max_steps=10_000, jumps=jumps
    )
    return sampler_settings(campaign, defaults)
