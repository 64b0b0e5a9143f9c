"""The user's cheap model (`mean`), around which an emulator learns only the difference."""

from collections.abc import Mapping, Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case, Output, case_of, describe
from calibrant.errors import CampaignError
from calibrant.simulators import jobs
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import process_for


def coordinates_for(campaign: Campaign, case: Case, wanted: Array | None) -> Array | None:
    """What the cheap model is given. Its results may depend on that, so it must be subtracted and added alike."""
    grid = campaign.grids.get(case_of(dict(case)))
    return grid if wanted is None or grid is None else np.union1d(grid, wanted)


def baseline(
    campaign: Campaign,
    output: Output,
    inputs: Sequence[Mapping[str, float | str]],
    given: Array | None,
    where: Array | None,
    experiment: int,
) -> Array | float:
    """A measured output's transformed values at `where`, a row for each of the inputs; 0 with no cheap model."""
    model = campaign.cheap_model
    if model is None or output.measured is None or not inputs:
        return 0.0
    curves = []
    for one, values in zip(
        inputs, process_for(model).each(jobs.run, [(one, given, None) for one in inputs]), strict=True
    ):
        try:
            if isinstance(values, RunFailure):
                raise values
            curves.append(output.observe(values, campaign.coordinate, where, experiment))
            output.require_logarithm(curves[-1])
        except RunFailure as failure:
            raise CampaignError(f"the cheap model `mean` fails at {describe(one)}: {failure}") from None
    return np.array(curves)
