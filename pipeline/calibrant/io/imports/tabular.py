"""Reading runs from a table, in one file or in two.

Whatever form the files have, they become one of two. A *long* table has a column for the coordinate, and a row for each
run and value of it (`long_tables.py`). A *wide* table has a row for each run, and a column for each point of a curve
(`wide_tables.py`). Files with a column for each run are turned round first (`run_columns.py`).
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.failures import failure_reasons
from calibrant.io.imports.long_tables import long_runs
from calibrant.io.imports.pairing import require_same_order
from calibrant.io.imports.run import Inputs, Run, inputs_in_file, output_columns
from calibrant.io.imports.run_columns import read_run_columns
from calibrant.io.imports.wide_tables import wide_runs
from calibrant.io.tables.blocks import read_block, read_transposed
from calibrant.io.tables.cells import is_number, is_value
from calibrant.io.tables.form import Form
from calibrant.io.tables.reading import read_table
from calibrant.io.tables.table import Table, no_column_error
from calibrant.io.tables.wide import has_wide_columns, wide_to_long
from calibrant.store.ledger import UNCOUNTED_PURPOSES

# The words that `calibrant export` writes in its column `status`.
_STATUSES = {"done", "failed", "pending", "withdrawn"}
_NO_REASON = "its table says that it failed"


def read_runs(campaign: Campaign, inputs_path: Path, outputs_path: Path | None) -> list[Run]:
    """Return the runs in a table, whose outputs may lie in a second file."""
    run_table = campaign.table
    assert run_table is not None
    input_names = campaign.input_names
    output_names = output_columns(campaign)
    result_names = [*output_names, *campaign.frame.names]

    if outputs_path is None:
        table = _read_either_way(campaign, inputs_path, input_names + result_names, run_table.form)
        inputs_table = outputs_table = _with_inputs_from_headings(campaign, table, input_names, output_names)
        inputs = _inputs_by_row(campaign, inputs_table)
    else:
        inputs_table = _read_either_way(campaign, inputs_path, input_names, run_table.form.without(result_names))
        inputs = _inputs_by_row(campaign, inputs_table)
        form = run_table.outputs_form.without(input_names)
        block = read_block(outputs_path, form)
        by_columns = read_run_columns(campaign, block, inputs_table)
        outputs_table = by_columns or _read_run_rows(campaign, block, inputs_table, result_names)

    run_rows = list(range(len(inputs)))  # For each row of outputs, its row of inputs.
    if len(outputs_table.rows) != len(inputs):  # It had a column for each run, and now has their rows in turn.
        run_rows = np.repeat(run_rows, len(outputs_table.rows) // len(inputs)).tolist()
    inputs = [inputs[row] for row in run_rows]

    campaign_names = input_names + result_names
    beside_inputs = failure_reasons(inputs_table, campaign_names, _NO_REASON)
    beside_outputs = failure_reasons(outputs_table, campaign_names, _NO_REASON)
    reasons = [reason or beside_inputs[row] for reason, row in zip(beside_outputs, run_rows, strict=True)]

    is_long = any(outputs_table.has(name) for name in campaign.frame.names)
    read = long_runs if is_long else wide_runs
    runs = read(campaign, outputs_table, inputs, reasons)
    is_counted = _are_counted(inputs_table, campaign_names)
    return [run for row, run in runs if is_counted[run_rows[row]]]


def _read_either_way(campaign: Campaign, path: Path, names: list[str], form: Form) -> Table:
    """Read a table whose names stand along its top, or else down its first column."""
    needed = set(campaign.prior.parameters)
    try:
        table = read_table(path, names, form)
    except InputError:
        transposed = read_transposed(path, names, form, needed, campaign.frame.names)
        if transposed is None:
            raise
        return transposed

    is_lacking = not all(table.has(name) for name in needed)
    is_under_first_name = any(table.has(name) and table.index(name) == 0 for name in needed)
    # A header like "k,0.5,1" may also head a curve's points. Then the first column holds values, and no further names.
    has_names_below = not all(is_value(cells[0]) for cells in table.rows)
    if is_lacking or (is_under_first_name and has_names_below and any(map(is_number, table.header))):
        transposed = read_transposed(path, names, form, needed, campaign.frame.names)
        if transposed is not None:
            table.account.unregister()
            return transposed
    return table


def _with_inputs_from_headings(campaign: Campaign, table: Table, inputs: list[str], outputs: list[str]) -> Table:
    """Return a table whose headings give each run's inputs, like "y k=1 c=2", as a long one; and any other as it is."""
    if not any(table.has(name) for name in campaign.frame.names):
        return table
    return wide_to_long(table, outputs, [name for name in (*campaign.frame.names, *inputs) if table.has(name)])


def _read_run_rows(campaign: Campaign, block: Table, inputs_table: Table, names: list[str]) -> Table:
    """Read a file of outputs that has a row of values for each row of the `inputs_table`.

    Its header may be all numbers (the coordinate's values) or be left out, so the count of rows tells if it has one.
    """
    path, form = block.path, block.form
    first_row = block.rows[0]
    starts_with_values = all(map(is_value, first_row)) and any(map(is_number, first_row))
    row_count = len(inputs_table.rows)
    is_named = any(isinstance(column, str) for column in form.columns.values())
    if len(block.rows) == row_count and starts_with_values:
        return _with_implied_header(campaign, block, inputs_table)

    table = replace(block.take(range(1, len(block.rows))), header=first_row, claimed=frozenset(names))
    if is_named or any(map(table.has, names)):
        table = read_table(path, names, form)  # That reader knows rows of units, summaries and the like.
    elif len(table.rows) != row_count and any(has_wide_columns(name, first_row) for name in names):
        table = read_table(path, names, form, measured=names)
    else:
        table.account.register()
    if len(table.rows) != row_count:
        raise InputError(
            f"{path}: it has {len(table.rows)} rows of values, but {inputs_table.path.name} has {row_count}. "
            "Give both a row for each run, in the same order."
        )
    require_same_order(inputs_table, table, campaign.input_names)
    return table


def _with_implied_header(campaign: Campaign, block: Table, inputs_table: Table) -> Table:
    """Name the columns of a file of outputs that has no header. Raises `InputError` unless the campaign tells how.

    They are the points of a curve if the campaign lists `coordinates`, or else the scalar outputs in their order.
    """
    width = len(block.rows[0])
    block.account.register()
    if campaign.table and campaign.table.coordinates:
        return replace(block, header=[str(index + 1) for index in range(width)])
    if not campaign.data.coordinate and width == len(campaign.data.outputs):
        return replace(block, header=[output.name for output in campaign.data.outputs])
    raise InputError(
        f"{block.path}: it has as many lines of numbers as {inputs_table.path.name} has runs, so none is left for a "
        "header. Add a first line with the outputs' names or the coordinate's values; or, if it has one, the missing "
        "run."
    )


def _inputs_by_row(campaign: Campaign, table: Table) -> list[Inputs]:
    """Return the parameters and controls on each row. Raises `InputError` for an empty cell among them."""
    columns: dict[str, list[float] | list[str]] = {}
    error_for_missing = partial(no_column_error, table.path, header=table.header)
    for name, is_text in inputs_in_file(campaign, table.has, error_for_missing).items():
        if is_text:
            columns[name] = table.labels(name)
            empty_rows = np.flatnonzero([cell == "" for cell in columns[name]])
        else:
            numbers = campaign.numbers_in(table, name)
            columns[name] = numbers.tolist()
            empty_rows = np.flatnonzero(np.isnan(numbers))

        if empty_rows.size:
            place = table.place(int(empty_rows[0]))
            raise InputError(f"{place}: '{name}' has no value. Give each run's inputs on all its rows.")

    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _are_counted(table: Table, campaign_names: list[str]) -> list[bool]:
    """Say of each row whether its run counts. Of those that `calibrant export` lists, not all do."""
    statuses = table.text("status") if table.has("status") and "status" not in campaign_names else []
    if not statuses or not set(statuses) <= _STATUSES:
        return [True] * len(table.rows)
    purposes = table.text("purpose") if table.has("purpose") else [""] * len(statuses)
    pairs = zip(statuses, purposes, strict=True)
    return [status in ("done", "failed") and purpose not in UNCOUNTED_PURPOSES for status, purpose in pairs]
