"""Judging how far the scatter of the runs so far, and the gaps between them, may move the answer.

A small change Δℓ of the log-likelihood moves a parameter's mean by its covariance with Δℓ over the posterior. The
*shift* is the root mean square of that move, in sds, under the larger of two kinds of change:

- leaving out one group of runs after another, as a jackknife does. That shows all that the scatter has done to the fit,
  without a model of it;
- errors that the emulators themselves allow at the posterior's mode, which also count how far away the runs are.
"""

from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import generator
from calibrant.likelihoods.emulated.likelihood import EmulatedLikelihood
from calibrant.methods.emulator.fitting import Fitted, likelihood_through
from calibrant.methods.emulator.scatter.fitting import as_smooth
from calibrant.methods.shared.response import jackknife_groups, moves_of_means, spread_of_jackknife

_ERROR_DRAWS = 32


def shift_by_scatter(campaign: Campaign, fitted: Fitted, draws: Array, best: Array) -> Array:
    """Return each parameter's shift, from some `draws` (rows) of the posterior through the mean, and its `best`."""
    likelihood = fitted.likelihood
    parameters = draws[:, : len(campaign.space.parameters)]
    means = likelihood.means(draws)
    as_fitted = likelihood.given(means, draws)

    rng = generator(campaign.keys.seed, "shift")
    at_best = np.tile(best, (_ERROR_DRAWS, 1))
    errors = {name: likelihood.draw_errors(name, at_best, rng) for name in means}
    with_errors = []
    for index in range(_ERROR_DRAWS):
        erring = {name: likelihood.within_range(name, means[name] + errors[name][index]) for name in means}
        with_errors.append(likelihood.given(erring, draws))
    by_errors = np.sqrt(np.mean(moves_of_means(parameters, np.array(with_errors) - as_fitted) ** 2, axis=0))

    rows = np.unique(np.concatenate([training.rows for training in fitted.trainings]))
    without_groups = [_without(campaign, fitted, rows[group])(draws) for group in jackknife_groups(len(rows), rng)]
    by_jackknife = spread_of_jackknife(moves_of_means(parameters, np.array(without_groups) - as_fitted))
    return np.asarray(np.maximum(by_errors, by_jackknife))


def moved_since(earlier: Fitted, fitted: Fitted, draws: Array) -> float:
    """Return how far the runs that came since an earlier fit have moved the answer, in sds."""
    change = fitted.likelihood(draws) - earlier.through_mean().likelihood(draws)
    parameters = draws[:, : len(fitted.likelihood.space.parameters)]
    return float(np.abs(moves_of_means(parameters, change[None])).max())


def _without(campaign: Campaign, fitted: Fitted, rows: Array) -> EmulatedLikelihood:
    """Return the likelihood without the runs in some rows of the ledger, with the same hyperparameters."""
    links = []
    for training, link in zip(fitted.trainings, fitted.links, strict=True):
        runs = np.flatnonzero(np.isin(training.rows, rows))
        links.append(replace(link, emulator=as_smooth(link.emulator).blind_to(runs)) if runs.size else link)
    scatter = {case: fitted_scatter.for_new_runs(rows) for case, fitted_scatter in fitted.scatter.items()}
    return likelihood_through(campaign, fitted.trainings, links, scatter)
