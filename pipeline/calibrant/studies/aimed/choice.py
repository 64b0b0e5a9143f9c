"""Choosing between the campaign's own emulators and the nearby ones."""

from calibrant.hashing import generator
from calibrant.store.ledger import PREDICTION, PURPOSE, Ledger
from calibrant.store.stages import Stages
from calibrant.store.store import Store
from calibrant.studies.aimed.aim import Aim
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.aimed.fitting import Unreached, campaign_emulators
from calibrant.studies.aimed.goal import Doubt, Goal


def doubt_of(goal: Goal, emulators: Emulators) -> Doubt:
    return goal.doubt(emulators, generator(goal.aim.problem.seed, "doubt"))


def campaign_emulators_or_reason(aim: Aim, store: Store, stages: Stages) -> Emulators | Unreached:
    try:
        return campaign_emulators(aim, store, stages)
    except Unreached as unreached:
        return unreached


def best_emulators(
    goal: Goal, of_campaign: Emulators | Unreached, nearby: Emulators | None, ledger: Ledger
) -> Emulators:
    """Return those that leave the least doubt, or raise the reason why there are none."""
    if isinstance(of_campaign, Unreached):
        if nearby is None:
            raise of_campaign
        return nearby
    if nearby is None:
        return of_campaign
    return min(nearby, _checked(of_campaign, nearby, ledger), key=lambda emulators: doubt_of(goal, emulators).size)


def _checked(of_campaign: Emulators, nearby: Emulators, ledger: Ledger) -> Emulators:
    """Return the campaign's emulators, widened as far as the runs that were made since show them to need."""
    widened = {}
    for name, emulator in of_campaign.items():
        rows = nearby[name].training.rows
        is_new = ledger[PURPOSE][rows] == PREDICTION
        inputs = emulator.aim.inputs_of(ledger, rows[is_new])
        widened[name] = emulator.checked_on(nearby[name], is_new, inputs) if is_new.any() else emulator
    return widened
