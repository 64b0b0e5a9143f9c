"""How far the emulators' error could move the answer of a campaign with specimens. Values are wide rows.

A small change of the log-likelihood moves a mean by its covariance with that change. A specimen's value is held against
its own experiments' terms, and all else against their sum.
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import generator
from calibrant.likelihoods.by_experiment import AllMeans, ByExperiment
from calibrant.likelihoods.emulated.likelihood import EmulatedLikelihood
from calibrant.methods.shared.response import moves_of_means

_ERROR_DRAWS = 16


class Response:
    """The posterior's `draws` through the emulators' mean, and how their means respond to other curves."""

    def __init__(self, campaign: Campaign, likelihood: EmulatedLikelihood, draws: Array) -> None:
        self._seed = campaign.keys.seed
        self._likelihood = likelihood
        self._terms = ByExperiment(campaign, AllMeans(likelihood.means))
        self._draws = draws
        self._means = likelihood.means(draws)
        self._as_fitted = self._terms_under(self._means)

    def expected_shift(self) -> Array:
        """Return each parameter's shift under errors that the emulators allow: the largest of its quantities'."""
        rng = generator(self._seed, "shift")
        errors = {name: self._likelihood.draw_errors(name, self._draws[:_ERROR_DRAWS], rng) for name in self._means}
        changes = []
        for index in range(_ERROR_DRAWS):
            erring = {
                name: self._likelihood.within_range(name, mean + errors[name][index])
                for name, mean in self._means.items()
            }
            changes.append(self._terms_under(erring) - self._as_fitted)
        return self._shift(np.array(changes))

    def shift_from(self, earlier: EmulatedLikelihood) -> Array:
        """Return the same for the difference from earlier emulators."""
        return self._shift((self._terms_under(earlier.means(self._draws)) - self._as_fitted)[None])

    def _terms_under(self, means: dict[str, Array]) -> Array:
        return np.maximum(self._terms.terms(np.hstack(list(means.values())), self._draws), -1e300)

    def _shift(self, changes: Array) -> Array:
        """Return each parameter's shift from changes (changes, draws, experiments) of the terms."""
        specimens = self._terms.specimens
        by_column = _root_mean_square(moves_of_means(self._draws, changes.sum(axis=2)))
        shifts = by_column[: len(specimens.space.parameters)].copy()
        for population in specimens.populations:
            of_quantities = [by_column[specimens.names.index(name)] for name in population.hyperpriors]
            for specimen, column in enumerate(specimens.columns[population.name]):
                own_changes = changes[..., population.specimen_of_experiment == specimen].sum(axis=2)
                of_quantities.append(_root_mean_square(moves_of_means(self._draws[:, [column]], own_changes))[0])
            shifts[specimens.names.index(population.name)] = max(of_quantities)
        return shifts


def _root_mean_square(moves: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(moves**2, axis=0)))
