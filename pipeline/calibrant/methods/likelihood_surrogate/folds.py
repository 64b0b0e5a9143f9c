"""The folds of `likelihood-surrogate`, which make no run: the likelihood and the curves are both kriged."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.emulators.kriging import Kriging
from calibrant.hashing import digest
from calibrant.likelihoods.comparison import residuals_without, without
from calibrant.methods.likelihood_surrogate.misfits import log_likelihoods, noise_posterior
from calibrant.methods.likelihood_surrogate.rounds import Survey
from calibrant.methods.likelihood_surrogate.surrogate import Surrogate
from calibrant.methods.shared.stored_sets import StoredSets
from calibrant.samplers.target import Target
from calibrant.store.records import Record
from calibrant.store.stages import Stages
from calibrant.studies.validation.folds import VERSION, particles


@dataclass(frozen=True)
class SurrogateFolds:
    stored_sets: StoredSets
    draws: Array
    surrogate: Surrogate
    rows: Array
    squares: Array
    """(folds, sets, measured outputs)"""

    @classmethod
    def create(cls, stored_sets: StoredSets, found: Survey, draws: Array, stages: Stages) -> "SurrogateFolds":
        rows = found.sets.rows[found.usable]
        groups = np.array_split(rows, min(len(rows), 1 + rows.size // 2000))
        results = stages.each("fold-misfits", digest(VERSION, found.digest, rows), _squares, stored_sets, groups)
        return cls(
            stored_sets, draws, found.surrogate, rows, np.concatenate([one["squares"] for one in results], axis=1)
        )

    @property
    def campaign(self) -> Campaign:
        return self.stored_sets.campaign

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        fold, known, space = without(self.campaign, experiment), self.surrogate.kriging, self.campaign.space
        squares = self.squares[experiment][:, : len(fold.measured)]
        y, own = log_likelihoods(fold, squares), space.of_parameters()
        target = Target(own, Surrogate.create(self.surrogate.region, known.hyperparameters, known.x, y), "")
        values = space.values(space.draw(500, rng))
        values[:, : len(own.axes)] = particles(target, own.points(self.draws), 500, rng)
        for (_, measured), best in zip(fold.measured, squares[y.argmax()], strict=True):
            if name := measured.noise.estimated:
                nodes, terms = noise_posterior(fold, name, len(measured.values), np.array([best]))
                values[:, space.names.index(name)] = rng.choice(nodes[0], len(values), p=special.softmax(terms[0]))
        return values

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        campaign, known, comparison = self.campaign, self.surrogate.kriging, self.stored_sets.comparison
        index = [one.controls for one in comparison.sweep.settings].index(campaign.experiments[experiment].controls)
        setting, rows = comparison.sweep.settings[index], self.rows[:, index]
        positions, whole = np.concatenate([own for _, own in setting.readings]), np.zeros(comparison.sweep.size)
        curves = np.empty((len(rows), len(positions)))
        for place, run in zip(np.argsort(rows), self.stored_sets.ledger().outputs(rows), strict=True):
            setting.read(run, whole)
            curves[place] = whole[positions]
        kriging = Kriging.condition(
            replace(known.hyperparameters, nugget=known.nugget), known.x, curves, known.roughness
        )
        mean, relative = kriging.predict(self.surrogate.region.to_unit(values[:, : known.x.shape[1]]))
        variance = relative[:, None] * np.sum(kriging.residuals**2, axis=0) / kriging.freedom
        simulated = np.zeros((len(values), len(whole)))
        simulated[:, positions] = mean + np.sqrt(variance) * rng.standard_normal((len(values), 1))
        return comparison.by_output(simulated)


def _squares(stored_sets: StoredSets, rows: Array) -> Record:
    campaign = stored_sets.campaign
    simulated = stored_sets.simulated(stored_sets.ledger(), rows)[0]
    squares = np.zeros((len(campaign.experiments), len(rows), len(campaign.measured)))
    for experiment, own in enumerate(squares):
        for index, residuals in enumerate(residuals_without(campaign, experiment, simulated)):
            own[:, index] = np.sum(residuals**2, axis=1)
    return {"squares": squares}
