"""What every method ends with, and which of its draws are kept."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calibrant.arrays import Array, evenly
from calibrant.campaign.campaign import Campaign
from calibrant.checks.caution import Caution
from calibrant.samplers.posterior import Posterior
from calibrant.store.store import Group

_PREDICTIVE_CHAINS = 4
_PREDICTIVE_NUMBERS = 5_000_000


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
