"""Replicates: runs of a stochastic simulator at inputs that it has had before, with another seed."""

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.nearness import nearest_first
from calibrant.design.plan import write_down
from calibrant.design.selection import compatible_runs
from calibrant.methods.emulator.rounds import Survey
from calibrant.methods.emulator.training import CaseRuns
from calibrant.store.ledger import STATUS, Ledger

# So many of the places that have been run, those nearest to the posterior, are candidates for a replicate.
_CANDIDATES = 96


def plan_first_replicates(campaign: Campaign, ledger: Ledger, survey: Survey, most: int) -> Array:
    """Write down a replicate for each of up to `most` cases that have none yet, and return their rows.

    It shows whether the simulator heeds its seed. Picks replicate only once that is known.
    """
    if not campaign.stochastic:
        return np.empty(0, dtype=int)

    inputs = []
    for case, runs in survey.fitted.runs.items():
        planned = compatible_runs(campaign, ledger, case)
        values = planned.values[ledger[STATUS][planned.rows] != "failed"]
        allowed = runs.done.where(campaign.space.allows(runs.done.values[:, : runs.done.region.parameters]))
        if len(np.unique(values, axis=0)) == len(values) and len(allowed.rows):
            nearest = nearest_first(allowed.region, allowed.unit, survey.values)[0]
            inputs.append(ledger.inputs(int(allowed.rows[nearest])))
    return write_down(campaign, ledger, inputs[:most], "design")


def runs_to_replicate(runs: CaseRuns, draws: Array) -> Array:
    """Return the distinct points (points, inputs) of the runs within the priors that lie nearest to some draws."""
    done = runs.done
    is_allowed = runs.campaign.space.allows(done.values[:, : done.region.parameters])
    points = np.unique(done.unit[is_allowed], axis=0)
    return np.asarray(points[nearest_first(done.region, points, draws)[:_CANDIDATES]])
