"""Drawing the discrepancy once the parameters have been sampled: at the measurements, and at new places."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import digest, generator
from calibrant.likelihoods.discrepancy import Field, given_its_draws
from calibrant.likelihoods.noise import levels
from calibrant.methods.points import Points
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


def at_points(campaign: Campaign, points: Points, values: Array, stored: Mapping[str, Array]) -> Points:
    """The points with the discrepancy there, given its draws at the measurements."""
    shifts: list[dict[str, Array]] = [{} for _ in points.settings]
    for output, measured in campaign.observed:
        for setting, own in zip(points.settings, shifts, strict=True) if output.discrepancy else ():
            level = float(np.median(levels(measured.noise, campaign.space, values)))
            field = given_its_draws(campaign, output, [(setting.controls, setting.coordinates)], level)
            # A rare short length carries much of the variance, so where it is cheap each draw gets several.
            rng, times = generator(campaign.keys.seed, "elsewhere", output.name), 8 if field.total < 200 else 1
            own[output.name] = field.draw(values, stored[output.name], rng, times)
    return replace(
        points, settings=[replace(one, discrepancy=own) for one, own in zip(points.settings, shifts, strict=True)]
    )


def _draw(campaign: Campaign, item: tuple[Array, dict[str, Array]]) -> Record:
    values, residuals = item
    rng = generator(campaign.keys.seed, "discrepancy", digest(values))
    return {
        one.name: Field(campaign, one).draw(values, residuals[one.name], rng)
        for one in campaign.outputs
        if one.name in residuals
    }
