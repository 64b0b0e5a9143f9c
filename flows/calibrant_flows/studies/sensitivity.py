"""`calibrant sensitivity`: rank the parameters, on stored runs if there are enough."""

import logging
from typing import Any

import numpy as np

from calibrant.errors import CampaignError
from calibrant.learn.levels.choice import with_useful_levels
from calibrant.store.ledger import STATUS
from calibrant.studies.sensitivity import screening
from calibrant.studies.sensitivity.sobol import sobol_variances
from calibrant_flows.session import Session

log = logging.getLogger(__name__)


def rank_parameters(session: Session, sets: int | None) -> dict[str, Any]:
    """Return the parameters' sensitivity indices for each output, and leave them in the store for the report.

    New parameter sets are run first if the user asks for so many `sets`, or if the stored runs are too few. Of
    several levels, the indices are those of the cheapest that is of use, since only its runs fill the prior.
    """
    ledger = session.ledger
    campaign = with_useful_levels(session.campaign, ledger).cheapest
    groups = screening.comparable_groups(campaign, ledger)  # The finished runs, in groups that share their controls.
    if campaign.simulator.exists and (sets or not groups):
        with session.stage("simulate"):
            rows = screening.plan(campaign, ledger, sets)
            log.info("Screening takes %d new simulator runs.", np.sum(ledger[STATUS][rows] == "pending"))
            session.simulate(rows)
        groups = screening.comparable_groups(campaign, ledger)
    if not groups:
        raise CampaignError(
            f"no experiment has {screening.FEWEST_RUNS} finished runs to compare. See `calibrant status`."
        )

    with session.stage("indices"):
        sobol = sobol_variances(campaign, ledger, session.stages) if campaign.method.emulates_outputs else ()
        indices = screening.indices(campaign, ledger, groups, sobol)
    if not campaign.level.is_finest:
        indices["level"] = str(campaign.level)
    session.store.annotate(sensitivity=indices | {"digest": campaign.digest})
    return indices
