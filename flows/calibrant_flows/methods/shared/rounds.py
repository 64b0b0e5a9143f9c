"""The loop of rounds: run a first design, then survey the posterior and run a batch there until it has settled.

A round depends on nothing but the ledger, the store's list of runs, so a resumed campaign takes up at its last one.
An asynchronous campaign goes through the same loop, but its design and its rounds run on for as long as picks are
wanted, so that it seldom needs a round at all.
"""

from calibrant.arrays import Array
from calibrant.learn.rounds import TooFewRuns
from calibrant.store.ledger import STATUS
from calibrant_flows.methods.shared.asynchronous import keep_slots_busy
from calibrant_flows.methods.shared.steps import Rounds, Survey
from calibrant_flows.session import Session


def run_rounds(session: Session, rounds: Rounds[Survey], unit: str) -> Survey:
    """Make runs until the posterior has settled or the budget is spent, and return the last survey.

    `unit` names what the budget counts, for the notes on progress.
    """
    is_asynchronous = session.campaign.options.asynchronous
    with session.stage("design"):
        rows = rounds.plan_design()
    with session.stage("simulate") as stage:
        if is_asynchronous:
            keep_slots_busy(session, rounds, stage, rows)
        else:
            session.simulate(rows)
    with session.stage("fit") as stage:
        survey = _survey_with_enough_runs(session, rounds)
        stage.note = rounds.describe(survey)

    spent = rounds.spent()
    while spent < rounds.sizes.budget and rounds.wants_a_round(survey):
        spent_before = spent
        with session.stage(f"round {rounds.next_round(survey)}") as stage:
            rows = rounds.plan_round(survey, rounds.sizes.batch, most=rounds.sizes.budget - spent)
            if len(rows) == 0:
                break
            if is_asynchronous:
                keep_slots_busy(session, rounds, stage, rows, survey)
            else:
                session.simulate(rows)
            survey = _survey_with_enough_runs(session, rounds)
            spent = rounds.spent()
            stage.note = f"{spent} {unit} so far, {rounds.describe(survey)}"
        if spent == spent_before:  # A coarse template may round every pick to a run that was made.
            break
    return survey


def _survey_with_enough_runs(session: Session, rounds: Rounds[Survey]) -> Survey:
    """Survey the posterior, after more runs if edits have left a gap in the design, or failures too few runs."""
    rows = rounds.plan_gaps()
    while _any_is_new(session, rows):
        session.simulate(rows)
        rows = rounds.plan_gaps()

    while True:
        try:
            return rounds.survey_of(session.ledger, session.stages)
        except TooFewRuns:
            rows = rounds.plan_more(rounds.sizes.batch)
            if _any_is_new(session, rows):
                session.simulate(rows)
            elif rounds.spent() >= rounds.sizes.budget:
                raise
            else:
                raise session.campaign.error(
                    ["simulator", "templates"],
                    "these round every new parameter set to one that was run already, and those are too few to "
                    "learn from. Write the parameters with more digits.",
                ) from None


def _any_is_new(session: Session, rows: Array) -> bool:
    """Say whether any of the rows is yet to be run. Planning a run that was made already gives its old row."""
    return bool((session.ledger[STATUS][rows] == "pending").any())
