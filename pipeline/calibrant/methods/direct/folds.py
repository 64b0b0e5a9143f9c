"""Leaving out one experiment at a time, through the simulator itself.

Each such calibration is a *fold*, whose prediction of the missing experiment `calibrant validate` scores.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.likelihoods.comparison import without_experiment
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.samplers.target import Target
from calibrant.studies.validation.folds import sample_near

_PARTICLES = 400  # More would give a fold's scores less noise, but each move of each particle runs the simulator.


@dataclass(frozen=True)
class ExactFolds:
    """Samples the posterior without one experiment, and predicts from it, by running the simulator."""

    campaign: Campaign
    draws: Array
    """Draws of the posterior given all the experiments, as rows. Each fold starts near them."""

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Return draws of the posterior without this experiment, as rows."""
        space = self.campaign.space
        likelihood = ExactLikelihood(without_experiment(self.campaign, experiment))
        target = Target(space, likelihood, digest="")
        return sample_near(target, space.points(self.draws), _PARTICLES, rng)

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        """Run all the experiments at each row of values, and return each output as (rows, measured values)."""
        return ExactLikelihood(self.campaign).simulate(values)
