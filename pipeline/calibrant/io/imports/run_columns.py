"""Reading a file of outputs that has a row for each value of the coordinate, and a column for each run."""

import re
from dataclasses import replace

import numpy as np

from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.labels import comparable, possible_run_labels
from calibrant.io.imports.run import names_in_file, output_columns
from calibrant.io.tables.cells import is_number, is_value, matching_columns
from calibrant.io.tables.limits import require_room
from calibrant.io.tables.reading import read_table
from calibrant.io.tables.table import Table
from calibrant.io.tables.wide import after_name, unit_of_column, without_real_unit


def read_run_columns(campaign: Campaign, block: Table, inputs_table: Table) -> Table | None:
    """Return such a file as a long table, with the rows of one run after another; or None if it is no such file.

    `block` is the file as `read_block` gives it. The runs come in the order of the `inputs_table`.
    """
    if not campaign.frame.names:
        return None
    run_count = len(inputs_table.rows)
    table = _with_named_coordinates(campaign, block) or _without_header(campaign, block, run_count)
    if table is None:
        return None

    labels_by_output = _labels_by_output(campaign, table)
    columns_by_output = {
        name: _in_order_of_runs(table, labels, inputs_table) for name, labels in labels_by_output.items()
    }
    coordinates = [table.index(name) for name in campaign.frame.names]
    require_room(table.path, run_count * len(table.rows), len(table.rows) * len(table.header) * (len(coordinates) + 1))
    rows = []
    for run in range(run_count):
        columns = [*coordinates, *(columns[run] for columns in columns_by_output.values())]
        rows += [[str(run), *(cells[column] for column in columns)] for cells in table.rows]

    units = [table.unit(column) for column in coordinates]
    units += [_shared_unit(table, columns) for columns in columns_by_output.values()]
    spans = [f"{table.header[columns[0]]} … {table.header[columns[-1]]}" for columns in columns_by_output.values()]
    table.account.facts.append("a column for each run")
    table.account.headings = ["", *(table.header[column] for column in coordinates), *spans]
    header = ["run", *campaign.frame.names, *columns_by_output]
    return replace(table, header=header, rows=rows, lines=table.lines * run_count, units=dict(enumerate(units, 1)))


def _with_named_coordinates(campaign: Campaign, block: Table) -> Table | None:
    """Return the file as a table if it has a column of each coordinate, and none that is just an output's."""
    first_name = campaign.frame.names[0]
    form = block.form
    if not matching_columns(first_name, block.rows[0]) and first_name not in form.columns and form.header is None:
        return None
    table = read_table(block.path, campaign.frame.names, form)
    has_output = any(map(table.has, output_columns(campaign)))
    if has_output or not all(table.has(name) for name in campaign.frame.names):
        table.account.unregister()
        return None
    return table


def _without_header(campaign: Campaign, block: Table, run_count: int) -> Table | None:
    """Return a bare block of numbers as a table, if its shape shows it to have a column for each run.

    The coordinate is its first column, or else is listed under `coordinates`.
    """
    if len(campaign.frame.names) > 1 or not all(map(is_value, block.rows[0])):
        return None
    listed = campaign.table.coordinates if campaign.table else None
    width = len(block.header)
    has_row_for_each_run = len(block.rows) in (run_count, run_count + 1)
    header = [campaign.frame.names[0], *(str(run + 1) for run in range(run_count))]

    if listed and (len(block.rows), width) == (len(listed), run_count) and not has_row_for_each_run:
        block = replace(block, rows=[[repr(value), *cells] for value, cells in zip(listed, block.rows, strict=True)])
    elif listed or width != run_count + 1 or not _rises(block):
        return None
    elif has_row_for_each_run:
        raise InputError(
            f"{block.path}: it could have a row for each run, or a column for each after the coordinate's. "
            f'Add a header, like "{campaign.data.outputs[0].name}_0.5,…" or "{header[0]},run1,…".'
        )
    block.account.register()
    return replace(block, header=header)


def _rises(block: Table) -> bool:
    """Say whether a block's first column holds numbers that rise from row to row."""
    return all(is_number(cells[0]) for cells in block.rows) and bool((np.diff(block.numbers(0)) > 0).all())


def _labels_by_output(campaign: Campaign, table: Table) -> dict[str, dict[int, str]]:
    """Return each output's columns, with what their headings say of the run. One output's need not name it."""
    coordinates = [table.index(name) for name in campaign.frame.names]
    headings = {
        column: without_real_unit(heading)
        for column, heading in enumerate(table.header)
        if column not in coordinates and heading
    }
    output_by_name = {name: output.name for output in campaign.data.outputs for name in names_in_file(campaign, output)}

    labels_by_output: dict[str, dict[int, str]] = {output.name: {} for output in campaign.data.outputs}
    for column, heading in headings.items():
        for name in sorted(output_by_name, key=len, reverse=True):
            label = after_name(heading, name)
            if label is not None:
                labels_by_output[output_by_name[name]][column] = label
                break

    first_name = campaign.data.outputs[0].name
    if len(campaign.data.outputs) == 1 and not labels_by_output[first_name]:
        return {first_name: headings}
    for name, labels in labels_by_output.items():
        if not labels:
            raise InputError(
                f"{table.path}: there is no column '{name}', nor one for each run, named like '{name}_run1'. Add them."
            )
    return labels_by_output


def _in_order_of_runs(table: Table, labels: dict[int, str], inputs_table: Table) -> list[int]:
    """Return each run's column: by its label if the file of inputs has those, and else from left to right."""
    column_by_label = {comparable(label): column for column, label in labels.items()}
    wanted = [comparable(label) for label in possible_run_labels(inputs_table) or []]
    if wanted and len(column_by_label) == len(labels) and set(wanted) <= set(column_by_label):
        return [column_by_label[label] for label in wanted]

    run_count = len(inputs_table.rows)
    if len(labels) != run_count:
        raise InputError(
            f"{table.path}: it has {len(labels)} columns of runs, but {inputs_table.path.name} has {run_count} runs. "
            "Give each run one column, and name it as a column `run` of that file does."
        )
    if not _ascend(list(labels.values())) or not _ascend(wanted):
        raise InputError(
            f"{table.path}: its columns may be in another order than the runs of {inputs_table.path.name}. "
            "Name each as a column `run` of that file does."
        )
    return list(labels)


def _ascend(labels: list[str]) -> bool:
    """Say whether the numbers in which some labels end rise. Labels without numbers are in no order, and pass."""
    endings = [re.search(r"\d{1,18}$", label) for label in labels]
    numbers = [int(ending[0]) for ending in endings if ending]
    return numbers == sorted(numbers)


def _shared_unit(table: Table, columns: list[int]) -> str:
    """Return the unit of one output's columns, or raise `InputError` if they state several."""
    units = sorted({unit_of_column(table, column) for column in columns} - {""})
    if len(units) > 1:
        raise InputError(f"{table.path}: some runs are in '{units[0]}' and some in '{units[1]}'. Use one unit.")
    return units[0] if units else ""
