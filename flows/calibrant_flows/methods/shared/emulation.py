"""The steps of every method that works through emulators of the outputs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.design.plan import fill_gaps, fill_to
from calibrant.learn.design.selection import compatible_runs, imported, planned, planned_cost
from calibrant.learn.emulator import strategy
from calibrant.learn.emulator.fitting import Fitted
from calibrant.learn.emulator.sizes import emulator_sizes, runs_left
from calibrant.learn.emulator.strategy import Standing
from calibrant.learn.emulator.survey import Survey
from calibrant.learn.learner import Learner
from calibrant.learn.levels.choice import with_useful_levels
from calibrant.learn.levels.design import lacks_first_design, plan_first_design
from calibrant.learn.problem import Problem
from calibrant.learn.rounds import Sizes
from calibrant.methods.shared.emulated.result import model_of_outputs
from calibrant.model.model import Model
from calibrant.simulators.runs import FIRST_RUNS
from calibrant.store.ledger import PURPOSE, STATUS, TABLE, Ledger
from calibrant.store.stages import Stages
from calibrant_flows.methods.shared.rounds import run_rounds
from calibrant_flows.session import Session

# A case is given up once this many of its runs have failed and none has worked. Fewer would give up on a simulator
# that fails only in a part of the prior; more would spend the budget on one that is broken.
_HOPELESS_FAILURES = 0.8 * FIRST_RUNS


def emulate(session: Session) -> Survey:
    """Run the first design, then rounds of picks until the emulators will do or the budget ends."""
    standing = run_rounds(session, _EmulatorLearner(session))
    return strategy.last_survey(session.ledger, standing, session.stages)


def expected_runs(problem: Problem) -> int:
    """Return the budget. The rounds may stop well before it."""
    return emulator_sizes(problem).budget


def round_sizes(problem: Problem) -> Sizes:
    """Return the runs of the first design and of a round at the cheapest level, and the budget."""
    of_cheapest = emulator_sizes(problem.at(problem.simulator.levels()[0]))
    return of_cheapest._replace(budget=emulator_sizes(problem).budget)


def first_run(session: Session) -> int:
    """Plan the first design, and return the row of one finished run, which is made now if there is none."""
    ledger = session.ledger
    problem = with_useful_levels(session.campaign, ledger).cheapest
    sizes = emulator_sizes(problem, imported(problem, ledger))
    design_size = min(max(sizes.initial, 1), sizes.budget)
    waiting = fill_to(problem, ledger, design_size)
    usable = np.concatenate([compatible_runs(problem, ledger, case).rows for case in problem.cases])
    return session.find_or_make_run(usable, waiting)


def draws_wanted(problem: Problem) -> int:
    """Return the number of draws for a prediction: many, as they cost little, but fewer if each runs a cheap model."""
    return 1000 if problem.cheap_model else 4000


def stored_emulators(session: Session) -> tuple[Fitted, Model]:
    """Rebuild a finished campaign's emulators with its likelihood as it was widened, and a model of its own outputs.

    The two models differ only under an identified error, where the first emulates the error model's coefficients.
    """
    problem = session.campaign
    details = session.store.attributes["result"]["emulator"]
    fitted = strategy.present_emulators(problem, session.ledger, session.stages)
    if "anchor" in details:
        anchor = [details["anchor"].get(name, np.nan) for name in problem.prior.specimens.names]
        fitted = fitted.through_mean(np.array(anchor))
    fitted = replace(fitted, model=replace(fitted.model, power=details["power"]))
    return fitted, model_of_outputs(problem, fitted, session.stages)


@dataclass(frozen=True)
class _EmulatorLearner(Learner[Standing]):
    """Learns emulators of the outputs, with a budget that counts runs."""

    session: Session

    @cached_property
    def sizes(self) -> Sizes:
        return round_sizes(self.session.campaign)

    def spent(self) -> float:
        return planned_cost(self.session.campaign, self.session.ledger)

    def plan_design(self) -> Array:
        """Plan the first design, less the runs from a table, and take up any batch that was planned but not run."""
        return plan_first_design(self._problem(), self.session.ledger)

    def plan_gaps(self) -> Array:
        """Plan runs in the unvisited part of the prior, as dense there as the first design is elsewhere."""
        problem = self._problem()
        ledger = self.session.ledger
        if lacks_first_design(problem, ledger):
            self._require_each_case_to_work()
            return plan_first_design(problem, ledger)
        return fill_gaps(problem.cheapest, ledger, self.sizes.initial, runs_left(problem.cheapest, ledger))

    def explore(self, count: int) -> Array:
        """Plan another space-filling batch. Raise `CampaignError` instead if the simulator never works in some case."""
        self._require_each_case_to_work()
        cheapest = self._problem().cheapest
        ledger = self.session.ledger
        return fill_to(cheapest, ledger, planned(cheapest, ledger) + min(count, runs_left(cheapest, ledger)))

    def propose(self, standing: Standing, count: int) -> Array:
        return strategy.plan_round(self.session.ledger, standing, count)

    def fit(self, ledger: Ledger, stages: Stages) -> Standing:
        return strategy.assess(self.session.campaign, ledger, stages)

    def wants_runs(self, standing: Standing) -> bool:
        return standing.purpose is not None

    def _problem(self) -> Problem:
        return with_useful_levels(self.session.campaign, self.session.ledger)

    def _require_each_case_to_work(self) -> None:
        """Raise `CampaignError` if a case, that is one set of text controls, has many failed runs and no good one."""
        problem = self.session.campaign
        ledger = self.session.ledger
        for case in problem.cases:
            rows = compatible_runs(problem, ledger, case).rows
            rows = rows[ledger[PURPOSE][rows] != TABLE]
            status = ledger[STATUS][rows]
            failed = rows[status == "failed"]
            if len(failed) >= _HOPELESS_FAILURES and not (status == "done").any():
                raise self.session.runner.broken_error(failed.tolist())
