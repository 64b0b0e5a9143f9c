"""Trying a table's `assume`: at the assumed values, the simulator must give what the table's runs gave."""

from collections.abc import Mapping

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array, even_indices
from calibrant.config.campaign import Campaign
from calibrant.hashing import digest
from calibrant.model.data.measurements import describe_inputs
from calibrant.store.ledger import PURPOSE, REPEAT, STATUS, TABLE, run_key
from calibrant_flows.session import Session

_RUNS_REPEATED = 2

# Outputs agree within this share of their largest value, which allows for a table of four digits.
_SAME = 1e-3


def can_be_tried(campaign: Campaign) -> bool:
    """Say whether the campaign assumes something of its table, and its simulator can repeat a run by itself."""
    simulator = campaign.simulator
    can_repeat = simulator.exists and not simulator.is_manual and not simulator.is_stochastic
    return bool(campaign.table and campaign.table.assumed and can_repeat)


def require_assumption_to_hold(session: Session, keep_runs: bool) -> None:
    """Make a few of the table's runs again, outside the budget, and raise `InputError` if they come out otherwise.

    With `keep_runs` the user vouches for them, until the table or the simulator changes.
    """
    campaign = session.campaign
    ledger = session.ledger
    assert campaign.table is not None
    pair = digest(campaign.table.content, campaign.simulator.fingerprint)
    of_table = np.flatnonzero((ledger[PURPOSE] == TABLE) & (ledger[STATUS] == "done"))
    if keep_runs:
        session.store.annotate(assumption_accepted=pair)
    if session.store.attributes.get("assumption_accepted") == pair or not len(of_table):
        return

    old_rows = of_table[even_indices(len(of_table), _RUNS_REPEATED)].tolist()
    inputs = [ledger.inputs(row) for row in old_rows]
    keys = [run_key(run_inputs, (REPEAT, pair)) for run_inputs in inputs]
    rows = ledger.plan(inputs, REPEAT, keys)
    ledger.reopen(rows[ledger[STATUS][rows] == "failed"])
    with session.stage("try the assumption"):
        session.simulate(rows, session.measured_coordinates)
    if not (ledger[STATUS][rows] == "done").any():
        raise session.runner.broken_error(rows[:1].tolist())

    for old_row, row in zip(old_rows, rows.tolist(), strict=True):
        if ledger[STATUS][row] != "done":
            continue
        old, new = ledger.outputs([old_row, row])
        if difference := difference_between(campaign, old, new, _SAME):
            raise campaign.error(
                ["simulator", "table", "assume"],
                f"at {describe_inputs(campaign.table.assumed)} the simulator does not repeat the table's runs: in one, "
                f"{difference}. Correct the value, or remove `table`. If that is too little to matter, run again with "
                f"{spelling.flag('keep_runs')}.",
            )
    session.store.annotate(assumption_accepted=pair)


def difference_between(campaign: Campaign, old: Mapping[str, Array], new: Mapping[str, Array], tolerance: float) -> str:
    """Return a clause on the first output in which two runs differ by over some share of its size, or an empty text.

    Curves are compared at the points of the one that has fewer, within the other's range.
    """
    coordinate = str(campaign.data.coordinate)
    for output in campaign.data.outputs:
        curves = [np.atleast_1d(run[output.name]) for run in (old, new)]
        if old[output.name].ndim and new[output.name].ndim:
            coarse, fine = sorted((old[coordinate], new[coordinate]), key=len)
            points = np.clip(coarse, fine[0], fine[-1]).clip(coarse[0], coarse[-1])
            curves = [np.interp(points, run[coordinate], run[output.name]) for run in (old, new)]
        before, now = np.broadcast_arrays(*curves)
        worst = np.abs(now - before).argmax()
        if abs(now[worst] - before[worst]) > tolerance * np.abs(before).max():
            return f"'{output.name}' is {now[worst]:.7g} where it was {before[worst]:.7g}"
    return ""
