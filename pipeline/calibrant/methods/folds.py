"""Leaving out one experiment: each method's posterior without it, and its prediction from that posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.observations import Output
from calibrant.hashing import generator
from calibrant.likelihoods.comparison import without
from calibrant.likelihoods.discrepancy import Field, Place
from calibrant.likelihoods.emulated import EmulatedLikelihood
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.likelihoods.link import Link
from calibrant.methods.calibration import measurement_errors
from calibrant.methods.transposition import Treatment, with_alpha
from calibrant.samplers.job import Job, Settings
from calibrant.samplers.mixture import Mixture
from calibrant.samplers.target import Target
from calibrant.samplers.tmcmc import resample, temper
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


@dataclass(frozen=True)
class ExactFolds:
    campaign: Campaign
    draws: Array

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        space = self.campaign.space
        return particles(
            Target(space, ExactLikelihood(without(self.campaign, experiment)), ""), space.points(self.draws), 400, rng
        )

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        return ExactLikelihood(self.campaign).simulate(values)


@dataclass(frozen=True)
class EmulatedFolds:
    """The emulators stay as they are: they have learnt from the simulator, and not from the measurements."""

    campaign: Campaign
    draws: Array
    likelihood: EmulatedLikelihood
    of_outputs: EmulatedLikelihood
    """The same, unless an identified error stands in for the outputs there."""

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        space = self.campaign.space
        return particles(Target(space, self.less(experiment), ""), space.points(self.draws), self._count, rng)

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        own = self.of_outputs
        return {name: mean + own.draw_errors(name, values, rng) for name, mean in own.means(values).items()}

    def less(self, experiment: int) -> EmulatedLikelihood:
        fold, links = without(self.campaign, experiment), {}
        for output, _ in fold.measured:
            measured, own = self.likelihood.outputs[output.name]
            links[output.name] = list(filter(None, (_less(link, measured.experiment != experiment) for link in own)))
        return replace(EmulatedLikelihood.of(fold, links), power=self.likelihood.power)

    @property
    def _count(self) -> int:
        return 400 if any(output.discrepancy for output in self.campaign.outputs) or self.campaign.cheap_model else 1500


@dataclass(frozen=True)
class TransposedFolds(EmulatedFolds):
    """Each fold finds its own α. Here `draws` are points of the treatment's own space."""

    alpha: Array | None

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        def sample(treatment: Treatment, turn: int = 0) -> Array:
            return particles(
                treatment.target(""), self.draws, 1000 if turn or treatment.kind == "embedded" else 2000, rng
            )

        treatment = with_alpha(Treatment(self.campaign, self.less(experiment)), sample, self.alpha)[0]
        values = sample(treatment)
        if treatment.kind == "hierarchical" and treatment.hierarchy and treatment.alpha is not None:
            values = values[
                resample(treatment.hierarchy.reweighting(treatment.unit(values), treatment.alpha, rng)[1], rng)
            ]
        return treatment.given(np.repeat(values, 3, axis=0) if treatment.kind == "embedded" else values, rng)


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


def _less(link: Link, kept: Array) -> Link | None:
    if not (own := kept[link.positions]).any():
        return None
    used, site = np.unique(link.site[own], return_inverse=True)
    return replace(
        link,
        sites=link.sites[used],
        positions=(np.cumsum(kept) - 1)[link.positions[own]],
        site=site,
        column=link.column[own],
    )
