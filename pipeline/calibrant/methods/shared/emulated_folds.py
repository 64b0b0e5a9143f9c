"""The folds of the methods that emulate the outputs. They make no run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.likelihoods.comparison import without
from calibrant.likelihoods.emulated.likelihood import EmulatedLikelihood
from calibrant.likelihoods.emulated.link import Link
from calibrant.samplers.target import Target
from calibrant.studies.validation.folds import particles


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
