"""The flow of `conditional`: calibrate at each of some values of the upstream parameters, and interpolate."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from calibrant.config.campaign import Campaign
from calibrant.config.methods import CONDITIONAL
from calibrant.errors import InputError
from calibrant.forward.comparison import Comparison
from calibrant.hashing import generator
from calibrant.infer.cut.posterior import CutPosterior
from calibrant.infer.cut.split import Split
from calibrant.infer.draws import spread_draws
from calibrant.learn.conditional import sweeps
from calibrant.learn.conditional.sweeps import NONLINEAR_SHIFT, UpstreamPoint
from calibrant.learn.conditional.table import emulated_points, fit_table
from calibrant.learn.conditional.upstream import Upstream, choose_points, point_count
from calibrant.learn.design.plan import write_down
from calibrant.learn.design.sets import Sets
from calibrant.learn.lost_runs import LostRuns, find_lost_runs
from calibrant.learn.stored_sets import StoredSets
from calibrant.methods.conditional.planes import Planes, fewest_points
from calibrant.methods.conditional.result import conclude
from calibrant.methods.shared.scatter import undeclared_in_sets
from calibrant.report.result import Result
from calibrant.store.layout import Layout
from calibrant.store.ledger import PREDICTION
from calibrant.store.store import Store
from calibrant.studies.prediction.by_emulator import emulator_drawer
from calibrant.studies.prediction.points import Drawer, Points, upstream_columns
from calibrant_flows.methods.shared import emulation
from calibrant_flows.methods.shared.flow import Flow, drawer_by_runs, few_draws
from calibrant_flows.session import Session

log = logging.getLogger(__name__)


def calibrate(session: Session) -> None:
    """Linearise the simulator at each upstream point, interpolate the points' posteriors, and publish the result."""
    campaign = session.identify_errors()
    planes = fit_planes(session)
    with session.stage("interpolate"):
        stored_sets = StoredSets.of(campaign, session.store.layout)
        lost = LostRuns(reasons=[], unusable={}, ended_count=0)
        if campaign.has_table or any(point.failure_reasons for point in planes.points):  # It reads every run.
            lost = find_lost_runs(stored_sets, session.ledger, Sets.read(campaign, session.ledger).rows)

        calibration = conclude(campaign, _upstream(campaign), planes, lost)
        if planes.shift > NONLINEAR_SHIFT and not planes.table:  # Scatter would do that.
            draws = spread_draws(calibration.posterior.values, 1000)
            of_scatter = undeclared_in_sets(stored_sets, session.ledger, draws, session.confirm_scatter)
            calibration = replace(calibration, warnings=of_scatter + calibration.warnings)
    session.publish(calibration)


def fit_planes(session: Session) -> Planes:
    """Return planes at the upstream points: from a table of runs if that will do or is all there is, else by sweeps."""
    campaign = session.campaign
    ledger = session.ledger
    with session.stage("design"):
        sets = Sets.read(campaign, ledger)
        given = choose_points(_upstream(campaign), sets, ledger)
        points = [UpstreamPoint(values) for values in given]

    if campaign.has_table:
        with session.stage("emulate the table"):
            try:
                table = fit_table(campaign, ledger, session.stages)
            except InputError:
                if not campaign.simulator.exists:
                    raise
                log.warning("The table is not used: its runs are too few, too alike or too many for an emulator.")
            else:
                points = emulated_points(campaign, given, table, session.stages)
                planes = Planes(campaign, points, table)
                if not campaign.simulator.exists or (planes.shift <= NONLINEAR_SHIFT and not planes.beyond_the_table()):
                    return planes

    stored_sets = StoredSets.of(campaign, session.store.layout)
    while indices := [index for index, point in enumerate(points) if point.wants_a_sweep]:
        unfinished = [points[index] for index in indices]
        with session.stage(f"sweep {unfinished[0].sweeps + 1}"):
            rows = sweeps.plan(sets, ledger, unfinished)
            session.simulate(rows.ravel())
            swept = sweeps.regress(stored_sets, unfinished, rows, ledger, session.stages)
        for index, point in zip(indices, swept, strict=True):
            points[index] = point
    return Planes(campaign, points)


def expected_runs(campaign: Campaign) -> int:
    """Return the runs of one sweep at all points. Raises `InputError` if the points or their runs are too few."""
    if sweeps.sets_per_sweep(campaign) < sweeps.fewest_sets(campaign):
        message = f"a regression needs at least {sweeps.fewest_sets(campaign)}. Raise it."
        raise campaign.error(["method", "runs_per_point"], message)
    if point_count(campaign) < fewest_points(campaign):
        message = f"this campaign needs at least {fewest_points(campaign)}. Raise it."
        raise campaign.error(["method", "upstream_points"], message)

    runs_per_set = len(Comparison(campaign.data, on_grids=True).sweep.settings) if campaign.simulator.exists else 0
    return point_count(campaign) * sweeps.sets_per_sweep(campaign) * runs_per_set


def first_run(session: Session) -> int:
    """Plan the first sweep, and return the row of one finished run, which is made now if there is none."""
    campaign = session.campaign
    if not campaign.simulator.exists:
        return emulation.first_run(session)

    sets = Sets.read(campaign, session.ledger)
    points = [UpstreamPoint(values) for values in choose_points(_upstream(campaign), sets, session.ledger)]
    if campaign.has_table:  # That may spare the first sweep, or move it. So one run alone tries the simulator.
        inputs = {**campaign.prior.inputs(sweeps.next_sweep(campaign, points[0])[0]), **sets.settings[0]}
        rows = write_down(campaign, session.ledger, [inputs], PREDICTION)
    else:
        rows = sweeps.plan(sets, session.ledger, points).ravel()
    return session.find_or_make_run(rows, waiting=rows)


def drawer(campaign: Campaign, points: Points, open_session: Callable[[], Session]) -> Drawer:
    """Return a function that draws outputs from new runs; or from emulators of the table, if there is no simulator."""
    if campaign.simulator.exists:
        return drawer_by_runs(campaign, points, open_session)
    return emulator_drawer(campaign, points, Store(Layout(campaign.store_path)))


def predict_parameters(campaign: Campaign, table: Path | pd.DataFrame | None) -> pd.DataFrame | None:
    """Return a row for each of a table's upstream values and each calibrated quantity; or None if it has no such."""
    columns = upstream_columns(campaign, table)
    if not columns:
        return None
    stored = {
        name: array.to_numpy() for name, array in Result(Layout(campaign.store_path)).group("conditional").items()
    }
    split = Split(campaign.prior)
    is_pooled = campaign.options.posterior == "pooled"
    cut = CutPosterior(
        split, stored["given"], stored["mean"], stored["covariance"], stored.get("standardised"), is_pooled
    )

    upstream_values = np.column_stack(list(columns.values()))
    beyond_count = cut.is_beyond(upstream_values).sum()
    if beyond_count:
        log.warning("%d of these points lie well outside the upstream points, so θ is extrapolated.", beyond_count)

    names = split.calibrated.names
    answer = pd.DataFrame({name: np.repeat(column, len(names)) for name, column in columns.items()})
    answer["output"] = names * len(upstream_values)
    summaries = cut.summarise(upstream_values, generator(campaign.seed, "at"))
    answer[["mean", "sd", "q2.5", "q97.5"]] = summaries.reshape(-1, 4)
    return answer


def _upstream(campaign: Campaign) -> Upstream:
    return Upstream(Split(campaign.prior).upstream, [samples.draws for samples in campaign.samples])


FLOW = Flow(
    method=CONDITIONAL,
    calibrate=calibrate,
    expected_runs=expected_runs,
    first_run=first_run,
    folds=fit_planes,
    draws_wanted=lambda campaign: (
        few_draws(campaign) if campaign.simulator.exists else emulation.draws_wanted(campaign)
    ),
    drawer=drawer,
    predict_parameters=predict_parameters,
)
