"""The loop of rounds: run a first design, then survey the posterior and run a batch there until it has settled.

A round depends on nothing but the ledger, the store's list of runs, so a resumed campaign takes up at its last one.
"""

from typing import Protocol, TypeVar

from calibrant.arrays import Array
from calibrant.methods.shared.rounds import Sizes, TooFewRuns
from calibrant.store.ledger import STATUS
from calibrant_flows.session import Session

Survey = TypeVar("Survey")


class Rounds(Protocol[Survey]):
    """The steps that a method gives the loop. Those that plan runs write them in the ledger, and return their rows.

    A survey is the method's own record of where the posterior lies given the runs so far, and of how sure that is.
    """

    @property
    def sizes(self) -> Sizes:
        """The sizes of the first design, of a round and of the budget, in the unit of `spent`."""
        ...

    def spent(self) -> int:
        """Count what has been used of the budget: runs, or parameter sets."""
        ...

    def plan_design(self) -> Array:
        """Plan what the first design still lacks."""
        ...

    def plan_gaps(self) -> Array:
        """Plan runs in any part of the prior that has none, as after the user has widened it."""
        ...

    def plan_more(self) -> Array:
        """Plan another batch all over the prior, because too few runs have worked."""
        ...

    def plan_round(self, survey: Survey, most: int) -> Array:
        """Plan the runs that the survey shows to be most useful, spending no more than `most`."""
        ...

    def survey(self) -> Survey:
        """Learn from all finished runs. Raises `TooFewRuns` if they are not enough."""
        ...

    def wants_a_round(self, survey: Survey) -> bool:
        """Say whether more runs could still change the answer."""
        ...

    def next_round(self, survey: Survey) -> int:
        """Return the next round's number."""
        ...

    def describe(self, survey: Survey) -> str:
        """Say in a few words how large the method's own error still is."""
        ...


def run_rounds(session: Session, rounds: Rounds[Survey], unit: str) -> Survey:
    """Make runs until the posterior has settled or the budget is spent, and return the last survey.

    `unit` names what the budget counts, for the notes on progress.
    """
    with session.stage("design"):
        rows = rounds.plan_design()
    with session.stage("simulate"):
        session.simulate(rows)
    with session.stage("fit") as stage:
        survey = _survey_with_enough_runs(session, rounds)
        stage.note = rounds.describe(survey)

    spent = rounds.spent()
    while spent < rounds.sizes.budget and rounds.wants_a_round(survey):
        spent_before = spent
        with session.stage(f"round {rounds.next_round(survey)}") as stage:
            rows = rounds.plan_round(survey, most=rounds.sizes.budget - spent)
            if len(rows) == 0:
                break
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
            return rounds.survey()
        except TooFewRuns:
            rows = rounds.plan_more()
            if _any_is_new(session, rows):
                session.simulate(rows)
            elif rounds.spent() >= rounds.sizes.budget:
                raise
            else:
                raise session.campaign.source.error(
                    ["simulator", "templates"],
                    "these round every new parameter set to one that was run already, and those are too few to "
                    "learn from. Write the parameters with more digits.",
                ) from None


def _any_is_new(session: Session, rows: Array) -> bool:
    """Say whether any of the rows is yet to be run. Planning a run that was made already gives its old row."""
    return bool((session.ledger[STATUS][rows] == "pending").any())
