"""What `emulator` says of scatter in the end: its size and shape if it is declared, or else whether there is any."""

from collections.abc import Iterator

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.checks.noisy_simulator import MakeRuns, among_near_runs, noise_sds, noisy_if_confirmed
from calibrant.checks.scatter_shape import scatter_not_normal
from calibrant.checks.warning import ResultWarning
from calibrant.forward.link import Link
from calibrant.learn.design.nearness import near
from calibrant.learn.emulator.scatter.fitting import as_smooth
from calibrant.learn.emulator.survey import Survey
from calibrant.learn.emulator.training import Training
from calibrant.learn.problem import Problem
from calibrant.methods.shared.scatter import NEAR_RUNS, Sizes
from calibrant.model.data.identified import Coefficients
from calibrant.store.ledger import Ledger

# Scatter that leaves a smaller shift than this does no harm, and is not looked for.
_HARMLESS_SHIFT = 0.15
_JUDGED_DRAWS = 100
# A simulator counts as rough if it scatters by this share of the noise.
_ROUGH_SHARE = 0.1


def scatter_warnings(problem: Problem, ledger: Ledger, survey: Survey, make_runs: MakeRuns) -> list[ResultWarning]:
    """Warn of scatter that is not declared, is declared but missing, or is physical and far from normal."""
    ignored = _seed_ignored(problem, survey)
    if ignored:
        return ignored
    if problem.stochastic == "physical":
        for training, link, noise in _with_noise(problem, survey):
            runs = near(training.region, training.x, survey.values, NEAR_RUNS)
            in_noise = _scatter_on_noise_scale(link, runs, survey.values) / noise
            warnings = scatter_not_normal(training.output.name, in_noise, as_smooth(link.emulator).roughness[runs])
            if warnings:
                return warnings
    if problem.stochastic or survey.shift.max() < _HARMLESS_SHIFT:
        return []

    findings = []
    for training, _, noise in _with_noise(problem, survey):
        in_noise = training.curves / noise
        findings += among_near_runs(training.output.name, training.region, training.x, in_noise, survey.values)
    return noisy_if_confirmed(problem, ledger, findings, survey.values, make_runs)


def _seed_ignored(problem: Problem, survey: Survey) -> list[ResultWarning]:
    """Warn if replicates are equal; unless the scatter is numerical and the simulator rough, which needs no seed."""
    if not any(runs.replicates_differ is False for runs in survey.fitted.runs.values()):
        return []
    if problem.stochastic == "numerical":
        shares = [np.sqrt(np.mean((sizes.scatter / sizes.noise) ** 2)) for sizes in scatter_sizes(problem, survey)]
        if max(shares) > _ROUGH_SHARE:
            return []
    message = (
        "A run that was repeated with another seed gave the very same. If the simulator draws random numbers from a "
        "fixed seed, all its runs share one error that the intervals leave out: have it use the `seed` that it is "
        f"given, and run with {spelling.flag('fresh')}. If it is exact, remove `stochastic`."
    )
    return [ResultWarning("seed-ignored", message)]


def scatter_sizes(problem: Problem, survey: Survey) -> Iterator[Sizes]:
    """Yield the sds of the scatter, the noise and the emulator's error along each emulator's curve."""
    for training, link, noise in _with_noise(problem, survey):
        runs = near(training.region, training.x, survey.values, NEAR_RUNS)
        scatter = np.sqrt(np.mean(_scatter_on_noise_scale(link, runs, survey.values) ** 2, axis=0))
        error = _by_column(link, np.sqrt(link.variance(survey.values[:_JUDGED_DRAWS]).mean(axis=0)))
        yield Sizes(training.output.name, training.coordinates, scatter, noise, error)


def _with_noise(problem: Problem, survey: Survey) -> Iterator[tuple[Training, Link, Array]]:
    """Yield each emulator's training data and link, with the sd of the noise along its curve."""
    sds = noise_sds(problem, np.median(survey.values, axis=0))
    for training, link in zip(survey.fitted.trainings, survey.fitted.links, strict=True):
        if isinstance(training.output, Coefficients):  # These have been divided by their errors already.
            yield training, link, np.ones(training.curves.shape[1])
        else:
            yield training, link, _by_column(link, sds[training.output.name][link.positions])


def _scatter_on_noise_scale(link: Link, runs: Array, draws: Array) -> Array:
    """Return some runs' scatter (runs, columns), magnified from the emulator's scale as it is at the posterior."""
    magnification = np.median(link.magnification(draws[:_JUDGED_DRAWS]), axis=0)
    by_column = _by_column(link, np.broadcast_to(magnification, link.positions.shape))
    return np.asarray(as_smooth(link.emulator).scatter()[runs] * by_column)


def _by_column(link: Link, sds: Array) -> Array:
    """Return the root mean square of some sds at the link's measured values, for each column of its emulator."""
    return np.asarray(np.sqrt(np.bincount(link.column_of_value, sds**2) / np.bincount(link.column_of_value)))
