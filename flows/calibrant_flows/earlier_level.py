"""Finding the level of the runs that a campaign made before it had `fidelity`, by making some of them again."""

import logging

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array, even_indices
from calibrant.config.campaign import Campaign
from calibrant.simulators.fidelity import Level
from calibrant.store.ledger import PURPOSE, REPEAT, STATUS, TABLE, Ledger, is_counted, run_key
from calibrant_flows.assumption import difference_between
from calibrant_flows.session import Session

log = logging.getLogger(__name__)

# So many are repeated at a cheap level, and one at the finest.
_RUNS_REPEATED = 2

# Two levels may be close, so outputs must agree within this share of their largest value.
_SAME = 1e-6


def will_try_earlier_runs(campaign: Campaign, ledger: Ledger) -> bool:
    """Say whether some runs have no level, and will be repeated to find it. That also tries an edited simulator."""
    simulator = campaign.simulator
    return simulator.exists and not simulator.is_manual and len(_finished_without_level(campaign, ledger)) > 0


def find_level_of_earlier_runs(session: Session) -> None:
    """Give the runs without a level the one that repeats them, or raise `InputError` if none does.

    Runs that were made by hand cannot be repeated. They get the cheapest, which cannot make the posterior wrong.
    """
    campaign = session.campaign
    ledger = session.ledger
    finished = _finished_without_level(campaign, ledger)
    if not len(finished):
        return

    level = campaign.simulator.levels()[0]
    if will_try_earlier_runs(campaign, ledger):
        level = _level_that_repeats(session, finished)
    ledger.supply_inputs(_without_level(campaign, ledger), level.inputs)
    log.warning("The %d earlier runs count as runs of the level %s.", len(finished), level)


def _without_level(campaign: Campaign, ledger: Ledger) -> Array:
    """Return the rows of the runs that were made here, and not given the input that chooses the level."""
    fidelity = campaign.simulator.fidelity
    if fidelity is None:
        return np.empty(0, dtype=int)
    rows = np.flatnonzero(ledger[PURPOSE] != TABLE).tolist()
    return np.array([row for row in rows if fidelity.name not in ledger.inputs(row)], dtype=int)


def _finished_without_level(campaign: Campaign, ledger: Ledger) -> Array:
    """Return those of them that are done, and had all the campaign's other inputs."""
    rows = _without_level(campaign, ledger)
    names = set(campaign.parameter_and_control_names)
    finished = rows[(is_counted(ledger) & (ledger[STATUS] == "done"))[rows]]
    return np.array([row for row in finished.tolist() if ledger.inputs(row).keys() == names], dtype=int)


def _level_that_repeats(session: Session, finished: Array) -> Level:
    """Repeat some runs at each level, from the cheapest on, until they come out the same."""
    campaign = session.campaign
    ledger = session.ledger
    findings = []
    for level in campaign.simulator.levels():
        old_rows = finished[even_indices(len(finished), 1 if level.is_finest else _RUNS_REPEATED)].tolist()
        inputs = [{**ledger.inputs(row), **level.inputs} for row in old_rows]
        keys = [run_key(run_inputs, (REPEAT, campaign.simulator.fingerprint)) for run_inputs in inputs]
        rows = ledger.plan(inputs, REPEAT, keys)
        ledger.reopen(rows[ledger[STATUS][rows] == "failed"])
        with session.stage("find the earlier runs' level"):
            session.simulate(rows)

        pairs = [pair for pair in zip(old_rows, rows.tolist(), strict=True) if ledger[STATUS][pair[1]] == "done"]
        if not pairs:
            raise session.runner.broken_error(rows[:1].tolist())
        differences = [difference_between(campaign, old, new, _SAME) for old, new in map(ledger.outputs, pairs)]
        if not any(differences):
            return level
        findings.append(f"at {level}, {max(differences)}")

    raise campaign.error(
        ["simulator", "fidelity"],
        f"no level repeats the {len(finished)} runs in {campaign.store_path.name}: {'; '.join(findings)}. Add the "
        f"setting that they had to `levels`, or set them aside with {spelling.flag('fresh')}.",
    )
