"""The loop that spends runs: a first design, then rounds of fitting and proposing until the answer has settled.

A round depends on nothing but the ledger, so a resumed campaign takes up at its last one. In an asynchronous campaign,
the design and each round run on for as long as proposals are wanted, so that it seldom needs a round at all.
"""

from calibrant.arrays import Array
from calibrant.learn.learner import Fit, Learner
from calibrant.learn.rounds import TooFewRuns, count_rounds
from calibrant.store.attempts import StageProgress
from calibrant.store.ledger import STATUS
from calibrant_flows.methods.shared.asynchronous import describe, describe_spent, keep_slots_busy
from calibrant_flows.session import Session


def run_rounds(session: Session, learner: Learner[Fit]) -> Fit:
    """Make runs until the posterior has settled or the budget is spent, and return the last approximation."""
    with session.stage("design"):
        rows = learner.plan_design()
    with session.stage("simulate") as stage:
        _simulate(session, learner, stage, rows, None)
    with session.stage("fit") as stage:
        approximation = _fit_to_enough_runs(session, learner)
        stage.note = describe(approximation)

    while (spent := learner.spent()) < learner.sizes.budget and learner.wants_runs(approximation):
        with session.stage(f"round {count_rounds(session.ledger) + 1}") as stage:
            rows = learner.propose(approximation, learner.sizes.batch)
            if len(rows) == 0:
                break
            _simulate(session, learner, stage, rows, approximation)
            approximation = _fit_to_enough_runs(session, learner)
            stage.note = (
                f"{describe_spent(session, learner.spent() * learner.runs_per_unit)}, {describe(approximation)}"
            )
        if learner.spent() == spent:  # A coarse template may round every proposal to a run that was made.
            break
    return approximation


def _simulate(session: Session, learner: Learner[Fit], stage: StageProgress, rows: Array, latest: Fit | None) -> None:
    if session.campaign.options.asynchronous:
        keep_slots_busy(session, learner, stage, rows, latest)
    else:
        session.simulate(rows)


def _fit_to_enough_runs(session: Session, learner: Learner[Fit]) -> Fit:
    """Return the approximation, after more runs if edits have left a gap in the design, or failures too few runs."""
    rows = learner.plan_gaps()
    while _any_is_new(session, rows):
        session.simulate(rows)
        rows = learner.plan_gaps()

    while True:
        try:
            return learner.fit(session.ledger, session.stages)
        except TooFewRuns:
            rows = learner.explore(learner.sizes.batch)
            if _any_is_new(session, rows):
                session.simulate(rows)
            elif learner.spent() >= learner.sizes.budget:
                raise
            else:
                raise session.campaign.error(
                    ["simulator", "templates"],
                    "these round every new parameter set to one that was run already, and those are too few to "
                    "learn from. Write the parameters with more digits.",
                ) from None


def _any_is_new(session: Session, rows: Array) -> bool:
    """Return whether any of the rows is yet to be run. Planning a run that was made already gives its old row."""
    return bool((session.ledger[STATUS][rows] == "pending").any())
