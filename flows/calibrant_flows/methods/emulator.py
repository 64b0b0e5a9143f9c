"""The flow of `emulator`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.plan import fill_gaps, fill_to
from calibrant.design.selection import compatible, imported, planned, started
from calibrant.methods import adaptive, emulator, emulator_prediction
from calibrant.methods.calibration import publish
from calibrant.methods.picking import plan_round
from calibrant.methods.points import Points
from calibrant.methods.training import TooFewRuns
from calibrant.samplers.posterior import sample
from calibrant.simulators.process import close_processes
from calibrant.simulators.runs import FIRST_RUNS
from calibrant.store.layout import Layout
from calibrant.store.ledger import PURPOSE, STATUS, TABLE
from calibrant.store.store import Store
from calibrant_flows.session import Options, Session


def flow(session: Session) -> None:
    campaign, ledger = session.with_error_model(), session.ledger
    sizes = emulator.sizes(campaign, imported(campaign, ledger))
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
    with session.stage("sample"):
        target = adaptive.final_target(campaign, found, session.stages)
        posterior = sample(session.sampling(target, emulator.settings(campaign)))
    with session.stage("predict"):
        simulated = emulator.simulate_predictive(campaign, found.fitted, posterior, session.stages)
    with session.stage("publish"):
        calibration = adaptive.conclude(campaign, session.store, found, posterior, simulated)
        publish(campaign, session.store, replace(calibration, blind=session.blind_spots(target, posterior)))


def _survey(session: Session) -> adaptive.Survey:
    """Where failures or edits have left too few runs for an emulator, or a gap in the prior, fill that first."""
    campaign, ledger, sizes = session.campaign, session.ledger, emulator.sizes(session.campaign)
    while len(rows := fill_gaps(campaign, ledger, sizes.initial, sizes.budget - started(ledger))):
        session.simulate(rows)
    while True:
        try:
            return adaptive.survey(campaign, ledger, session.stages)
        except TooFewRuns:
            _require_each_case_to_work(session)
            if not len(rows := fill_to(campaign, ledger, min(started(ledger) + sizes.batch, sizes.budget))):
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
    return emulator.sizes(campaign).budget


def first_run(session: Session) -> int:
    campaign, ledger = session.campaign, session.ledger
    sizes = emulator.sizes(campaign, imported(campaign, ledger))
    waiting = fill_to(campaign, ledger, min(max(sizes.initial, 1), sizes.budget))
    rows = np.concatenate([compatible(campaign, ledger, case).rows for case in campaign.cases])
    return session.first_of(rows, waiting)


def predict(campaign: Campaign, points: Points, draws: Array, count: int | None, options: Options) -> pd.DataFrame:
    store = Store(Layout(campaign.store_path))
    try:
        count = count or (1000 if campaign.cheap_model else 4000)
        return points.answer(campaign.outputs, emulator_prediction.predictor(campaign, points, draws, count, store))
    finally:
        close_processes()
