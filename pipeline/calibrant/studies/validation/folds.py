"""Leaving out one experiment: each method's posterior without it, and its prediction from that posterior.

Each such calibration, with its prediction, is a *fold*.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output
from calibrant.hashing import generator
from calibrant.likelihoods.errors.discrepancy import Field, Place
from calibrant.likelihoods.errors.draws import draw_measurements
from calibrant.mixture import Mixture
from calibrant.samplers.job import Job, Settings
from calibrant.samplers.target import Target
from calibrant.samplers.tmcmc import temper
from calibrant.store.records import Record

VERSION = 2

# A fold's draws are cut so that they simulate at most so many numbers (160 MB), but never to fewer than the second.
_MOST_NUMBERS = 20_000_000
_FEWEST_DRAWS = 200


class Folds(Protocol):
    """A method's means to calibrate without an experiment and to predict it. It travels to the workers."""

    @property
    def campaign(self) -> Campaign: ...

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Return draws of the posterior without the experiment of this index, as rows of the campaign's values."""
        ...

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        """Return each observed output, transformed, at rows of values, as (rows, measured values).

        Only this experiment's columns need be right, unless the output has a discrepancy.
        """
        ...


def sample_near(target: Target, near: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` draws, in the user's units, of a posterior that lies somewhere between some points and the prior.

    `near` are rows in the samplers' coordinates, such as the whole campaign's posterior. Tempering starts from a
    mixture that is mostly about them, which is quick, and partly over the prior, in case the posterior has moved far.
    """
    about_points = Mixture.fit(near, rng)
    over_prior = Mixture.fit(target.space.draw(300, rng), rng)
    reference = Mixture.combined([_widened(about_points), _widened(over_prior)], [0.8, 0.2])

    seed = int(rng.integers(2**62))
    job = Job(target, Settings(count, particle_tasks=1, moves=(2, 4)), seed)
    return target.space.values(temper(job, reference).walkers.points)


def _widened(mixture: Mixture) -> Mixture:
    """Return a mixture with its components half as wide again, since tempering must start wider than it ends."""
    return Mixture(mixture.weights, mixture.centres, 1.5 * mixture.factors)


def run_fold(shared: tuple[Folds, Callable[..., Record]], item: tuple[int, Sequence[Place]]) -> Record:
    """Calibrate without one experiment, on a worker, and score the prediction of its measurements, noise included.

    `shared` holds the method's folds, and a function that scores draws against values. `item` holds the experiment's
    index, and any places (controls with coordinates) at which the discrepancy is wanted too.

    The record has the posterior's draws as "values"; the "scores" of each output that the experiment measured; and as
    "elsewhere", for each place, draws of the discrepancy of each output that has one.
    """
    folds, score = shared
    experiment, places = item
    campaign = folds.campaign
    rng = generator(campaign.keys.seed, "fold", experiment)

    measured_count = sum(len(measured.values) for _, measured in campaign.observed)
    most_draws = max(_FEWEST_DRAWS, _MOST_NUMBERS // measured_count)
    values = folds.sample(experiment, rng)[:most_draws]
    simulated_by_output = folds.simulate(experiment, values, rng)
    drawn = draw_measurements(campaign, simulated_by_output, values, "fold", experiment)

    scores = {}
    elsewhere: list[dict[str, Array]] = [{} for _ in places]
    for output, measured in campaign.observed:
        simulated = simulated_by_output[output.name]
        is_left_out = measured.experiment == experiment

        if is_left_out.any():
            coordinates = None if measured.coordinate is None else measured.coordinate[is_left_out]
            left_out_place = (campaign.experiments[experiment].controls, coordinates)
            discrepancy = _draw_discrepancy(campaign, output, ~is_left_out, values, simulated, left_out_place, rng)
            predicted = drawn[output.name][:, is_left_out] + discrepancy
            if measured.censored is not None:
                predicted = _censored_alike(predicted, measured.values[is_left_out], measured.censored[is_left_out])
            scores[output.name] = score(output.backward(predicted), output.backward(measured.values[is_left_out]))

        if output.discrepancy:
            for place, at_place in zip(places, elsewhere, strict=True):
                at_place[output.name] = _draw_discrepancy(campaign, output, ~is_left_out, values, simulated, place, rng)
    return {"values": values, "scores": scores, "elsewhere": elsewhere}


def _censored_alike(predicted: Array, limits: Array, sides: Array) -> Array:
    """Return predictions (draws, values) as they would be recorded: any beyond a censored value, as its limit."""
    return np.where(sides * (predicted - limits) > 0, limits, predicted)


def _draw_discrepancy(
    campaign: Campaign,
    output: Output,
    is_kept: Array,
    values: Array,
    simulated: Array,
    place: Place,
    rng: np.random.Generator,
) -> Array:
    """Draw an output's discrepancy at a place for each row of values, as (rows, points); or a 0, if it has none.

    It is conditioned on the residuals of `simulated` (rows, measured values) at the measurements that `is_kept` marks.
    """
    if not output.discrepancy or not output.measured:
        return np.zeros(1)
    residuals = (output.measured.values - simulated)[:, is_kept]
    field = Field(campaign, output, np.flatnonzero(is_kept), [place])
    return field.draw(values, residuals, rng)
