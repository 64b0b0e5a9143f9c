"""The sampler's settings: a method's defaults, under the campaign's [sampler]."""

import numpy as np

from calibrant.campaign.campaign import Campaign
from calibrant.samplers.job import Settings


def sampler_settings(campaign: Campaign, defaults: Settings) -> Settings:
    """A method's defaults under the campaign's `[sampler]`. More chains or particles make more tasks."""
    keys = campaign.keys.sampler
    particles, chains = keys.particles or defaults.particles, keys.chains or defaults.chains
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
    return any(output.discrepancy and len(measured.values) > 200 for output, measured in campaign.measured)


def generous_settings(campaign: Campaign, mixes_slowly: bool = False) -> Settings:
    """Generous, since evaluations are cheap in batches; less so where each runs the cheap model."""
    particles = int(np.clip(200 * len(campaign.space.axes), 1000, 4000))
    if campaign.cheap_model or is_long_with_discrepancy(campaign):
        return sampler_settings(
            campaign, Settings(particles // 2, 4, (1, 3), 16 if campaign.cheap_model else 8, 4, max_steps=10_000)
        )
    # R-hat asks as much of each chain however many there are, so where mixing is slow they are fewer and jump more.
    chains, jumps = (64, 4) if len(campaign.space.axes) < 8 and not mixes_slowly else (16, 16)
    return sampler_settings(campaign, Settings(particles, 2, (2, 6), chains, 2, max_steps=10_000, jumps=jumps))
