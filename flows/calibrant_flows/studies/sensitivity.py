"""`calibrant sensitivity`: rank the parameters, on stored runs if there are enough."""

import logging
from typing import Any

import numpy as np

from calibrant.errors import CampaignError
from calibrant.store.ledger import STATUS
from calibrant.studies.sensitivity import screening
from calibrant_flows.methods.shared import emulation
from calibrant_flows.session import Session

log = logging.getLogger(__name__)


def sensitivity(session: Session, sets: int | None) -> dict[str, Any]:
    """The indices, which are also left in the store for the report."""
    campaign, ledger = session.campaign, session.ledger
    groups = screening.groups(campaign, ledger)
    if campaign.simulator.exists and (sets or not groups):
        with session.stage("simulate"):
            rows = screening.plan(campaign, ledger, sets)
            log.info("Screening takes %d new simulator runs.", np.sum(ledger[STATUS][rows] == "pending"))
            session.simulate(rows)
        groups = screening.groups(campaign, ledger)
    if not groups:
        raise CampaignError(f"no experiment has {screening.FEWEST} finished runs to compare. See `calibrant status`.")
    with session.stage("indices"):
        sobol = emulation.sobol_variances(campaign, ledger, session.stages) if campaign.method.emulates_outputs else ()
        found = screening.indices(campaign, ledger, groups, sobol)
    session.store.annotate(sensitivity=found | {"digest": campaign.digest})
    return found
