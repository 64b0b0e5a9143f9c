"""Leaving out one experiment at a time, for the methods that emulate the outputs. That takes no new run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.likelihoods.comparison import without_experiment
from calibrant.likelihoods.emulated.likelihood import EmulatedLikelihood
from calibrant.likelihoods.emulated.link import Link
from calibrant.samplers.target import Target
from calibrant.studies.validation.folds import sample_near

# More particles give a fold's scores less noise. A discrepancy or a cheap model makes each one far dearer.
_PARTICLES = 1500
_PARTICLES_IF_SLOW = 400


@dataclass(frozen=True)
class EmulatedFolds:
    """Samples the posterior without one experiment, and predicts from it, through the campaign's emulators.

    The emulators stay as they are: they have learnt from the simulator, and not from the measurements.
    """

    campaign: Campaign
    draws: Array
    """Draws of the posterior given all the experiments, as rows. Each fold starts near them."""
    likelihood: EmulatedLikelihood
    of_outputs: EmulatedLikelihood
    """A likelihood whose emulators give the outputs themselves.

    It is `likelihood`, unless that emulates the coefficients of an identified error in their place.
    """

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Return draws of the posterior without this experiment, as rows."""
        campaign = self.campaign
        is_slow = any(output.discrepancy for output in campaign.outputs) or campaign.cheap_model is not None
        count = _PARTICLES_IF_SLOW if is_slow else _PARTICLES

        target = Target(campaign.space, self.likelihood_without(experiment), digest="")
        return sample_near(target, campaign.space.points(self.draws), count, rng)

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        """Draw each output from its emulators, for all the experiments: (rows of `values`, measured values)."""
        return self.of_outputs.draw_outputs(values, rng)

    def likelihood_without(self, experiment: int) -> EmulatedLikelihood:
        """Return the likelihood of the measurements of all the other experiments."""
        fold_campaign = without_experiment(self.campaign, experiment)

        fold_links = {}
        for output, _ in fold_campaign.measured:
            measured, links = self.likelihood.outputs[output.name]
            is_kept = measured.experiment != experiment
            fold_links[output.name] = [_restricted(link, is_kept) for link in links if is_kept[link.positions].any()]

        return EmulatedLikelihood.of(fold_campaign, fold_links, self.likelihood.scatter).weighed_like(self.likelihood)


def _restricted(link: Link, is_kept: Array) -> Link:
    """Return a link for only those of an output's measured values that the mask `is_kept` marks.

    A link ties an emulator to measured values: it gives each one's position among the output's, its site (the setting
    of the controls) and its column of the emulator's curves. Positions and sites are numbered anew.
    """
    is_kept_in_link = is_kept[link.positions]
    kept_sites, site = np.unique(link.site_of_value[is_kept_in_link], return_inverse=True)
    new_positions = np.cumsum(is_kept) - 1
    return replace(
        link,
        sites=link.sites[kept_sites],
        positions=new_positions[link.positions[is_kept_in_link]],
        site_of_value=site,
        column_of_value=link.column_of_value[is_kept_in_link],
    )
