"""Sobol indices of the outputs, through their emulators."""

from collections.abc import Iterator

import numpy as np

from calibrant.arrays import Array, thinned
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import case_of
from calibrant.design.plan import settings_of
from calibrant.methods.emulator.fitting import fit_emulators
from calibrant.methods.emulator.training import CaseRuns
from calibrant.store.ledger import Ledger
from calibrant.store.stages import Stages
from calibrant.studies.sensitivity.indices import sobol_parts
from calibrant.studies.sensitivity.screening import MOST_GROUPS


def sobol_variances(campaign: Campaign, ledger: Ledger, stages: Stages) -> Iterator[tuple[str, tuple[Array, float]]]:
    """Summed over the experiments and along the curves. Constraints make the parameters dependent, so have none."""
    if campaign.space.constraints or campaign.cheap_model:
        return
    cases = thinned(list(campaign.cases), MOST_GROUPS)
    runs = [CaseRuns.read(campaign, ledger, case, screened=True) for case in cases]
    for output in (one for one in campaign.outputs if not one.spectrum):
        trainings = [
            one.training(output, None if output.shape == "scalar" else campaign.grids[case_of(dict(one.case))])
            for one in runs
        ]
        if not all(len(one.x) and one.is_enough for one in trainings):
            continue
        parts, missed, whole = np.zeros((3, len(campaign.space.parameters))), 0.0, 1e-300
        for training, emulator in zip(trainings, fit_emulators(campaign, trainings, stages)[0], strict=True):
            for site in training.region.sites(thinned(settings_of(campaign, training.case), MOST_GROUPS)):
                # The basis is orthonormal, so the weights have the curves' variance.
                parts += sobol_parts(
                    campaign.space.of_parameters(),
                    lambda values: emulator.mean_weights(training.region.with_parameters(site[None], values)[:, 0]),  # noqa: B023
                )
            missed += np.sum(emulator.leave_one_out()[0] ** 2)
            whole += training.curves.var(axis=0).sum() * len(training.x)
        yield output.name, (parts, float(max(1 - missed / whole, 0)))
