"""The flow of `likelihood-surrogate`."""

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.sets import Sets
from calibrant.likelihoods.comparison import Comparison
from calibrant.methods.likelihood_surrogate import result as surrogate_result
from calibrant.methods.likelihood_surrogate import rounds as surrogate
from calibrant.methods.likelihood_surrogate import trajectories
from calibrant.methods.likelihood_surrogate.folds import SurrogateFolds
from calibrant.methods.shared.rounds import TooFewRuns, rounded_away
from calibrant.methods.shared.sampling import generous_settings
from calibrant.methods.shared.stored_sets import StoredSets
from calibrant.samplers.posterior import sample
from calibrant.samplers.target import Target
from calibrant.store.ledger import PICK, STATUS
from calibrant.studies.validation.folds import Folds
from calibrant_flows.methods import direct
from calibrant_flows.session import Session


def flow(session: Session) -> None:
    campaign, ledger = session.with_error_model(), session.ledger
    stored_sets = StoredSets.of(campaign, session.store.layout)
    sizes = surrogate.sizes(campaign)
    with session.stage("design"):
        rows = _first_design(session)
    with session.stage("simulate"):
        session.simulate(rows)
    with session.stage("fit") as stage:
        stage.note = str(found := _survey(session, stored_sets))
    while (left := sizes.budget - found.sets.spent) > 0 and not found.is_settled:
        with session.stage(f"round {len(np.unique(found.sets.batch))}") as stage:
            spent, values = found.sets.spent, surrogate.next_sets(campaign, found, min(sizes.batch, left))
            session.simulate(found.sets.add(ledger, values, PICK))
            found = _survey(session, stored_sets)
            stage.note = f"{found.sets.spent} parameter sets so far, {found}"
            if found.sets.spent == spent:  # A coarse template may round every pick to a set that was run.
                break
    with session.stage("sample"):
        target = Target(campaign.space.of_parameters(), found.surrogate, found.digest)
        of_mean = sample(session.sampling(target, generous_settings(campaign)))
    with session.stage("trajectories"):
        pooled = trajectories.pooled(campaign, found, of_mean, session.stages)
    session.publish(surrogate_result.conclude(stored_sets, ledger, found, of_mean, pooled))


def _first_design(session: Session) -> Array:
    """The rows of unfinished sets, and of as many new ones as the first design lacks within the priors."""
    campaign, sets, sizes = (
        session.campaign,
        Sets.read(session.campaign, session.ledger),
        surrogate.sizes(session.campaign),
    )
    known = np.sum(campaign.space.allows(sets.values) & (sets.is_own | (sets.rows >= 0).all(axis=1)))
    count = min(sizes.initial - int(known), sizes.budget - sets.spent)
    return np.append(sets.unfinished(session.ledger), sets.space_filling(session.ledger, count))


def _survey(session: Session, stored_sets: StoredSets) -> surrogate.Survey:
    """Where failures have left too few whole sets for a surrogate, make more first."""
    sizes = surrogate.sizes(session.campaign)
    while True:
        sets = Sets.read(session.campaign, session.ledger)
        try:
            return surrogate.survey(stored_sets, sets, session.ledger, session.stages)
        except TooFewRuns:
            if not len(rows := sets.space_filling(session.ledger, min(sizes.batch, sizes.budget - sets.spent))):
                raise
            if not (session.ledger[STATUS][rows] == "pending").any():
                raise rounded_away(session.campaign) from None
            session.simulate(rows)


def expected_runs(campaign: Campaign) -> int:
    return surrogate.sizes(campaign).budget * len(Comparison(campaign, on_grids=True).sweep.settings)


def first_run(session: Session) -> int:
    waiting = _first_design(session)
    return session.first_of(Sets.read(session.campaign, session.ledger).rows.ravel(), waiting)


def draws_wanted(campaign: Campaign) -> int:
    return 200


def folds(session: Session) -> Folds:
    campaign = session.campaign
    stored_sets = StoredSets.of(campaign, session.store.layout)
    found = surrogate.survey(stored_sets, Sets.read(session.campaign, session.ledger), session.ledger, session.stages)
    return SurrogateFolds.create(stored_sets, found, session.draws(campaign.space.parameters), session.stages)


drawer, simulator_values = direct.drawer, direct.simulator_values
