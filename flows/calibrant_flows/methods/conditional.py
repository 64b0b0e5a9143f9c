"""The flow of `conditional`."""

import logging

from calibrant.campaign.campaign import Campaign
from calibrant.design.sets import Sets
from calibrant.likelihoods.comparison import Comparison
from calibrant.methods.conditional import result as conditional
from calibrant.methods.conditional import sweeps
from calibrant.methods.conditional.sweeps import Point, Split
from calibrant.methods.shared.stored_sets import StoredSets
from calibrant.report.result import Result
from calibrant.store.layout import Layout
from calibrant.studies.validation.folds import Folds
from calibrant_flows.methods import direct, likelihood_surrogate
from calibrant_flows.session import Session

log = logging.getLogger(__name__)


def flow(session: Session) -> None:
    for store in (one.store for one in session.campaign.samples if one.store):
        if Result(Layout(store)).summary().get("outdated"):
            log.warning("The upstream campaign has changed since it filled %s. Run it again, then this one.", store)
    split = Split(session.with_error_model())
    points = _swept(session, split)
    with session.stage("interpolate"):
        calibration = conditional.conclude(split, points)
    session.publish(calibration)


def _swept(session: Session, split: Split) -> list[Point]:
    ledger, stored_sets = session.ledger, StoredSets.of(session.campaign, session.store.layout)
    with session.stage("design"):
        points = sweeps.upstream_points(split, sets := Sets.read(session.campaign, ledger), ledger)
    while todo := [index for index, point in enumerate(points) if point.wants_a_sweep]:
        own = [points[index] for index in todo]
        with session.stage(f"sweep {own[0].sweeps + 1}"):
            session.simulate((rows := sweeps.plan(split, sets, ledger, own)).ravel())
            for index, point in zip(
                todo, sweeps.regress(stored_sets, split, own, rows, ledger, session.stages), strict=True
            ):
                points[index] = point
    return points


def expected_runs(campaign: Campaign) -> int:
    """Of the first sweep, which is all that a linear simulator takes."""
    split = Split(campaign)
    if split.sets < len(split.own) + 2:
        raise campaign.source.error(
            ["method", "runs_per_point"], f"a regression needs at least {len(split.own) + 2}. Raise it."
        )
    if split.points < len(split.upstream) + 3:
        raise campaign.source.error(
            ["method", "upstream_points"], f"this campaign needs at least {len(split.upstream) + 3}. Raise it."
        )
    return split.points * split.sets * len(Comparison(campaign, on_grids=True).sweep.settings)


def first_run(session: Session) -> int:
    split, sets = Split(session.campaign), Sets.read(session.campaign, session.ledger)
    rows = sweeps.plan(split, sets, session.ledger, sweeps.upstream_points(split, sets, session.ledger)).ravel()
    return session.first_of(rows, rows)


def folds(session: Session) -> Folds:
    split = Split(session.campaign)
    return conditional.Swept.of(split, _swept(session, split))


drawer, simulator_values, draws_wanted = direct.drawer, direct.simulator_values, likelihood_surrogate.draws_wanted
