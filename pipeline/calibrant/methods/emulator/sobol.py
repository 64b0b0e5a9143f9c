"""The variances behind the outputs' Sobol indices, through their emulators."""

from collections.abc import Iterator

import numpy as np

from calibrant.arrays import Array, thinned
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output, case_of
from calibrant.design.plan import settings_of
from calibrant.emulators.curves import CurveEmulator
from calibrant.emulators.region import Region
from calibrant.methods.emulator.fitting import fit_emulators
from calibrant.methods.emulator.training import CaseRuns, Training
from calibrant.store.ledger import Ledger
from calibrant.store.stages import Stages
from calibrant.studies.sensitivity.indices import sobol_parts
from calibrant.studies.sensitivity.screening import MOST_GROUPS


def sobol_variances(campaign: Campaign, ledger: Ledger, stages: Stages) -> Iterator[tuple[str, tuple[Array, float]]]:
    """Yield each output's name, with the parts of its variance and the share of it that its emulators explain.

    The parts have a column for each parameter, and three rows: the first-order, the total and the whole variance. They
    are summed over the experiments and along the curves. Spectra, and outputs with too few runs, are passed over.
    """
    # Constraints make the parameters dependent, and with a cheap model the emulators know only a difference.
    if campaign.space.constraints or campaign.space.dependences or campaign.specimens or campaign.cheap_model:
        return

    cases = thinned(list(campaign.cases), MOST_GROUPS)
    runs_of_cases = [CaseRuns.read(campaign, ledger, case, screened=True) for case in cases]
    for output in campaign.outputs:
        if output.spectrum:
            continue
        trainings = [_training(campaign, runs, output) for runs in runs_of_cases]
        if not all(training.is_enough for training in trainings):
            continue

        emulators, _ = fit_emulators(campaign, trainings, stages, may_compress=False)
        parts = _summed_parts(campaign, trainings, emulators)
        yield output.name, (parts, _explained_share(trainings, emulators))


def _training(campaign: Campaign, runs: CaseRuns, output: Output) -> Training:
    """Return one case's training data for an output; for a curve, at all the coordinates of its experiments."""
    if output.shape == "scalar":
        return runs.training(output, None)
    return runs.training(output, campaign.grids[case_of(dict(runs.case))])


def _summed_parts(campaign: Campaign, trainings: list[Training], emulators: list[CurveEmulator]) -> Array:
    """Return the parts of the variance (3, parameters), summed over the cases and some settings of their controls."""
    parts = np.zeros((3, len(campaign.space.parameters)))
    for training, emulator in zip(trainings, emulators, strict=True):
        settings = thinned(settings_of(campaign, training.case), MOST_GROUPS)
        for site in training.region.sites(settings):
            parts += _parts_at_site(campaign, emulator, training.region, site)
    return parts


def _parts_at_site(campaign: Campaign, emulator: CurveEmulator, region: Region, site: Array) -> Array:
    """Return the parts of the variance of an emulator's mean at a site: its inputs for one setting of the controls."""

    def weights(values: Array) -> Array:
        # The basis is orthonormal, so the components' weights have the curves' variance.
        inputs = region.with_parameters(site[None], values)[:, 0]
        return emulator.mean_weights(inputs)

    return sobol_parts(campaign.space.of_parameters(), weights)


def _explained_share(trainings: list[Training], emulators: list[CurveEmulator]) -> float:
    """Return the share of the runs' variance that the emulators predict when each run is left out (Q²), or 0."""
    squared_errors = 0.0
    squared_deviations = 1e-300  # Not zero, since an output may never vary.
    for training, emulator in zip(trainings, emulators, strict=True):
        errors, _ = emulator.leave_one_out()
        squared_errors += np.sum(errors**2)
        squared_deviations += training.curves.var(axis=0).sum() * len(training.x)
    return float(max(1 - squared_errors / squared_deviations, 0))
