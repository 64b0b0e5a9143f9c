"""Drawing the discrepancy once the parameters have been sampled: at the measurements, and at new places."""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import digest, generator
from calibrant.likelihoods.errors.discrepancy import Field
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1
_TASKS = 4


def at_measurements(
    campaign: Campaign, values: Array, simulated: Mapping[str, Array], stages: Stages
) -> dict[str, Array]:
    """For each output that has one, a draw for each row of values and of simulated values."""
    own = {one.name: measured.values - simulated[one.name] for one, measured in campaign.observed if one.discrepancy}
    groups = np.array_split(np.arange(len(values)), _TASKS) if own else []
    items = [(values[rows], {name: residuals[rows] for name, residuals in own.items()}) for rows in groups]
    results = stages.each("discrepancy", digest(VERSION, campaign.digest, items), _draw, campaign, items)
    return {name: np.vstack([result[name] for result in results]) for name in own}


def _draw(campaign: Campaign, item: tuple[Array, dict[str, Array]]) -> Record:
    values, residuals = item
    rng = generator(campaign.keys.seed, "discrepancy", digest(values))
    return {
        one.name: Field(campaign, one).draw(values, residuals[one.name], rng)
        for one in campaign.outputs
        if one.name in residuals
    }
