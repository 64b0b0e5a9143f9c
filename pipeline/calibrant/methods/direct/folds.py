"""Leaving out one experiment at a time, through the simulator itself."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.likelihoods.comparison import without
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.samplers.target import Target
from calibrant.studies.validation.folds import particles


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
