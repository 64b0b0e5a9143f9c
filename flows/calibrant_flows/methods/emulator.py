"""The flow of `emulator`."""

from collections.abc import Callable

import numpy as np

from calibrant.campaign.campaign import Campaign
from calibrant.design.plan import fill_gaps, fill_to
from calibrant.design.selection import compatible, imported, planned, started
from calibrant.methods.emulator import fitting as emulator
from calibrant.methods.emulator import prediction as emulator_prediction
from calibrant.methods.emulator import rounds as adaptive
from calibrant.methods.emulator.picking import plan_round
from calibrant.methods.emulator.result import conclude
from calibrant.methods.emulator.sizes import emulator_sizes
from calibrant.methods.shared.emulated_folds import EmulatedFolds
from calibrant.methods.shared.rounds import TooFewRuns, rounded_away
from calibrant.methods.shared.sampling import generous_settings
from calibrant.samplers.posterior import sample
from calibrant.simulators.runs import FIRST_RUNS
from calibrant.store.layout import Layout
from calibrant.store.ledger import PURPOSE, STATUS, TABLE
from calibrant.store.store import Store
from calibrant.studies.prediction.points import Drawer, Points
from calibrant.studies.validation.folds import Folds
from calibrant_flows.methods import direct
from calibrant_flows.session import Session


def flow(session: Session) -> None:
    campaign, found = session.with_error_model(), emulate(session)
    with session.stage("sample"):
        target = adaptive.final_target(campaign, found, session.stages)
        posterior = sample(session.sampling(target, generous_settings(campaign)))
    with session.stage("predict"):
        simulated = emulator.simulate_predictive(campaign, found.fitted, posterior, session.stages)
    # Without a discrepancy the rounds have judged the fit already.
    judge_fit = bool(found.fitted.likelihood.fields) and not found.misfit and found.shift.max() < 1
    session.publish(conclude(campaign, session.store, found, posterior, simulated), target, judge_fit)


def emulate(session: Session) -> adaptive.Survey:
    """The first design, and then rounds of picks until the emulators will do or the budget ends."""
    campaign, ledger = session.campaign, session.ledger
    sizes = emulator_sizes(campaign, imported(campaign, ledger))
    with session.stage("design"):
        rows = fill_to(campaign, ledger, max(sizes.initial, min(planned(campaign, ledger), sizes.budget)))
    with session.stage("simulate"):
        session.simulate(rows)
    with session.stage("fit") as stage:
        stage.note = str(found := _survey(session))
    while (left := sizes.budget - started(ledger)) > 0 and (purpose := adaptive.next_purpose(campaign, ledger, found)):
        with session.stage(f"round {adaptive.rounds(ledger) + 1}") as stage:
            if not len(rows := plan_round(campaign, ledger, found, purpose, sizes.batch, left)):
                break
            session.simulate(rows)
            found = _survey(session)
            stage.note = f"{started(ledger)} runs so far, {found}"
    return found


def _survey(session: Session) -> adaptive.Survey:
    """Where failures or edits have left too few runs for an emulator, or a gap in the prior, fill that first."""
    campaign, ledger, sizes = session.campaign, session.ledger, emulator_sizes(session.campaign)
    while len(rows := fill_gaps(campaign, ledger, sizes.initial, sizes.budget - started(ledger))):
        if not (ledger[STATUS][rows] == "pending").any():
            break
        session.simulate(rows)
    while True:
        try:
            return adaptive.survey(campaign, ledger, session.stages)
        except TooFewRuns:
            _require_each_case_to_work(session)
            if not len(rows := fill_to(campaign, ledger, min(started(ledger) + sizes.batch, sizes.budget))):
                if started(ledger) < sizes.budget:
                    raise rounded_away(campaign) from None
                raise
            session.simulate(rows)


def _require_each_case_to_work(session: Session) -> None:
    for case in session.campaign.cases:
        rows = compatible(session.campaign, session.ledger, case).rows
        rows = rows[session.ledger[PURPOSE][rows] != TABLE]
        status = session.ledger[STATUS][rows]
        if (status == "failed").sum() >= FIRST_RUNS * 0.8 and not (status == "done").any():
            raise session.runner.broken(rows[status == "failed"].tolist())


def expected_runs(campaign: Campaign) -> int:
    return emulator_sizes(campaign).budget


def first_run(session: Session) -> int:
    campaign, ledger = session.campaign, session.ledger
    sizes = emulator_sizes(campaign, imported(campaign, ledger))
    waiting = fill_to(campaign, ledger, min(max(sizes.initial, 1), sizes.budget))
    rows = np.concatenate([compatible(campaign, ledger, case).rows for case in campaign.cases])
    return session.first_of(rows, waiting)


def draws_wanted(campaign: Campaign) -> int:
    return 1000 if campaign.cheap_model else 4000


def drawer(campaign: Campaign, points: Points, session: Callable[[], Session]) -> Drawer:
    return emulator_prediction.predictor(campaign, points, Store(Layout(campaign.store_path)))


def folds(session: Session) -> Folds:
    campaign, power = session.campaign, session.store.attributes["result"]["emulator"]["power"]
    return EmulatedFolds(
        campaign,
        session.draws(campaign.space.names),
        *emulator.likelihoods(campaign, session.ledger, session.stages, power),
    )


simulator_values = direct.simulator_values
