"""Reading runs from a table, in one file or in two whose rows match.

A *long* table has a column for the coordinate, and a row for each run and value of it. A *wide* table has a row for
each run, and a column for each point of a curve.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output
from calibrant.errors import InputError, suggest
from calibrant.imports.run import Inputs, RawOutput, Run, inputs_in_file, names_in_file
from calibrant.store.ledger import UNCOUNTED_PURPOSES
from calibrant.tables.cells import folded, is_number, parse_number
from calibrant.tables.reading import read_block, read_table
from calibrant.tables.table import MOST_SUGGESTED_COLUMNS, Table

# The words that `calibrant export` writes in its column `status`.
_STATUSES = {"done", "failed", "pending", "withdrawn"}
# The names of a column that tells the runs of a long table apart.
_LABEL_COLUMNS = ("run", "run_id", "eval_id", "id")


def read_runs(campaign: Campaign, inputs_path: Path, outputs_path: Path | None) -> list[Run]:
    """Return the runs in a long or a wide table, whose outputs may lie in a second file."""
    input_names = [*campaign.keys.parameters, *campaign.keys.controls]
    output_names = [name for output in campaign.outputs for name in names_in_file(campaign, output)]
    if campaign.coordinate:
        output_names.append(campaign.coordinate)

    if outputs_path is None:
        inputs_table = read_table(inputs_path, input_names + output_names)
        outputs_table = inputs_table
    else:
        inputs_table = read_table(inputs_path, input_names)
        outputs_table = _read_second_file(campaign, outputs_path, inputs_table, output_names)

    inputs = _inputs_by_row(campaign, inputs_table)
    if campaign.coordinate and outputs_table.has(campaign.coordinate):
        rows_and_runs = _long_runs(campaign, outputs_table, inputs)
    else:
        rows_and_runs = _wide_runs(campaign, outputs_table, inputs)

    if _is_export(inputs_table, input_names + output_names):
        return _exported_runs(inputs_table, rows_and_runs)
    return [run for _, run in rows_and_runs]


def _read_second_file(campaign: Campaign, path: Path, inputs_table: Table, output_names: list[str]) -> Table:
    """Read the file of outputs, which must have a row of values for each row of the `inputs_table`.

    Its header may be all numbers (the coordinate's values) or be left out, so the count of rows tells if it has one.
    """
    block = read_block(path)
    first_row = block.rows[0]
    starts_with_numbers = all(map(is_number, first_row))
    row_count = len(inputs_table.rows)

    if len(block.rows) == row_count + 1:
        return Table(path, first_row, block.rows[1:], block.lines[1:], frozenset(output_names))

    if len(block.rows) == row_count and starts_with_numbers:
        return _with_implied_header(campaign, block, inputs_table)

    # Under a header of names, the usual reader may find the right rows, since it skips a row of units and the like.
    table = replace(block, rows=block.rows[1:]) if starts_with_numbers else read_table(path, output_names)
    if len(table.rows) != row_count:
        raise InputError(
            f"{path}: it has {len(table.rows)} rows of values, but {inputs_table.path.name} has {row_count}. "
            "Give both a row for each run, in the same order."
        )
    return table


def _with_implied_header(campaign: Campaign, block: Table, inputs_table: Table) -> Table:
    """Name the columns of a file of outputs that has no header. Raises `InputError` unless the campaign tells how.

    They are the points of a curve if the campaign lists `coordinates`, or else the scalar outputs in their order.
    """
    width = len(block.rows[0])
    table_keys = campaign.keys.simulator.table
    if table_keys and table_keys.coordinates:
        return replace(block, header=[str(index + 1) for index in range(width)])
    if not campaign.coordinate and width == len(campaign.outputs):
        return replace(block, header=[output.name for output in campaign.outputs])
    raise InputError(
        f"{block.path}: it has as many lines of numbers as {inputs_table.path.name} has runs, so none is left for a "
        "header. Add a first line with the outputs' names or the coordinate's values; or, if it has one, the missing "
        "run."
    )


def _inputs_by_row(campaign: Campaign, table: Table) -> list[Inputs]:
    """Return the parameters and controls on each row. Raises `InputError` for an empty cell among them."""

    def error_for_missing(name: str) -> InputError:
        hint = suggest(name, table.header[:MOST_SUGGESTED_COLUMNS])
        return InputError(f"{table.path}: there is no column '{name}'. {hint}")

    columns: dict[str, list[float] | list[str]] = {}
    for name, is_text in inputs_in_file(campaign, table.has, error_for_missing).items():
        if is_text:
            columns[name] = table.text(name)
            empty_rows = np.flatnonzero([cell == "" for cell in columns[name]])
        else:
            numbers = table.numbers(name)
            columns[name] = numbers.tolist()
            empty_rows = np.flatnonzero(np.isnan(numbers))

        if empty_rows.size:
            place = table.place(int(empty_rows[0]))
            raise InputError(f"{place}: '{name}' has no value. Give each run's inputs on all its rows.")

    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _column_of(campaign: Campaign, table: Table, output: Output) -> str:
    """Return the first of an output's names that the table has; or its own name, for an error to mention."""
    for name in names_in_file(campaign, output):
        if table.has(name):
            return name
    return output.name


# Tables that `calibrant export` wrote.


def _is_export(table: Table, campaign_names: list[str]) -> bool:
    """Return whether a table has a column `status` as `calibrant export` writes it, and not one of the user's own."""
    if not table.has("status") or "status" in campaign_names:
        return False
    return set(table.text("status")) <= _STATUSES


def _exported_runs(table: Table, rows_and_runs: Iterator[tuple[int, Run]]) -> list[Run]:
    """Return the runs that an export's `status` calls done or failed, less those whose `purpose` is outside the budget.

    Each run comes with its first row in the table.
    """
    statuses = table.text("status")
    purposes = table.text("purpose") if table.has("purpose") else [""] * len(statuses)

    runs = []
    for row, run in rows_and_runs:
        if purposes[row] in UNCOUNTED_PURPOSES:
            continue
        if statuses[row] == "done":
            runs.append(run)
        elif statuses[row] == "failed":
            runs.append(Run(run.inputs, reason=f"its table says that it failed\n{table.place(row)}"))
    return runs


# Long tables.


def _long_runs(campaign: Campaign, table: Table, inputs: list[Inputs]) -> Iterator[tuple[int, Run]]:
    """Yield (index of its first row, run) for each run of a long table. `inputs` holds each row's inputs."""
    coordinate = table.numbers(str(campaign.coordinate))
    columns = [table.numbers(_column_of(campaign, table, output), breakdowns=True) for output in campaign.outputs]

    groups = _group_rows(table, inputs)
    is_each_row_alone = len(inputs) > 1 and len(groups) == len(inputs)
    if is_each_row_alone and any(output.shape == "curve" for output in campaign.outputs):
        raise InputError(f"{table.path}: no two rows have the same inputs, so no run has a curve. Check the columns.")

    for group in groups:
        for rows in _split_repeats(group, coordinate):
            curve_rows = rows[~np.isnan(coordinate[rows])]
            raw_outputs = {}
            for output, values in zip(campaign.outputs, columns, strict=True):
                is_curve = output.shape != "scalar" and np.isfinite(values[curve_rows]).any()
                if is_curve:
                    raw_outputs[output.name] = RawOutput(coordinate[curve_rows], values[curve_rows])
                else:
                    raw_outputs[output.name] = RawOutput(None, values[rows])

            first_row = int(rows.min())
            yield first_row, Run.of(campaign, inputs[first_row], raw_outputs, table.place(first_row))


def _group_rows(table: Table, inputs: list[Inputs]) -> list[list[int]]:
    """Return the groups of rows that have the same inputs, and the same label if a column like `run` gives one."""
    groups: dict[tuple[float | str, ...], list[int]] = {}
    for row, (label, row_inputs) in enumerate(zip(_run_labels(table), inputs, strict=True)):
        groups.setdefault((label, *row_inputs.values()), []).append(row)
    return list(groups.values())


def _run_labels(table: Table) -> list[str]:
    """Return the label of each row's run, or empty labels if the table has none."""
    no_labels = [""] * len(table.rows)
    label_column = next((name for name in _LABEL_COLUMNS if table.has(name)), None)
    if label_column is None:
        return no_labels

    labels = table.text(label_column)
    # Labels that all differ number the rows, and not the runs.
    return no_labels if len(set(labels)) == len(labels) else labels


def _split_repeats(group: list[int], coordinate: Array) -> list[Array]:
    """Return the rows of each run in a group of rows with the same inputs, in the order of the coordinate.

    A group is usually one run. If it has several values of the coordinate and each occurs n times, the run was
    repeated: the k-th occurrence of each value belongs to the k-th of n runs.
    """
    rows = np.array(group)[np.argsort(coordinate[group], kind="stable")]
    _, counts = np.unique(coordinate[rows], return_counts=True)
    occur_equally_often = len(counts) > 1 and np.ptp(counts) == 0
    repeats = int(counts[0]) if occur_equally_often else 1
    return [rows[start::repeats] for start in range(repeats)]


# Wide tables.


def _wide_runs(campaign: Campaign, table: Table, inputs: list[Inputs]) -> Iterator[tuple[int, Run]]:
    """Yield (index of its row, run) for each run of a wide table. `inputs` holds each row's inputs."""
    coordinates = {}
    values = {}
    for output in campaign.outputs:
        coordinates[output.name], columns = _wide_columns(campaign, table, output)
        values[output.name] = np.column_stack([table.numbers(column, breakdowns=True) for column in columns])

    for row, row_inputs in enumerate(inputs):
        raw_outputs = {name: RawOutput(coordinates[name], values[name][row]) for name in values}
        yield row, Run.of(campaign, row_inputs, raw_outputs, table.place(row))


def _wide_columns(campaign: Campaign, table: Table, output: Output) -> tuple[Array | None, list[int]]:
    """Return a curve's ascending coordinates and the index of each one's column; or None and a scalar's one column."""
    column_name = _column_of(campaign, table, output)
    if output.shape == "scalar" or campaign.coordinate is None:
        return None, [table.index(column_name)]

    numbers_by_column = _curve_columns(campaign, table, output)
    if not numbers_by_column:
        if output.shape == "either" and table.has(column_name):
            return None, [table.index(column_name)]
        raise InputError(
            f"{table.path}: there is no curve of '{output.name}'. Give a column '{campaign.coordinate}' and a row for "
            f"each of its values; or a column for each, named like '{output.name}_0.5'."
        )

    columns = np.array(list(numbers_by_column))
    coordinates = _coordinates(campaign, table, np.array(list(numbers_by_column.values())))
    order = np.argsort(coordinates)
    return coordinates[order], columns[order].tolist()


def _curve_columns(campaign: Campaign, table: Table, output: Output) -> dict[int, float]:
    """Return the index of each column that holds a point of an output's curve, with the number in its name."""
    pattern = _curve_column_pattern(campaign, output)
    # An input or another output may be called like a point of this curve: `y0`, say.
    reserved = {*campaign.keys.parameters, *campaign.keys.controls, *campaign.keys.outputs}

    numbers_by_column = {}
    for index, name in enumerate(table.header):
        match = pattern.fullmatch(folded(name))
        if match is None or name in reserved:
            continue
        value = parse_number(match[1].replace(",", "."))
        if value is not None:
            numbers_by_column[index] = value
    return numbers_by_column


def _curve_column_pattern(campaign: Campaign, output: Output) -> re.Pattern[str]:
    """Return the pattern of names like `y_0.5`, `y(0.5)` or `y t=0.5`, whose one group is the number.

    The only curve's columns may be called just `0.5`. It matches `folded` names: in lower case, with spaces for `_`.
    """
    names = "|".join(re.escape(folded(name)) for name in names_in_file(campaign, output))
    output_part = rf"(?:{names})[ .@:(\[]*"
    curve_count = sum(candidate.shape != "scalar" for candidate in campaign.outputs)
    if curve_count == 1:
        output_part = f"(?:{output_part})?"

    coordinate = re.escape(folded(str(campaign.coordinate)))
    coordinate_part = rf"(?:{coordinate} ?=? ?)?"
    number_part = r"([+-]?[\d.,]+(?:[ed][+-]?\d+)?)"
    closing_bracket = r"[)\]]?"
    return re.compile(output_part + coordinate_part + number_part + closing_bracket)


def _coordinates(campaign: Campaign, table: Table, numbers: Array) -> Array:
    """Return the coordinate of each column of a curve: as the campaign lists them, or else the `numbers` in the names.

    Raises `InputError` if those numbers repeat, or may merely count the columns.
    """
    table_keys = campaign.keys.simulator.table
    if table_keys and table_keys.coordinates:
        listed = table_keys.coordinates
        if len(listed) != len(numbers):
            message = f"there are {len(listed)}, but {table.path.name} has {len(numbers)} columns of a curve."
            raise campaign.source.error(["simulator", "table", "coordinates"], message)
        return np.array(listed)

    # Numbers like 0, 1, 2, ... are believed only if every measurement lies at one of them.
    looks_like_count = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    grids = [grid for grid in campaign.grids.values() if grid is not None]
    holds_measured = all(np.isin(grid, numbers).all() for grid in grids)
    has_repeats = len(np.unique(numbers)) < len(numbers)
    if has_repeats or (looks_like_count and not holds_measured):
        raise InputError(
            f"{table.path}: the columns numbered {numbers[0]:g} to {numbers[-1]:g} may count points rather than give "
            f"values of '{campaign.coordinate}'. List those values: "
            'table = { inputs = "...", coordinates = [...] }.'
        )
    return numbers
