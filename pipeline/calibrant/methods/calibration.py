"""What every method ends with, and which of its draws are kept."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from calibrant.arrays import Array, evenly
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import generator
from calibrant.likelihoods.noise import draw_errors
from calibrant.samplers.job import Settings
from calibrant.samplers.posterior import Posterior
from calibrant.store.store import Group

_PREDICTIVE_CHAINS = 4
_PREDICTIVE_NUMBERS = 5_000_000


class Caution(NamedTuple):
    """A warning about the answer."""

    code: str
    message: str


@dataclass(frozen=True)
class Calibration:
    posterior: Posterior
    simulated: Mapping[str, Array]
    """Each measured output at `predictive_values`, transformed and without noise: (rows, measured values)."""
    cautions: list[Caution]
    details: Mapping[str, Any] = field(default_factory=dict)
    """The method's own additions to the summary."""
    extra: Mapping[str, Array] = field(default_factory=dict)
    """Further quantities of the posterior: (chain, draw)."""
    held: Sequence[str] = ()
    """Parameters that the method did not estimate after all."""
    discrepancy: Mapping[str, Array] = field(default_factory=dict)
    """As `simulated`."""
    groups: Mapping[str, Group] = field(default_factory=dict)
    """The method's own, for the store."""
    least_squares: Mapping[str, float] = field(default_factory=dict)
    blind: Sequence[str] = ()
    """Parameters that can change together without changing the measured outputs."""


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
        ess=wanted_ess(campaign),
        max_steps=keys.max_steps or defaults.max_steps,
        jumps=defaults.jumps,
    )


def wanted_ess(campaign: Campaign) -> int:
    """A discrepancy that few measurements pin down has heavy tails, and reweighting loses draws."""
    keys = campaign.keys
    is_loose = any(output.discrepancy and len(measured.values) < 30 for output, measured in campaign.observed)
    is_reweighted = keys.method.name == "transposition" and keys.method.treatment == "hierarchical"
    return keys.sampler.ess if "ess" in keys.sampler.model_fields_set or not (is_loose or is_reweighted) else 4000


def spread_draws(values: Array, count: int) -> Array:
    """About `count` draws from all along all the chains (chain, draw, axis), as rows."""
    flat = values.reshape(-1, values.shape[-1])
    return np.asarray(flat[evenly(len(flat), count)])


def predictive_values(campaign: Campaign, posterior: Posterior) -> Array:
    """The draws at which the posterior predictive is stored, as rows."""
    draws = predictive_draws(campaign, posterior)
    is_few = any(output.discrepancy for output in campaign.outputs) and len(draws) == posterior.values.shape[1]
    chosen = posterior.values[: max(_PREDICTIVE_CHAINS, is_few * _room(campaign) // len(draws)), draws]
    return np.asarray(chosen.reshape(-1, chosen.shape[-1]))


def predictive_draws(campaign: Campaign, posterior: Posterior) -> Array:
    return evenly(posterior.values.shape[1], max(2, _room(campaign) // _PREDICTIVE_CHAINS))


def _room(campaign: Campaign) -> int:
    """For so many draws. Predictions condition on a discrepancy's, so those should be many."""
    most = 4000 if any(output.discrepancy for output in campaign.outputs) else 400
    return min(most, _PREDICTIVE_NUMBERS // sum(len(measured.values) for _, measured in campaign.observed))


def measurement_errors(campaign: Campaign, values: Array, *stream: str | int) -> dict[str, Array]:
    """For each observed output, a draw of its errors at each row of values."""
    joint, seed = campaign.identified, campaign.keys.seed
    errors = joint.draw_errors(len(values), generator(seed, *stream)) if joint else {}
    return errors | {
        output.name: draw_errors(measured.noise, campaign.space, values, generator(seed, *stream, output.name))
        for output, measured in campaign.observed
        if output.name not in errors
    }
