"""Drawing the discrepancy at the points of a prediction."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import generator
from calibrant.likelihoods.errors.discrepancy import given_its_draws
from calibrant.likelihoods.errors.noise import levels
from calibrant.studies.prediction.points import Points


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
