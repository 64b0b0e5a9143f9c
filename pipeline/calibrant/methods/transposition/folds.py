"""The folds of `transposition`. Each leaves out one experiment, and estimates the hyperparameters α anew.

`calibrant validate` scores their predictions. α are the centres of the model-error parameters' hierarchical prior.
"""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.infer.posterior import sample_near
from calibrant.infer.tmcmc import resample
from calibrant.methods.transposition.treatment import Treatment, with_alpha
from calibrant.studies.validation.folds import ModelFolds

_DRAWS_AT_TRIAL_ALPHA = 1000
# An embedded error's likelihood costs several emulations, so it gets fewer draws, and each is scattered several times.
_EMBEDDED_DRAWS = 1000
_SCATTERS_PER_DRAW = 3


@dataclass(frozen=True)
class TransposedFolds(ModelFolds):
    """Folds under the campaign's treatment of the model error. Here `draws` are values of the treatment's own space."""

    campaign: Campaign
    alpha: Array | None
    """The whole campaign's most probable α, at which each fold's search starts; None if the treatment has no α."""

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Return rows of the campaign's values at which to simulate, from the posterior without one experiment."""

        def sample_trial(trial: Treatment, iteration: int) -> Array:
            return sample_near(trial.target(""), self.draws, _DRAWS_AT_TRIAL_ALPHA, rng)

        treatment = Treatment(self.campaign, self.model.without(experiment))
        treatment, _ = with_alpha(treatment, sample_trial, self.alpha)
        count = _EMBEDDED_DRAWS if treatment.kind == "embedded" else self.count
        values = sample_near(treatment.target(""), self.draws, count, rng)

        if treatment.kind == "hierarchical":
            prior = treatment.hierarchical_prior
            assert prior is not None and treatment.alpha is not None
            _, weights = prior.reweighting(treatment.unit_errors(values), treatment.alpha, rng)
            values = values[resample(weights, rng)]
        elif treatment.kind == "embedded":
            values = np.repeat(values, _SCATTERS_PER_DRAW, axis=0)
        return treatment.simulator_values(values, rng)
