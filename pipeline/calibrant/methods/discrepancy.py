"""Drawing the discrepancy once the parameters have been sampled: at the measurements, and at new places."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from calibrant.arrays import Array, thinned
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.observations import Measured
from calibrant.hashing import digest, generator
from calibrant.likelihoods.discrepancy import Field, given_its_draws
from calibrant.likelihoods.noise import levels
from calibrant.methods.points import Points
from calibrant.methods.residuals import FALSE_ALARMS
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1
_TASKS = 4
_JUDGED_DRAWS, _JUDGED_CURVES, _LONG = 9, 16, 12
_HARMLESS_RATIO = 1.4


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


def slow_misfit(campaign: Campaign, values: Array, simulated: Mapping[str, Array]) -> str | None:
    """A sentence about an output whose curves are off as a whole by more than its discrepancy allows.

    Too smooth a kernel takes a short length to follow the detail, and then understates the slow errors, which are
    those that move the parameters. At a posterior draw, the generalised least-squares fit of a cubic to each
    curve's residuals explains a χ² with a degree of freedom for each coefficient.
    """
    for output, measured in campaign.observed:
        if output.discrepancy and measured.coordinate is not None and (cubics := _cubics(measured)).shape[1]:
            field, residuals, explained = Field(campaign, output), measured.values - simulated[output.name], []
            for row in thinned(np.flatnonzero(np.isfinite(residuals).all(axis=1)), _JUDGED_DRAWS):
                gram = field.gram(values[row], np.column_stack([residuals[row], cubics]))[0]
                explained.append(gram[0, 1:] @ np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0])
            size, freedom = float(np.median(explained)), cubics.shape[1]
            if size > max(special.chdtri(freedom, FALSE_ALARMS), _HARMLESS_RATIO**2 * freedom):
                times = np.sqrt(size / freedom)
                return f"The slow errors of '{output.name}' are {times:.2g} times what its discrepancy allows."
    return None


def _cubics(measured: Measured) -> Array:
    """Four columns for each of some long curves, which are zero on the others."""
    assert measured.coordinate is not None
    columns = [np.empty((len(measured.values), 0))]
    for experiment in thinned(np.flatnonzero(np.bincount(measured.experiment) >= _LONG), _JUDGED_CURVES):
        own = measured.experiment == experiment
        if len(np.unique(along := measured.coordinate[own])) >= _LONG:
            columns.append(np.zeros((len(own), 4)))
            columns[-1][own] = np.polynomial.legendre.legvander(2 * (along - along.min()) / np.ptp(along) - 1, 3)
    return np.hstack(columns)


def _draw(campaign: Campaign, item: tuple[Array, dict[str, Array]]) -> Record:
    values, residuals = item
    rng = generator(campaign.keys.seed, "discrepancy", digest(values))
    return {
        one.name: Field(campaign, one).draw(values, residuals[one.name], rng)
        for one in campaign.outputs
        if one.name in residuals
    }
