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
from calibrant.hashing import generator
from calibrant.store.ledger import REASON, STATUS
from calibrant.studies.aimed.aim import Aim
from calibrant.studies.aimed.choice import best_emulators, campaign_emulators_or_reason, doubt_of
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.aimed.fitting import Unreached, fewest_nearby_runs, nearby_emulators
from calibrant.studies.aimed.goal import Goal, picked_inputs, spread_inputs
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


class Learnt(NamedTuple):
    """The emulators that serve a goal best."""

    emulators: Emulators
    runs: int
    """How many were made for it, by now."""


def learn_all(session: Session, goals: Sequence[Goal], budget: int | None, what: str) -> list[Learnt]:
    """Make the runs for some goals, after saying how many at most. They share any `budget`.

    Each gets an even share of what those before it have left. `what` begins that message.
    """
    if not session.campaign.simulator.exists:
        budget = 0
    most = sum(goal.default_budget for goal in goals) if budget is None else budget
    made = sum(len(goal.aim.own_rows(session.ledger)) for goal in goals)
    if most > made:
        log.info("%s takes at most %d new simulator runs.", what, most - made)

    learnt: list[Learnt] = []
    for index, goal in enumerate(goals):
        share = goal.default_budget
        if budget is not None:
            made_for_later = sum(len(later.aim.own_rows(session.ledger)) for later in goals[index + 1 :])
            left = budget - sum(earlier.runs for earlier in learnt)
            share = max(left // (len(goals) - index), _first_design(goal.aim))
            share = min(share, left - made_for_later)
        learnt.append(learn(session, goal, share))
    return learnt


def learn(session: Session, goal: Goal, budget: int) -> Learnt:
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
            return Learnt(nearby, len(own))

        left = budget - len(own)
        rng = generator(aim.problem.seed, "aimed", len(own))
        if nearby and doubt and len(own):
            inputs = picked_inputs(aim, nearby, doubt, ledger, min(_round_size(session, len(own)), left), rng)
        elif left > 0 and (nearby or budget >= fewest_nearby_runs(aim)):
            _require_some_to_work(session, aim)
            done_count = int(np.sum(ledger[STATUS][own] == "done"))
            inputs = spread_inputs(aim, ledger, min(max(_first_design(aim) - done_count, _SMALLEST_ROUND), left), rng)
        else:
            break
        if not len(inputs) or np.isin(aim.write_down(ledger, inputs), own).all():  # A coarse template may round them.
            break

    if not nearby and isinstance(of_campaign, Unreached) and (ledger[STATUS][own] == "failed").any():
        raise _too_few_worked(session, aim)
    return Learnt(best_emulators(goal, of_campaign, nearby, ledger), len(own))


def _campaign_emulators(session: Session, aim: Aim) -> Emulators | Unreached:
    """Return the campaign's own emulators at an aim, or the reason why there are none."""
    campaign = session.campaign
    if campaign.simulator.exists and not campaign.method.emulates_outputs:
        return Unreached(f"{aim.place}: this takes at least {fewest_nearby_runs(aim)} runs. Raise the budget.")
    return campaign_emulators_or_reason(aim, session.store, session.stages)


def _tolerance(aim: Aim, nearby: Emulators) -> float:
    """Return the doubt at which to stop. From few runs, an emulator may understate its error several times over."""
    run_count = min(len(emulator.training.rows) for emulator in nearby.values())
    return 1.0 if run_count >= 2 * fewest_nearby_runs(aim) else _UNCHECKED_DOUBT


def _first_design(aim: Aim) -> int:
    """Return the runs of the first round. Scatter takes several times as many before it is known at all."""
    return (fewest_nearby_runs(aim) + 2) * (3 if aim.problem.stochastic else 1)


def _round_size(session: Session, made: int) -> int:
    """Return the runs of a later round, which fill whole waves of the slots."""
    campaign = session.campaign
    growth = _GROWTH_BY_HAND if campaign.simulator.is_manual or campaign.stochastic else _GROWTH
    size = max(_SMALLEST_ROUND, growth * made)
    return math.ceil(size / campaign.slots) * campaign.slots


def _require_some_to_work(session: Session, aim: Aim) -> None:
    status = session.ledger[STATUS][aim.own_rows(session.ledger)]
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
