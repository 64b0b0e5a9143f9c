"""Runs in a table: a row for each run (wide), or for each run and coordinate (long); in one file or in two."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output
from calibrant.errors import InputError, suggest
from calibrant.imports.run import Curve, Inputs, Run, input_kinds, names_of
from calibrant.store.ledger import OUTSIDE
from calibrant.tables.cells import folded, is_number, number
from calibrant.tables.reading import read_block, read_table
from calibrant.tables.table import Table

_STATUSES = {"done", "failed", "pending", "withdrawn"}
_LABELS = ("run", "run_id", "eval_id", "id")


def read_runs(campaign: Campaign, inputs_file: Path, outputs_file: Path | None) -> list[Run]:
    names = [*campaign.keys.parameters, *campaign.keys.controls]
    wanted = [name for output in campaign.outputs for name in names_of(campaign, output)]
    wanted += [campaign.coordinate] if campaign.coordinate else []
    given = read_table(inputs_file, names + wanted * (outputs_file is None))
    found = given if outputs_file is None else _outputs(campaign, outputs_file, given, wanted)
    inputs = _inputs(campaign, given)
    is_long = bool(campaign.coordinate) and found.has(str(campaign.coordinate))
    runs = _long(campaign, found, inputs) if is_long else _wide(campaign, found, inputs)
    status = given.text("status") if given.has("status") and "status" not in names + wanted else [""]
    if not set(status) <= _STATUSES:
        return [run for _, run in runs]
    # As `calibrant export` writes them.
    purposes = given.text("purpose") if given.has("purpose") else [""] * len(status)
    return [
        run if status[row] == "done" else Run(run.inputs, reason=f"its table says that it failed\n{given.place(row)}")
        for row, run in runs
        if status[row] in ("done", "failed") and purposes[row] not in OUTSIDE
    ]


def _outputs(campaign: Campaign, path: Path, inputs: Table, wanted: list[str]) -> Table:
    """The second of two files. Its first row holds names or coordinates, if it has one row more than the first."""
    block = read_block(path)
    first = block.rows[0]
    if len(block.rows) == len(inputs.rows) + 1:
        return Table(path, first, block.rows[1:], block.lines[1:], frozenset(wanted))
    if len(block.rows) == len(inputs.rows) and all(map(is_number, first)):
        table = campaign.keys.simulator.table
        if table and table.coordinates:
            return replace(block, header=[str(index + 1) for index in range(len(first))])
        if not campaign.coordinate and len(first) == len(campaign.outputs):
            return replace(block, header=[output.name for output in campaign.outputs])
        raise InputError(
            f"{path}: it has as many lines of numbers as {inputs.path.name} has runs, so none is left for a header. "
            "Add a first line with the outputs' names or the coordinate's values; or, if it has one, the missing run."
        )
    named = read_table(path, wanted) if not all(map(is_number, first)) else replace(block, rows=block.rows[1:])
    if len(named.rows) != len(inputs.rows):
        raise InputError(
            f"{path}: it has {len(named.rows)} rows of values, but {inputs.path.name} has {len(inputs.rows)}. "
            "Give both a row for each run, in the same order."
        )
    return named


def _inputs(campaign: Campaign, table: Table) -> list[Inputs]:
    def complain(name: str) -> InputError:
        return InputError(f"{table.path}: there is no column '{name}'. {suggest(name, table.header[:40])}")

    columns: dict[str, list[float] | list[str]] = {}
    for name, is_text in input_kinds(campaign, table.has, complain).items():
        columns[name] = table.text(name) if is_text else table.numbers(name).tolist()
        for row in (row for row, cell in enumerate(columns[name]) if cell == "" or cell != cell):
            raise InputError(f"{table.place(row)}: '{name}' has no value. Give each run's inputs on all its rows.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _long(campaign: Campaign, table: Table, inputs: list[Inputs]) -> Iterator[tuple[int, Run]]:
    along = table.numbers(str(campaign.coordinate))
    columns = {}
    for output in campaign.outputs:
        names = names_of(campaign, output)
        columns[output.name] = table.numbers(next(filter(table.has, names), names[0]), breakdowns=True)
    labels = next((table.text(name) for name in _LABELS if table.has(name)), [""] * len(inputs))
    if len(set(labels)) == len(labels):  # They number the rows, and not the runs.
        labels = [""] * len(inputs)
    groups: dict[tuple[float | str, ...], list[int]] = {}
    for row, (label, one) in enumerate(zip(labels, inputs, strict=True)):
        groups.setdefault((label, *one.values()), []).append(row)
    if len(groups) == len(inputs) > 1 and any(output.shape == "curve" for output in campaign.outputs):
        raise InputError(f"{table.path}: no two rows have the same inputs, so no run has a curve. Check the columns.")
    for group in groups.values():
        ordered = np.array(group)[np.argsort(along[group], kind="stable")]
        counts = np.unique(along[ordered], return_counts=True)[1]
        repeats = int(counts[0]) if len(counts) > 1 and not np.ptp(counts) else 1
        for rows in (ordered[start::repeats] for start in range(repeats)):
            on = rows[~np.isnan(along[rows])]
            curves: dict[str, Curve] = {
                output.name: (along[on], values[on])
                if output.shape != "scalar" and np.isfinite(values[on]).any()
                else (None, values[rows])
                for output, values in zip(campaign.outputs, columns.values(), strict=True)
            }
            first = int(rows.min())
            yield first, Run.of(campaign, inputs[first], curves, table.place(first))


def _wide(campaign: Campaign, table: Table, inputs: list[Inputs]) -> Iterator[tuple[int, Run]]:
    blocks = {}
    for output in campaign.outputs:
        along, columns = _columns(campaign, table, output)
        blocks[output.name] = along, np.column_stack([table.numbers(column, breakdowns=True) for column in columns])
    for row, one in enumerate(inputs):
        curves = {name: (along, values[row]) for name, (along, values) in blocks.items()}
        yield row, Run.of(campaign, one, curves, table.place(row))


def _columns(campaign: Campaign, table: Table, output: Output) -> tuple[Array | None, list[int]]:
    """A curve's columns are called like `y_0.5`, `y(0.5)` or `y t=0.5`; or, for the only curve, `0.5`."""
    names, coordinate = names_of(campaign, output), campaign.coordinate
    if output.shape == "scalar" or coordinate is None:
        return None, [table.index(next(filter(table.has, names), names[0]))]
    alone = sum(one.shape != "scalar" for one in campaign.outputs) == 1
    starts = "|".join(re.escape(folded(name)) for name in names)
    start = rf"(?:{starts})[ .@:(\[]*" if not alone else rf"(?:(?:{starts})[ .@:(\[]*)?"
    pattern = re.compile(rf"{start}(?:{re.escape(folded(coordinate))} ?=? ?)?([+-]?[\d.,]+(?:[ed][+-]?\d+)?)[)\]]?")
    taken = {*campaign.keys.parameters, *campaign.keys.controls, *campaign.keys.outputs}
    found = {
        index: value
        for index, cell in enumerate(table.header)
        if cell not in taken and (match := pattern.fullmatch(folded(cell)))
        if (value := number(match[1].replace(",", "."))) is not None
    }
    if not found:
        if output.shape == "either" and (scalar := list(filter(table.has, names))):
            return None, [table.index(scalar[0])]
        raise InputError(
            f"{table.path}: there is no curve of '{output.name}'. Give a column '{coordinate}' and a row for each of "
            f"its values; or a column for each, named like '{output.name}_0.5'."
        )
    along = _coordinates(campaign, table, np.array(list(found.values())))
    order = np.argsort(along)
    return along[order], np.array(list(found))[order].tolist()


def _coordinates(campaign: Campaign, table: Table, named: Array) -> Array:
    keys = campaign.keys.simulator.table
    if keys and keys.coordinates:
        if len(keys.coordinates) != len(named):
            message = f"there are {len(keys.coordinates)}, but {table.path.name} has {len(named)} columns of a curve."
            raise campaign.source.error(["simulator", "table", "coordinates"], message)
        return np.array(keys.coordinates)
    measured = np.concatenate([grid for grid in campaign.grids.values() if grid is not None] or [named])
    is_count = named[0] in (0, 1) and (np.diff(named) == 1).all()
    if len(np.unique(named)) < len(named) or (is_count and not np.isin(measured, named).all()):
        raise InputError(
            f"{table.path}: the columns numbered {named[0]:g} to {named[-1]:g} may count points rather than give "
            f"values of '{campaign.coordinate}'. List those values: "
            f'table = {{ inputs = "...", coordinates = [...] }}.'
        )
    return named
