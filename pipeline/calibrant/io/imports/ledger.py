"""Reading a campaign's table of runs, and keeping its ledger in step with that.

The ledger is the store's list of all runs. Rows are only ever added to it, so a run that leaves the table is marked as
withdrawn. A method that emulates each setting by itself counts the numeric controls too (`Campaign.case`).
"""

import logging
from collections import Counter
from pathlib import Path

import numpy as np

from calibrant.config.campaign import Campaign
from calibrant.config.run_table import RunTable
from calibrant.errors import InputError
from calibrant.io.imports import netcdf, stores, tabular
from calibrant.io.imports.run import Run, constant_inputs
from calibrant.learn.rounds import require_emulable
from calibrant.model.data.measurements import describe_inputs
from calibrant.simulators.external.formats import FORMATS
from calibrant.simulators.outputs import RunFailure
from calibrant.store.ledger import PURPOSE, STATUS, TABLE, Ledger, Outcome, checksum, replicate_key, run_key
from calibrant.store.zarr_io import TEXT

log = logging.getLogger(__name__)

# Runs are recorded this many at a time. More would take fewer writes, and hold more of another store's runs in memory.
_RUNS_PER_WRITE = 1024
# A table's control or fixed parameter within this share of the campaign's is that one, written with other digits.
_SAME_VALUE = 1e-6
# A message names at most this many of the cases that a table has.
_MOST_LISTED_CASES = 5


def read_table_of(campaign: Campaign) -> list[Run]:
    """Return the runs in a campaign's table, less those whose text controls no experiment has; or none without a table.

    Raises `InputError` unless some of the table's runs can be used.
    """
    table = campaign.table
    if table is None:
        return []
    all_runs = _read_runs(campaign, table)
    _complete_inputs(campaign, all_runs)
    all_runs = _of_known_levels(campaign, table.inputs, all_runs)

    runs = []
    left_out = []
    for run in all_runs:
        if campaign.case_of_run(run.inputs) in campaign.data.grids:
            runs.append(run)
        else:
            left_out.append(run)

    path = table.outputs or table.inputs
    _require_cases_covered(campaign, path, runs, all_runs)
    if campaign.method.emulates_outputs:
        runs_per_case = Counter(campaign.case(run.inputs) for run in runs)
        require_emulable(campaign, max(runs_per_case.values()), ["simulator", "table"])
    _require_one_usable(campaign, path, runs)

    if left_out:
        example = describe_inputs(dict(campaign.case_of_run(left_out[0].inputs)))
        log.warning("Leaving out %d runs of cases that no experiment has, like %s.", len(left_out), example)
    return runs


def record_table(ledger: Ledger, runs: list[Run], is_stochastic: bool = False) -> None:
    """Record a table's runs in the ledger, and withdraw those that have left the table or changed their values.

    Runs with the same inputs and values count once, unless the simulator is stochastic and may give the same by chance.
    """
    # The key depends on a run's values too, so that an edited run gets a new row.
    runs_by_key = {}
    for run in runs:
        values_checksum = run.checksum or checksum(run.values)
        key = run_key(run.inputs, (TABLE, values_checksum))
        while is_stochastic and key in runs_by_key:
            key = replicate_key(key)
        runs_by_key[key] = run
    rows = ledger.plan([run.inputs for run in runs_by_key.values()], TABLE, list(runs_by_key))

    is_from_table = (ledger[PURPOSE] == TABLE) & (ledger[STATUS] != "withdrawn")
    withdrawn_rows = np.setdiff1d(np.flatnonzero(is_from_table), rows)
    ledger.set(STATUS, withdrawn_rows, np.full(len(withdrawn_rows), "withdrawn", TEXT))

    rows_and_runs = zip(rows.tolist(), runs_by_key.values(), strict=True)
    unrecorded = [(row, run) for row, run in rows_and_runs if ledger[STATUS][row] not in ("done", "failed")]
    for start in range(0, len(unrecorded), _RUNS_PER_WRITE):
        batch = unrecorded[start : start + _RUNS_PER_WRITE]
        ledger.record({row: _outcome(run) for row, run in batch})

    if len(withdrawn_rows):
        message = "Took %d runs from the table, and withdrew %d that it no longer holds."
        log.info(message, len(unrecorded), len(withdrawn_rows))
    elif unrecorded:
        log.info("Took %d runs from the table.", len(unrecorded))


def _outcome(run: Run) -> Outcome:
    """Return what the ledger records of a run, with no tries since it was not made here."""
    # `items` reads a run from another store once, where `dict` alone would read it for each output.
    return Outcome(dict(run.values.items()), run.reason, tries=0)


def _read_runs(campaign: Campaign, table: RunTable) -> list[Run]:
    """Read all the runs in a table, with the reader of its format."""
    if table.is_store:
        return stores.read_runs(campaign, table.inputs)
    if table.inputs.suffix.lower() in FORMATS["netcdf"].extensions:
        return netcdf.read_runs(campaign, table.inputs, table.outputs)
    return tabular.read_runs(campaign, table.inputs, table.outputs)


def _complete_inputs(campaign: Campaign, runs: list[Run]) -> None:
    """Bring the runs' inputs in line with the campaign's, in place.

    An input that the table lacks gets the one value that it has in the campaign. A fixed parameter or a numeric control
    that differs only by rounding from a value in the campaign gets exactly that value.
    """
    constant = constant_inputs(campaign)
    campaign_values = {name: np.array([value]) for name, value in campaign.prior.fixed.items()}
    for control in campaign.data.controls:
        if not control.is_text:
            settings = [experiment.controls[control.name] for experiment in campaign.data.experiments]
            campaign_values[control.name] = np.unique(settings)
    fidelity = campaign.simulator.fidelity
    if fidelity and not isinstance(fidelity.values[0], str):
        campaign_values[fidelity.name] = np.array(fidelity.values)

    for run in runs:
        for name, value in constant.items():
            run.inputs.setdefault(name, value)

        for name, candidates in campaign_values.items():
            in_table = float(run.inputs[name])
            nearest = float(candidates[np.abs(candidates - in_table).argmin()])
            if abs(nearest - in_table) <= _SAME_VALUE * abs(nearest):
                run.inputs[name] = nearest


def _of_known_levels(campaign: Campaign, path: Path, runs: list[Run]) -> list[Run]:
    """Return the runs at the campaign's levels. Raises `InputError` if the finest has none, and can get none."""
    fidelity = campaign.simulator.fidelity
    if fidelity is None or not runs:
        return runs
    known = [run for run in runs if run.inputs[fidelity.name] in fidelity.values]
    in_table = list(dict.fromkeys(run.inputs[fidelity.name] for run in runs))
    if not known or not (campaign.simulator.exists or fidelity.values[-1] in in_table):
        listed = "; ".join(describe_inputs({fidelity.name: value}) for value in in_table[:_MOST_LISTED_CASES])
        raise InputError(
            f"{path}: it has no run with {describe_inputs(campaign.level.inputs)}, only {listed}. Add some, or write "
            "the `levels` as the table does."
        )
    if len(known) < len(runs):
        other = describe_inputs({fidelity.name: next(value for value in in_table if value not in fidelity.values)})
        log.warning("Leaving out %d runs that are of none of the `levels`, like %s.", len(runs) - len(known), other)
    return known


def _require_cases_covered(campaign: Campaign, path: Path, runs: list[Run], all_runs: list[Run]) -> None:
    """Raise `InputError` if no `runs` are left, or if a case has none and there is no simulator to make them.

    `all_runs` also holds those that were left out, for the message.
    """
    covered = {campaign.case(run.inputs) for run in runs}
    uncovered = [case for case in campaign.cases if case not in covered]
    if not uncovered or (runs and campaign.simulator.exists):
        return

    descriptions = [describe_inputs(dict(campaign.case(run.inputs))) for run in all_runs]
    distinct = list(dict.fromkeys(descriptions))
    in_table = "; ".join(distinct[:_MOST_LISTED_CASES])
    if not in_table:
        raise InputError(f"{path}: it has no run. Add some.")
    raise InputError(f"{path}: it has no run with {describe_inputs(dict(uncovered[0]))}, only {in_table}. Add some.")


def _require_one_usable(campaign: Campaign, path: Path, runs: list[Run]) -> None:
    """Raise `InputError`, with the first run's problem, unless some run can be compared with the measurements."""
    first_problem = ""
    for run in runs:
        problem = _problem_of(campaign, run)
        if problem is None:
            return
        first_problem = first_problem or problem
    raise InputError(
        f"{path}: none of its runs can be used. The first: {first_problem}. Mend the table, or drop those measurements."
    )


def _problem_of(campaign: Campaign, run: Run) -> str | None:
    """Return why a run cannot be compared with the measurements of its case, or None if it can."""
    if run.reason:
        # The first line says why it failed, and the second where. A message puts the place first.
        lines = run.reason.split("\n")[:2]
        return ": ".join(reversed(lines))

    experiments = campaign.cases.get(campaign.case(run.inputs), [])
    for output, measured in campaign.data.observed:
        for index in experiments:
            in_experiment = measured.experiment == index
            if not in_experiment.any():
                continue
            where = None if measured.coordinate is None else measured.coordinate[in_experiment]
            try:
                output.observe(run.values, campaign.data.coordinate, where, index)
            except RunFailure as failure:
                return str(failure)
    return None
