"""What `direct` and `emulator` share for a campaign with specimens: its target, its calibration and its folds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.specimens.table import Specimens
from calibrant.hashing import digest
from calibrant.likelihoods.by_experiment import ByExperiment, Means
from calibrant.likelihoods.errors.catalogue import errors_of
from calibrant.methods.shared.calibration import Calibration
from calibrant.methods.shared.sampling import sampler_settings
from calibrant.samplers.job import Job, Settings
from calibrant.samplers.specimens import VERSION as SAMPLER_VERSION
from calibrant.samplers.specimens.chains import rough_draws
from calibrant.samplers.target import Target

_FOLD_CHAINS = 16
_FOLD_STEPS = 40


def specimen_settings(campaign: Campaign, chain_tasks: int) -> Settings:
    """Return the sampler's settings. R-hat asks as much of each chain however many there are, so they are few."""
    defaults = Settings(particles=1, particle_tasks=1, moves=(0, 0), chains=8, chain_tasks=chain_tasks, max_steps=5000)
    return sampler_settings(campaign, defaults)


def rough_settings(chains: int) -> Settings:
    """Return the settings for a short run of so many chains in one task."""
    return Settings(particles=0, particle_tasks=0, moves=(0, 0), chains=chains, chain_tasks=1)


def specimen_target(campaign: Campaign, means: Means, depends: str, left_out: int | None = None) -> Target:
    """Return what the sampler for specimens samples. It may have one experiment `left_out`.

    `depends` is a hash of all that the `means` and the priors depend on.
    """
    return Target(campaign.space, ByExperiment(campaign, means, left_out), digest(SAMPLER_VERSION, depends))


def describe_experiment(campaign: Campaign, index: int) -> str:
    """Name an experiment and its specimens' values for a message, like "experiment 'A' (k[A], offset[left])"."""
    assert campaign.specimens is not None
    populations = campaign.specimens.populations
    names = [population.specimen_names[population.specimen_of_experiment[index]] for population in populations]
    return f"experiment '{campaign.experiments[index].name}' ({', '.join(names)})"


def with_specimens_apart(specimens: Specimens, calibration: Calibration) -> Calibration:
    """Return a calibration whose posterior had wide rows, with ordinary ones there and all the rest as its `extra`."""
    wide = calibration.posterior.values
    axis_count = len(specimens.space.axes)
    extra = {name: wide[..., index] for index, name in enumerate(specimens.names) if index >= axis_count}

    populations: dict[str, Any] = {}
    for population in specimens.populations:
        new = wide[..., specimens.names.index(population.name)]
        of_new = {f"q{percent:g}": float(np.percentile(new, percent)) for percent in (2.5, 50, 97.5)}
        populations[population.name] = {"per": population.per, "labels": list(population.labels), "new": of_new}
    return replace(
        calibration,
        posterior=replace(calibration.posterior, values=wide[..., :axis_count]),
        extra=extra,
        held=list(specimens.columns),
        details={**calibration.details, "specimens": populations},
    )


@dataclass(frozen=True)
class SpecimenFolds:
    """Samples without one experiment. Its specimens are then new, unless other experiments share them."""

    campaign: Campaign
    means: Means
    draws: Array
    """Wide draws of the posterior given all the experiments. Each fold starts at them."""

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Return ordinary rows of values for this experiment."""
        specimens = self.campaign.specimens
        assert specimens is not None
        target = specimen_target(self.campaign, self.means, depends="", left_out=experiment)
        job = Job(target, rough_settings(_FOLD_CHAINS), seed=int(rng.integers(2**62)))
        wide = rough_draws(job, _FOLD_STEPS, known=self.draws)

        own_labels = specimens.labels_of(experiment)
        others = [specimens.labels_of(index) for index in range(len(self.campaign.experiments)) if index != experiment]
        shared = {per: label for per, label in own_labels.items() if any(labels[per] == label for labels in others)}
        return specimens.of_labels(wide, shared, rng)

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        """Return each output at rows of values, in this experiment. The others' columns hold their measurements."""
        likelihood = ByExperiment(self.campaign, self.means)
        is_wanted = np.tile(np.arange(len(self.campaign.experiments)) == experiment, (len(values), 1))
        simulated = likelihood.simulate(likelihood.specimens.all_alike(values), is_wanted)

        fitting = [errors_of(measured, self.campaign.space).fitting_values() for _, measured in self.campaign.measured]
        simulated = np.where(likelihood.experiment_of_value == experiment, simulated, np.concatenate(fitting))
        simulated[np.isnan(simulated).any(axis=1)] = np.nan  # As for any failed run.
        return likelihood.by_output(simulated)
