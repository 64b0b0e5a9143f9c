"""The flow of `emulator`."""

import pandas as pd

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.plan import fill_to
from calibrant.design.selection import compatible
from calibrant.methods import emulator, emulator_prediction, emulator_trust
from calibrant.methods.calibration import Calibration, publish
from calibrant.methods.points import Points
from calibrant.samplers.posterior import sample
from calibrant.store.layout import Layout
from calibrant.store.ledger import STATUS
from calibrant.store.stages import Stages
from calibrant.store.store import Store
from calibrant_flows.session import Options, Session


def flow(session: Session) -> None:
    campaign, ledger = session.campaign, session.ledger
    for total in dict.fromkeys(emulator.sizes(campaign)):
        with session.stage("design"):
            rows = fill_to(campaign, ledger, total)
        with session.stage("simulate"):
            session.simulate(rows)
    with session.stage("fit"):
        fitted = emulator.fit(campaign, ledger, session.stages)
    with session.stage("sample"):
        posterior = sample(session.sampling(fitted.target, emulator.settings(campaign)))
    with session.stage("predict"):
        simulated = emulator.simulate_predictive(campaign, fitted, posterior)
        shift = emulator_trust.emulator_shift(campaign, fitted, posterior.values)
        cautions = emulator_trust.error_cautions(campaign, fitted, posterior.values, shift)
        cautions += emulator_trust.failure_cautions(campaign, fitted, posterior.values)
    with session.stage("publish"):
        publish(campaign, session.store, Calibration(posterior, simulated, cautions))


def expected_runs(campaign: Campaign) -> int:
    return emulator.sizes(campaign)[1]


def first_run(session: Session) -> int:
    campaign, ledger = session.campaign, session.ledger
    waiting = fill_to(campaign, ledger, emulator.sizes(campaign)[0])
    done = [
        row
        for case in campaign.cases
        for row in compatible(campaign, ledger, case).rows
        if ledger[STATUS][row] == "done"
    ]
    if done:
        return int(min(done))
    if not len(waiting):
        raise campaign.source.error(["method", "budget"], "it is spent, and no run fits this campaign. Raise it.")
    session.simulate(waiting[:1])
    if ledger[STATUS][waiting[0]] != "done":
        raise session.runner.broken([waiting[0]])
    return int(waiting[0])


def predict(campaign: Campaign, points: Points, draws: Array, count: int | None, options: Options) -> pd.DataFrame:
    store = Store(Layout(campaign.store_path))
    stages = Stages(store.layout.stages, writable=False)
    drawer = emulator_prediction.predictor(campaign, points, draws, count or 4000, store.ledger, stages)
    return points.answer(campaign.outputs, drawer)
