"""The loop that makes runs for `predict`, `answer` and `suggest`, until more would not change what they say.

It depends on nothing but the ledger. So a command that was interrupted, or that waits for runs made by hand, takes up
where it was, and one that has finished makes no run when it is given again.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibrant.errors import CampaignError
from calibrant.forward.emulators.cokriging import FEWEST_GAP_RUNS
from calibrant.hashing import generator
from calibrant.simulators.fidelity import Level
from calibrant.store.ledger import REASON, STATUS, Ledger
from calibrant.studies.aimed.aim import Aim
from calibrant.studies.aimed.choice import best_emulators, campaign_emulators_or_reason, doubt_of
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.aimed.fitting import Unreached, fewest_nearby_runs, nearby_emulators
from calibrant.studies.aimed.goal import Doubt, Goal, picked_inputs, spread_inputs
from calibrant_flows.session import Session

log = logging.getLogger(__name__)

EMULATED_DRAWS = 4000
"""So many of the posterior's draws are taken through emulators."""

# Emulators that few runs have checked at the aim, or none, must do with this share of the tolerance.
_UNCHECKED_DOUBT = 0.25

# A round adds this share to the runs so far. Those made by hand are fewer and larger.
_GROWTH = 0.1
_GROWTH_BY_HAND = 0.5
_SMALLEST_ROUND = 4

# Beside a cheap level, the finest begins with so many runs.
_FIRST_GAP_RUNS = FEWEST_GAP_RUNS + 1


class Learnt(NamedTuple):
    """The emulators that serve a goal best."""

    emulators: Emulators
    runs: float
    """How many were made for it, by now. Those of a cheap level count by their cost."""


def learn_all(session: Session, goals: Sequence[Goal], budget: int | None, what: str) -> list[Learnt]:
    """Make the runs for some goals, after saying how many at most. They share any `budget`.

    Each gets an even share of what those before it have left. `what` begins that message.
    """
    if not session.campaign.simulator.exists:
        budget = 0
    most = sum(goal.default_budget for goal in goals) if budget is None else budget
    made = sum(goal.aim.cost(session.ledger) for goal in goals)
    if most > made:
        of_levels = " of the finest level, or their cost in cheaper ones" if session.campaign.simulator.fidelity else ""
        log.info("%s takes at most %d new simulator runs%s.", what, most - made, of_levels)

    learnt: list[Learnt] = []
    for index, goal in enumerate(goals):
        share: float = goal.default_budget
        if budget is not None:
            made_for_later = sum(later.aim.cost(session.ledger) for later in goals[index + 1 :])
            left = budget - sum(earlier.runs for earlier in learnt)
            share = max(left // (len(goals) - index), _first_design(goal.aim))
            share = min(share, left - made_for_later)
        learnt.append(learn(session, goal, share))
    return learnt


def learn(session: Session, goal: Goal, budget: float) -> Learnt:
    """Return emulators for a goal, after up to `budget` runs for it. Raises `Unreached` if none can be had."""
    aim = goal.aim
    if not aim.outputs:
        return Learnt({}, 0)
    ledger = session.ledger

    of_campaign = _campaign_emulators(session, aim)
    is_fresh = not len(aim.own_rows(ledger))
    if is_fresh and not isinstance(of_campaign, Unreached) and doubt_of(goal, of_campaign).size <= _UNCHECKED_DOUBT:
        return Learnt(of_campaign, 0)

    while True:
        session.stop.check()
        own = aim.own_rows(ledger)
        if (ledger[STATUS][own] == "pending").any():
            with session.stage("simulate"):
                session.simulate(own, lambda row: aim.coordinates_to_run)
        nearby = nearby_emulators(aim, session.store, session.stages)
        doubt = doubt_of(goal, nearby) if nearby else None
        if nearby and doubt and doubt.size <= _tolerance(aim, nearby):
            return Learnt(nearby, aim.cost(ledger))

        rng = generator(aim.problem.seed, "aimed", len(own))
        if nearby and doubt and len(own):
            _plan_picks(session, aim, nearby, doubt, budget, rng)
        elif budget > aim.cost(ledger) and (nearby or budget >= _least_budget(aim, ledger)):
            _require_some_to_work(session, aim)
            _plan_design(aim, ledger, budget, rng)
        if len(aim.own_rows(ledger)) == len(own):  # The budget is spent, or a coarse template rounds them to old ones.
            break

    if not nearby and isinstance(of_campaign, Unreached) and (ledger[STATUS][own] == "failed").any():
        raise _too_few_worked(session, aim)
    return Learnt(best_emulators(goal, of_campaign, nearby, ledger), aim.cost(ledger))


def _plan_design(aim: Aim, ledger: Ledger, budget: float, rng: np.random.Generator) -> None:
    """Write down the runs all over the aim that each level lacks, or else a few more, as far as the budget allows."""
    cheapest, *finer = aim.levels(ledger)
    planned = len(aim.own_rows(ledger))

    def lacking(level: Level, wanted: int) -> int:
        return wanted - int(np.sum(ledger[STATUS][aim.own_rows(ledger, level)] != "failed"))

    def spread(levels: list[Level], count: int, kept_back: float) -> None:
        affordable = (budget - aim.cost(ledger) - kept_back) / sum(level.cost for level in levels)
        count = min(count, math.floor(round(affordable, 6)))
        if count > 0:
            aim.write_down(ledger, spread_inputs(aim, ledger, levels[-1], count, rng), levels)

    for index in reversed(range(len(finer))):
        wanted = _FIRST_GAP_RUNS if finer[index].is_finest else fewest_nearby_runs(aim)
        kept_back = cheapest.cost * max(lacking(cheapest, fewest_nearby_runs(aim)), 0)
        spread([cheapest, *finer[: index + 1]], lacking(finer[index], wanted), kept_back)

    count = lacking(cheapest, 2 * fewest_nearby_runs(aim) if finer else _first_design(aim))
    has_planned_some = len(aim.own_rows(ledger)) > planned
    spread([cheapest], count if has_planned_some else max(count, _SMALLEST_ROUND), kept_back=0)


def _plan_picks(
    session: Session, aim: Aim, nearby: Emulators, doubt: Doubt, budget: float, rng: np.random.Generator
) -> None:
    """Write down a round of the runs that would lower the doubt most, as far as the budget allows."""
    ledger = session.ledger
    levels = aim.levels(ledger)
    count = _round_size(session, len(aim.own_rows(ledger, levels[-1])), has_cheap_level=len(levels) > 1)
    by_level = picked_inputs(aim, nearby, doubt, ledger, count, budget - aim.cost(ledger), rng)
    for index in reversed(range(len(levels))):
        aim.write_down(ledger, by_level[index], levels[: index + 1])


def _least_budget(aim: Aim, ledger: Ledger) -> float:
    """Return the cost of the fewest runs from which nearby emulators can be fitted."""
    cheapest, *finer = aim.levels(ledger)
    return cheapest.cost * fewest_nearby_runs(aim) + FEWEST_GAP_RUNS * sum(
        level.cost + cheapest.cost for level in finer
    )


def _campaign_emulators(session: Session, aim: Aim) -> Emulators | Unreached:
    """Return the campaign's own emulators at an aim, or the reason why there are none."""
    campaign = session.campaign
    if campaign.simulator.exists and not campaign.method.emulates_outputs:
        return Unreached(f"{aim.place}: this takes at least {fewest_nearby_runs(aim)} runs. Raise the budget.")
    return campaign_emulators_or_reason(aim, session.store, session.stages)


def _tolerance(aim: Aim, nearby: Emulators) -> float:
    """Return the doubt at which to stop. From few runs, an emulator may understate its error several times over."""
    for emulator in nearby.values():
        for training in emulator.training.by_depth:
            if len(training.rows) < (1 if training.cheaper else 2) * fewest_nearby_runs(aim):
                return _UNCHECKED_DOUBT
    return 1.0


def _first_design(aim: Aim) -> int:
    """Return the runs of the first round. Scatter takes several times as many before it is known at all."""
    return (fewest_nearby_runs(aim) + 2) * (3 if aim.problem.stochastic else 1)


def _round_size(session: Session, made: int, has_cheap_level: bool) -> int:
    """Return a later round's runs of the finest level, which fill whole waves of the slots."""
    campaign = session.campaign
    growth = _GROWTH_BY_HAND if campaign.simulator.is_manual or campaign.stochastic else _GROWTH
    size = max(1 if has_cheap_level and not campaign.simulator.is_manual else _SMALLEST_ROUND, growth * made)
    return math.ceil(size / campaign.slots) * campaign.slots


def _require_some_to_work(session: Session, aim: Aim) -> None:
    status = session.ledger[STATUS][aim.own_rows(session.ledger, aim.problem.level)]
    if len(status) and (status == "failed").all():
        raise _too_few_worked(session, aim)


def _too_few_worked(session: Session, aim: Aim) -> CampaignError:
    ledger = session.ledger
    own = aim.own_rows(ledger)
    failed = own[ledger[STATUS][own] == "failed"]
    reason = ledger[REASON][failed[0]].split("\n")[0].rstrip(".")
    return CampaignError(
        f"{aim.place}: {len(failed)} of the {len(own)} runs for this failed: {reason}. Ask where the simulator works; "
        "or remove the cause, and have `calibrant resume --retry-failed` make them open again."
    )
