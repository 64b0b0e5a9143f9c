"""The variances behind the outputs' Sobol indices, through their emulators."""

from collections.abc import Iterator

import numpy as np

from calibrant.arrays import Array, thinned
from calibrant.forward.emulators.curves import CurveEmulator
from calibrant.forward.emulators.region import Region
from calibrant.learn.design.plan import settings_of
from calibrant.learn.emulator.fitting import fit_emulators
from calibrant.learn.emulator.training import CaseRuns, Training
from calibrant.learn.problem import Problem
from calibrant.learn.search.search import has_begun
from calibrant.model.data.measurements import Output, case_of
from calibrant.store.ledger import AIMED_PURPOSES, PURPOSE, Ledger
from calibrant.store.stages import Stages
from calibrant.studies.sensitivity.indices import sobol_parts
from calibrant.studies.sensitivity.screening import MOST_GROUPS


def sobol_variances(problem: Problem, ledger: Ledger, stages: Stages) -> Iterator[tuple[str, tuple[Array, float]]]:
    """Yield each output's name, with the parts of its variance and the share of it that its emulators explain.

    The parts have a column for each parameter, and three rows: the first-order, the total and the whole variance. They
    are summed over the experiments and along the curves. Spectra, and outputs with too few runs, are passed over.
    """
    # Constraints make the parameters dependent, and with a cheap model the emulators know only a difference.
    if problem.prior.constraints or problem.prior.dependences or problem.prior.populations or problem.cheap_model:
        return

    cases = thinned(list(problem.cases), MOST_GROUPS)
    runs_of_cases = [CaseRuns.read(problem, ledger, case, screened=True) for case in cases]
    if has_begun(problem, ledger):  # Runs that crowd in a speck of the prior would vouch for the emulators everywhere.
        is_spread = ~np.isin(ledger[PURPOSE], AIMED_PURPOSES)
        runs_of_cases = [runs.only(is_spread[runs.done.rows]) for runs in runs_of_cases]
    for output in problem.data.outputs:
        if output.spectrum:
            continue
        trainings = [_training(problem, runs, output) for runs in runs_of_cases]
        if not all(training.is_enough for training in trainings):
            continue

        emulators, _ = fit_emulators(problem, trainings, stages, may_compress=False)
        parts = _summed_parts(problem, trainings, emulators)
        yield output.name, (parts, _explained_share(trainings, emulators))


def _training(problem: Problem, runs: CaseRuns, output: Output) -> Training:
    """Return one case's training data for an output; for a curve, at all the coordinates of its experiments."""
    if output.shape == "scalar":
        return runs.training(output, None)
    return runs.training(output, problem.data.grids[case_of(dict(runs.case))])


def _summed_parts(problem: Problem, trainings: list[Training], emulators: list[CurveEmulator]) -> Array:
    """Return the parts of the variance (3, parameters), summed over the cases and some settings of their controls."""
    parts = np.zeros((3, len(problem.prior.parameters)))
    for training, emulator in zip(trainings, emulators, strict=True):
        settings = thinned(settings_of(problem, training.case), MOST_GROUPS)
        for site in training.region.sites(settings):
            parts += _parts_at_site(problem, emulator, training.region, site)
    return parts


def _parts_at_site(problem: Problem, emulator: CurveEmulator, region: Region, site: Array) -> Array:
    """Return the parts of the variance of an emulator's mean at a site: its inputs for one setting of the controls."""

    def weights(values: Array) -> Array:
        # The basis is orthonormal, so the components' weights have the curves' variance.
        inputs = region.with_parameters(site[None], values)[:, 0]
        return emulator.mean_weights(inputs)

    return sobol_parts(problem.prior.of_parameters(), weights)


def _explained_share(trainings: list[Training], emulators: list[CurveEmulator]) -> float:
    """Return the share of the runs' variance that the emulators predict when each run is left out (Q²), or 0."""
    squared_errors = 0.0
    squared_deviations = 1e-300  # Not zero, since an output may never vary.
    for training, emulator in zip(trainings, emulators, strict=True):
        errors, _ = emulator.leave_one_out()
        squared_errors += np.sum(errors**2)
        squared_deviations += training.curves.var(axis=0).sum() * len(training.x)
    return float(max(1 - squared_errors / squared_deviations, 0))
