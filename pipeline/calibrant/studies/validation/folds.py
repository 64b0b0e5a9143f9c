"""Leaving out one experiment: each method's posterior without it, and its prediction from that posterior."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output
from calibrant.hashing import generator
from calibrant.likelihoods.errors.discrepancy import Field, Place
from calibrant.likelihoods.errors.draws import measurement_errors
from calibrant.samplers.job import Job, Settings
from calibrant.samplers.mixture import Mixture
from calibrant.samplers.target import Target
from calibrant.samplers.tmcmc import temper
from calibrant.store.records import Record

VERSION = 1


class Folds(Protocol):
    """What the folds of one campaign share. It travels to the workers."""

    @property
    def campaign(self) -> Campaign: ...

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Rows of the campaign's values."""
        ...

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        """Each observed output, transformed: at least its columns for this experiment."""
        ...


def particles(target: Target, near: Array, count: int, rng: np.random.Generator) -> Array:
    """Values of a posterior that lies somewhere between the points `near` and the prior."""
    fitted = Mixture.fit(near, rng)
    wide, prior = (
        Mixture(one.weights, one.centres, 1.5 * one.factors)
        for one in (fitted, Mixture.fit(target.space.draw(300, rng), rng))
    )
    job = Job(target, Settings(count, 1, (2, 4)), int(rng.integers(2**62)))
    return target.space.values(temper(job, Mixture.combined([wide, prior], [0.8, 0.2])).walkers.points)


def fold(shared: tuple[Folds, Callable[..., Record]], item: tuple[int, Sequence[Place]]) -> Record:
    """The scores of the experiment's measurements; and the draws, with the discrepancy at other places."""
    (folds, score), (experiment, places) = shared, item
    campaign, rng = folds.campaign, generator(folds.campaign.keys.seed, "fold", experiment)
    values = folds.sample(experiment, rng)
    values = values[: max(200, 20_000_000 // sum(len(measured.values) for _, measured in campaign.observed))]
    simulated, errors = (
        folds.simulate(experiment, values, rng),
        measurement_errors(campaign, values, "fold", experiment),
    )
    scores, elsewhere = {}, list[dict[str, Array]]({} for _ in places)
    for output, measured in campaign.observed:
        own = measured.experiment == experiment
        where = None if measured.coordinate is None else measured.coordinate[own]
        wanted = [(campaign.experiments[experiment].controls, where)] * bool(own.any()) + list(places)
        shifts = _discrepancy(campaign, output, ~own, values, simulated[output.name], wanted, rng)
        for into, shift in zip(elsewhere, shifts[int(own.any()) :], strict=True):
            into |= {output.name: shift} if output.discrepancy else {}
        if own.any():
            exact = simulated[output.name][:, own] + shifts[0]
            scores[output.name] = score(
                output.backward(exact + errors[output.name][:, own]), output.backward(measured.values[own])
            )
    return {"values": values, "scores": scores, "elsewhere": elsewhere}


def _discrepancy(
    campaign: Campaign,
    output: Output,
    kept: Array,
    values: Array,
    simulated: Array,
    places: Sequence[Place],
    rng: np.random.Generator,
) -> list[Array]:
    if not output.discrepancy or not output.measured:
        return [np.zeros(1)] * len(places)
    residuals = (output.measured.values - simulated)[:, kept]
    return [Field(campaign, output, np.flatnonzero(kept), [place]).draw(values, residuals, rng) for place in places]
