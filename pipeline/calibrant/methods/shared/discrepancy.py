"""Drawing the discrepancy at the measurements, once the parameters have been sampled.

The discrepancy is a Gaussian process for how far the simulator lies from the truth. The likelihood integrates it out,
so its draws come afterwards, each conditioned on the residuals at one draw of the parameters.
"""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import digest, generator
from calibrant.model.errors.discrepancy import GPDiscrepancy
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1
_TASKS = 4  # Fixed, so that the draws do not depend on the number of workers.


def draw_discrepancies(
    campaign: Campaign, values: Array, simulated: Mapping[str, Array], stages: Stages
) -> dict[str, Array]:
    """Return draws of each output's discrepancy, if it has one, with the shape (rows, measured values).

    `values` holds draws of the posterior as rows, and `simulated` each output at those draws.
    """
    residuals = {}
    for output, measured in campaign.data.observed:
        if output.discrepancy:
            residuals[output.name] = measured.values - simulated[output.name]
    if not residuals:
        return {}

    tasks = []
    for rows in np.array_split(np.arange(len(values)), _TASKS):
        task_residuals = {name: residuals[name][rows] for name in residuals}
        tasks.append((values[rows], task_residuals))

    depends = digest(VERSION, campaign.digest, tasks)
    results = stages.each("discrepancy", depends, _draw_on_worker, campaign, tasks)
    return {name: np.vstack([result[name] for result in results]) for name in residuals}


def _draw_on_worker(campaign: Campaign, task: tuple[Array, dict[str, Array]]) -> Record:
    """Draw each output's discrepancy for some rows of values, given the residuals at those rows."""
    values, residuals = task
    rng = generator(campaign.seed, "discrepancy", digest(values))

    draws = {}
    for output in campaign.data.outputs:
        if output.name in residuals:
            draws[output.name] = GPDiscrepancy(campaign.prior, campaign.data, output).draw(
                values, residuals[output.name], rng
            )
    return draws
