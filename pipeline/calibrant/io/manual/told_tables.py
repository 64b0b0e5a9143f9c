"""Reading the results of manual runs from a table, with the readers of any table of runs.

A *long* table has a row for each run and value of the coordinate, and a *wide* one a row for each run.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.failures import STATUS_COLUMN, failure_reasons
from calibrant.io.imports.long_tables import long_runs
from calibrant.io.imports.run import Inputs, Run, output_columns
from calibrant.io.imports.wide_tables import wide_runs
from calibrant.io.manual.asking import AskedRun
from calibrant.io.manual.told import NO_REASON, SAME_NUMBER, KnownRuns, Told
from calibrant.io.tables.cells import is_missing
from calibrant.io.tables.form import taking_no_keys
from calibrant.io.tables.formulas import quoted_formula
from calibrant.io.tables.frames import table_of_frame
from calibrant.io.tables.reading import read_table
from calibrant.io.tables.table import Table
from calibrant.simulators.outputs import RunFailure, check_outputs
from calibrant.simulators.seeds import SEED_NAME
from calibrant.simulators.simulator import FAILED_COLUMN, RUN_COLUMN


def read_told_table(known: KnownRuns, results: Path | pd.DataFrame) -> list[Told]:
    """Return what a table tells of each run that it names. Raises `InputError` at the first thing that is wrong."""
    campaign = known.campaign
    with taking_no_keys():
        table = _open(campaign, results)
        if not table.rows:
            return []
        runs = _runs_by_row(known, table)
        _require_inputs_unchanged(campaign, table, runs)

        failures = _failures(campaign, table, runs)
        worked_rows = [row for row, run in enumerate(runs) if run.row not in failures]
        filled = _filled_runs(campaign, table, runs, worked_rows)
        blanks = {
            runs[row].row: Told(runs[row], table.place(row)) for row in worked_rows if runs[row].row not in filled
        }
        result_rows = [row for row in worked_rows if runs[row].row in filled]
        told = list(_results(campaign, table, runs, result_rows))
    return [*told, *failures.values(), *blanks.values()]


def _open(campaign: Campaign, results: Path | pd.DataFrame) -> Table:
    """Read a file as a table, or take a data frame for one. Its dates may be written as the observations' are."""
    names = [RUN_COLUMN, FAILED_COLUMN, *campaign.input_names, *campaign.frame.names, *output_columns(campaign)]
    form = campaign.form_of_other_tables
    if isinstance(results, Path):
        return read_table(results, names, form)
    return table_of_frame(results, "the table of results", names, form)


def _runs_by_row(known: KnownRuns, table: Table) -> list[AskedRun]:
    """Return the run that each of the table's rows is of."""
    if not table.has(RUN_COLUMN):
        raise InputError(f"{table.path}: there is no column '{RUN_COLUMN}'. Add the numbers that `calibrant ask` gave.")

    labels = table.text(RUN_COLUMN)
    run_by_label: dict[str, AskedRun] = {}
    for row, label in enumerate(labels):
        if is_missing(label):
            raise InputError(f"{table.place(row)}: '{RUN_COLUMN}' has no value. Give it on every row.")
        if label not in run_by_label:
            run_by_label[label] = known.find(label, table.place(row))
    return [run_by_label[label] for label in labels]


def _require_inputs_unchanged(campaign: Campaign, table: Table, runs: Sequence[AskedRun]) -> None:
    """Raise `InputError` if a cell gives an input or a seed that is not the one which its run was asked for with."""
    texts = [control.name for control in campaign.data.controls if control.is_text]
    texts += [name for name, value in campaign.level.inputs.items() if isinstance(value, str)]
    names = [*campaign.input_names, SEED_NAME] if campaign.stochastic else campaign.input_names
    for name in filter(table.has, names):
        cells = table.text(name)
        values = cells if name in texts else campaign.numbers_in(table, name).tolist()
        for row, (run, value) in enumerate(zip(runs, values, strict=True)):
            asked = run.given.get(name)
            if asked is None or value in (asked, quoted_formula(asked)) or is_missing(cells[row]):
                continue
            if isinstance(asked, str) or not math.isclose(asked, float(value), rel_tol=SAME_NUMBER):
                raise InputError(
                    f"{table.place(row)}: run {run.row} was asked for with {name} = {asked}, but this says "
                    f"{cells[row]}. If it was made so, make it again with the inputs as asked. If the number was only "
                    f"rounded here, give 12 digits or drop the column '{name}'."
                )


def _failures(campaign: Campaign, table: Table, runs: Sequence[AskedRun]) -> dict[int, Told]:
    """Return by its number each run that the table says has failed, on any of its rows."""
    output_names = output_columns(campaign)
    reasons = failure_reasons(table, [*campaign.input_names, *campaign.frame.names, *output_names], NO_REASON)
    failures: dict[int, Told] = {}
    for row, (run, reason) in enumerate(zip(runs, reasons, strict=True)):
        if reason:
            failures.setdefault(run.row, Told(run, table.place(row), reason=reason))
    return failures


def _filled_runs(campaign: Campaign, table: Table, runs: Sequence[AskedRun], rows: Sequence[int]) -> set[int]:
    """Return the numbers of the runs that have a value of some output on one of these rows."""
    output_names = output_columns(campaign)
    columns = {table.index(name) for name in output_names if table.has(name)}
    if len(columns) < len(campaign.data.outputs):  # A wide table's curves have a column for each point.
        given_names = [RUN_COLUMN, FAILED_COLUMN, SEED_NAME, *campaign.input_names, *campaign.frame.names]
        if STATUS_COLUMN not in output_names:
            given_names.append(STATUS_COLUMN)
        columns = set(range(len(table.header))) - {table.index(name) for name in given_names if table.has(name)}
    return {runs[row].row for row in rows if not all(is_missing(table.rows[row][column]) for column in columns)}


def _results(campaign: Campaign, table: Table, runs: Sequence[AskedRun], rows: Sequence[int]) -> Iterator[Told]:
    """Yield the result of each run on some of the table's rows. A run that stands there twice is yielded twice."""
    if not rows:
        return
    table = table.take(rows)
    runs = [runs[row] for row in rows]
    # The run's number among its inputs keeps replicates apart, whatever their labels look like.
    inputs: list[Inputs] = [{**run.inputs, RUN_COLUMN: run.row} for run in runs]

    reasons = [""] * len(rows)
    if any(table.has(name) for name in campaign.frame.names):
        results = long_runs(campaign, table, inputs, reasons, may_be_single_points=True)
    else:
        _require_no_curve_down_the_rows(campaign, table, runs)
        results = wide_runs(campaign, table, inputs, reasons)
    for row, result in results:
        yield _checked(campaign, runs[row], result, table.place(row))


def _require_no_curve_down_the_rows(campaign: Campaign, table: Table, runs: Sequence[AskedRun]) -> None:
    """Raise `InputError` if a table without a coordinate seems to give a curve as several rows of one run."""
    has_plain_column = any(table.has(output.name) for output in campaign.data.outputs if output.shape != "scalar")
    repeats_a_run = len(np.unique([run.row for run in runs])) < len(runs)
    if campaign.frame.names and has_plain_column and repeats_a_run:
        name = campaign.frame.names[0]
        raise InputError(f"{table.path}: there is no column '{name}' to say where each row of a run lies. Add it.")


def _checked(campaign: Campaign, run: AskedRun, result: Run, place: str) -> Told:
    """Return a run's outputs, checked as those of a launched run are. Raises `InputError` where that would fail."""
    problem = result.reason.split("\n")[0]
    if not problem:
        shapes = campaign.simulator.outputs
        try:
            values = check_outputs(result.values, shapes, campaign.data.coordinate, run.coordinates, keep_extras=False)
        except RunFailure as failure:
            problem = str(failure)
        else:
            return Told(run, place, values)
    raise InputError(
        f"{place}: run {run.row} cannot be used: {problem}. Tell the whole of it at once; or, if it failed, give the "
        f"reason in a column '{FAILED_COLUMN}'."
    )
