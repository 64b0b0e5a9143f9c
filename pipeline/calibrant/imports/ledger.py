"""Keeping the ledger in step with the campaign's table of runs."""

import logging
from collections import Counter
from pathlib import Path

import numpy as np

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.limits import require_emulable
from calibrant.campaign.measurements.observations import case_of, describe
from calibrant.errors import InputError
from calibrant.imports import arrays, tabular
from calibrant.imports.run import Run, held
from calibrant.simulators.external.formats import FORMATS
from calibrant.simulators.outputs import RunFailure
from calibrant.store.ledger import PURPOSE, STATUS, TABLE, Ledger, Outcome, checksum, run_key
from calibrant.store.zarr_io import TEXT

log = logging.getLogger(__name__)

_AT_ONCE = 1024
_SAME = 1e-6
"""A table's control or fixed parameter this near to the campaign's is that one, written with other digits."""


def read_table_of(campaign: Campaign) -> list[Run]:
    """The runs of the campaign's cases. Raises `InputError` unless some can be used."""
    if not campaign.table:
        return []
    first, second = campaign.table.inputs, campaign.table.outputs
    if campaign.table.is_store:
        runs = arrays.read_store(campaign, first)
    else:
        is_netcdf = FORMATS.get(first.suffix.lower()) == "netcdf"
        runs = (arrays.read_netcdf if is_netcdf else tabular.read_runs)(campaign, first, second)
    known = {name: np.array([value]) for name, value in campaign.space.fixed.items()}
    for control in (one for one in campaign.controls if not one.is_text):
        known[control.name] = np.unique([one.controls[control.name] for one in campaign.experiments])
    defaults = held(campaign)
    for run in runs:
        run.inputs.update({name: value for name, value in defaults.items() if name not in run.inputs})
        for name, values in known.items():
            nearest = float(values[np.abs(values - float(run.inputs[name])).argmin()])
            if abs(nearest - float(run.inputs[name])) <= _SAME * abs(nearest):
                run.inputs[name] = nearest
    own = [run for run in runs if case_of(run.inputs) in campaign.grids]
    _require_usable(campaign, second or first, runs, own)
    if other := next((run for run in runs if case_of(run.inputs) not in campaign.grids), None):
        example = describe(dict(case_of(other.inputs)))
        log.warning("Leaving out %d runs of cases that no experiment has, like %s.", len(runs) - len(own), example)
    return own


def take_in(ledger: Ledger, runs: list[Run]) -> None:
    """Runs that have left the table, or whose values there have changed, are withdrawn."""
    by_key = {run_key(run.inputs, (TABLE, run.checksum or checksum(run.values))): run for run in runs}
    rows = ledger.plan([run.inputs for run in by_key.values()], TABLE, list(by_key))
    gone = np.setdiff1d(np.flatnonzero((ledger[PURPOSE] == TABLE) & (ledger[STATUS] != "withdrawn")), rows)
    ledger.set(STATUS, gone, np.full(len(gone), "withdrawn", TEXT))
    new = [
        (row, run)
        for row, run in zip(rows.tolist(), by_key.values(), strict=True)
        if ledger[STATUS][row] not in ("done", "failed")
    ]
    for start in range(0, len(new), _AT_ONCE):
        ledger.record(
            {row: Outcome(dict(run.values.items()), run.reason, tries=0) for row, run in new[start : start + _AT_ONCE]}
        )
    if new or len(gone):
        log.info(
            "Took %d runs from the table%s.",
            len(new),
            f", and withdrew {len(gone)} that it no longer holds" * bool(len(gone)),
        )


def _require_usable(campaign: Campaign, path: Path, runs: list[Run], own: list[Run]) -> None:
    counts = Counter(campaign.case(run.inputs) for run in own)
    for case in (case for case in campaign.cases if not counts[case]):
        if not own or not campaign.simulator.exists:
            seen = "; ".join(list(dict.fromkeys(describe(dict(campaign.case(run.inputs))) for run in runs))[:5])
            raise InputError(
                f"{path}: it has no run{f' with {describe(dict(case))}, only {seen}' * bool(seen)}. Add some."
            )
    if campaign.method.emulates_outputs:
        require_emulable(campaign, max(counts.values()), ["simulator", "table"])
    problem = ""
    for run in own:
        try:
            if run.reason:
                raise RunFailure(": ".join(reversed(run.reason.split("\n")[:2])))
            for output, measured in campaign.observed:
                for index in campaign.cases.get(campaign.case(run.inputs), []):
                    if (rows := measured.experiment == index).any():
                        where = None if measured.coordinate is None else measured.coordinate[rows]
                        output.observe(run.values, campaign.coordinate, where, index)
        except RunFailure as failure:
            problem = problem or str(failure)
        else:
            return
    raise InputError(
        f"{path}: none of its runs can be used. The first: {problem}. Mend the table, or drop those measurements."
    )
