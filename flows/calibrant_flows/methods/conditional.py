"""The flow of `conditional`: calibrate at each of some values of the upstream parameters, and interpolate.

An *upstream* parameter is uncertain but is not calibrated here: its distribution is given, as by an earlier campaign.
An *upstream point* is one value for each of those.
"""

import logging
from dataclasses import replace
from pathlib import Path

import pandas as pd

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.methods import CONDITIONAL
from calibrant.forward.comparison import Comparison
from calibrant.infer.draws import spread_draws
from calibrant.learn.design.sets import Sets
from calibrant.learn.lost_runs import LostRuns, find_lost_runs
from calibrant.learn.stored_sets import StoredSets
from calibrant.methods.conditional import sweeps
from calibrant.methods.conditional.posterior import ConditionalPosterior
from calibrant.methods.conditional.result import conclude
from calibrant.methods.conditional.split import Split
from calibrant.methods.conditional.sweeps import UpstreamPoint
from calibrant.methods.conditional.swept import SweptPoints
from calibrant.methods.shared.scatter import undeclared_in_sets
from calibrant.report.result import Result
from calibrant.store.layout import Layout
from calibrant.studies.prediction.points import upstream_columns
from calibrant.studies.validation.folds import Folds
from calibrant_flows.methods.shared.flow import Flow
from calibrant_flows.session import Session

log = logging.getLogger(__name__)


def calibrate(session: Session) -> None:
    """Linearise the simulator at each upstream point, interpolate the points' posteriors, and publish the result."""
    _warn_of_changes_upstream(session.campaign)
    split = Split(session.identify_errors())
    points = _sweep_points(session, split)
    with session.stage("interpolate"):
        calibration = conclude(session.campaign, split, points, _lost_runs(session, points))
        if calibration.details["conditional"]["linearisation_shift"] > sweeps.NONLINEAR_SHIFT:  # Scatter would do that.
            stored_sets = StoredSets.of(session.campaign, session.store.layout)
            of_scatter = undeclared_in_sets(
                stored_sets, session.ledger, spread_draws(calibration.posterior.values, 1000)
            )
            calibration = replace(calibration, cautions=of_scatter + calibration.cautions)
    session.publish(calibration)


def expected_runs(campaign: Campaign) -> int:
    """Return the runs of the first sweep, which is all that a linear simulator takes.

    A sweep is a batch of runs over the calibrated parameters at each upstream point. Raises `InputError` if the
    campaign asks for too few points, or too few runs at each.
    """
    split = Split(campaign)
    # A plane has a term for each parameter and a constant, and one run more shows its error.
    fewest_sets = len(split.calibrated_axes) + 2
    if split.sets_per_sweep < fewest_sets:
        message = f"a regression needs at least {fewest_sets}. Raise it."
        raise campaign.error(["method", "runs_per_point"], message)
    fewest_points = len(split.upstream_axes) + 3
    if split.point_count < fewest_points:
        message = f"this campaign needs at least {fewest_points}. Raise it."
        raise campaign.error(["method", "upstream_points"], message)

    runs_per_set = len(Comparison(campaign.data, on_grids=True).sweep.settings)
    return split.point_count * split.sets_per_sweep * runs_per_set


def first_run(session: Session) -> int:
    """Plan the first sweep, and return the row of one finished run, which is made now if there is none."""
    split = Split(session.campaign)
    sets = Sets.read(session.campaign, session.ledger)
    points = sweeps.upstream_points(split, sets, session.ledger)
    rows = sweeps.plan(split, sets, session.ledger, points).ravel()
    return session.find_or_make_run(rows, waiting=rows)


def folds(session: Session) -> Folds:
    """Return the means to leave out an experiment through the stored sweeps' regressions."""
    split = Split(session.campaign)
    return SweptPoints.of(split, _sweep_points(session, split))


def predict_parameters(campaign: Campaign, table: Path | pd.DataFrame | None) -> pd.DataFrame | None:
    """Return the calibrated parameters at a table's upstream values, or None if it has no such column."""
    columns = upstream_columns(campaign, table)
    if not columns:
        return None
    stored = Result(Layout(campaign.store_path)).group("conditional")
    upstream_values = stored["given"].to_numpy()
    means = stored["mean"].to_numpy()
    covariances = stored["covariance"].to_numpy()
    return ConditionalPosterior(Split(campaign), upstream_values, means, covariances).table(columns)


def _warn_of_changes_upstream(campaign: Campaign) -> None:
    """Log a warning for each upstream campaign whose file has changed since its posterior was stored."""
    for samples in campaign.samples:
        if samples.store and Result(Layout(samples.store)).summary().get("outdated"):
            log.warning(
                "The upstream campaign has changed since it filled %s. Run it again, then this one.", samples.store
            )


def _lost_runs(session: Session, points: list[UpstreamPoint]) -> LostRuns:
    """Return the failed and the unusable runs. That reads every run, so it is done only if a sweep has lost a set."""
    rows = Sets.read(session.campaign, session.ledger).rows
    if not any(point.failure_reasons for point in points):
        return LostRuns(reasons=[], unusable={}, ended_count=rows.size)
    return find_lost_runs(StoredSets.of(session.campaign, session.store.layout), session.ledger, rows)


def _sweep_points(session: Session, split: Split) -> list[UpstreamPoint]:
    """Choose the upstream points, and sweep each until its linearisation will do.

    Each sweep of a point is a batch of runs over the calibrated parameters there, with a plane fitted to it.
    """
    ledger = session.ledger
    stored_sets = StoredSets.of(session.campaign, session.store.layout)
    with session.stage("design"):
        sets = Sets.read(session.campaign, ledger)
        points = sweeps.upstream_points(split, sets, ledger)

    while any(point.wants_a_sweep for point in points):
        indices = [index for index, point in enumerate(points) if point.wants_a_sweep]
        unfinished = [points[index] for index in indices]
        with session.stage(f"sweep {unfinished[0].sweeps + 1}"):
            rows = sweeps.plan(split, sets, ledger, unfinished)
            session.simulate(rows.ravel())
            swept = sweeps.regress(stored_sets, split, unfinished, rows, ledger, session.stages)
        for index, point in zip(indices, swept, strict=True):
            points[index] = point
    return points


FLOW = Flow(
    method=CONDITIONAL,
    calibrate=calibrate,
    expected_runs=expected_runs,
    first_run=first_run,
    folds=folds,
    predict_parameters=predict_parameters,
)
