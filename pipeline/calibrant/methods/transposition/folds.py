"""The folds of `transposition`, each of which estimates the hyperparameters anew."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.methods.shared.emulated_folds import EmulatedFolds
from calibrant.methods.transposition.treatment import Treatment, with_alpha
from calibrant.samplers.tmcmc import resample
from calibrant.studies.validation.folds import particles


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
