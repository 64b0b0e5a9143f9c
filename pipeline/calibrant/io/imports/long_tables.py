"""The runs of a long table, which has a row for each run and value of the coordinate."""

from collections.abc import Iterator

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.labels import run_labels
from calibrant.io.imports.run import Inputs, Run, column_of, require_origin
from calibrant.io.tables.table import Table
from calibrant.simulators.external.curves import rival_of_coordinate
from calibrant.simulators.outputs import differing_repeats

# The names of a column that tells apart a stochastic simulator's runs at the same inputs.
_REPLICATE_COLUMNS = ("seed", "replicate", "rep", "realisation", "realization")
# A run was restarted if its coordinate turns at no more than this share of its rows (shuffled rows turn at half),
_MOST_TURNS_OF_RESTARTS = 0.25
# and if sorting multiplies the sum of its values' steps by more than this. Samples of one curve give about 1.
_ZIGZAG = 2


def long_runs(
    campaign: Campaign, table: Table, inputs: list[Inputs], reasons: list[str], may_be_single_points: bool = False
) -> Iterator[tuple[int, Run]]:
    """Yield (index of its first row, run) for each run of a long table.

    For each row, `inputs` holds its inputs, and `reasons` why it says that its run failed, or else "". If no two rows
    are of one run, a column has most likely been mistaken, unless the caller knows that they `may_be_single_points`.
    """
    _require_clear_coordinates(campaign, table)
    if campaign.frame.dated and not table.holds_datetimes(campaign.frame.dated):
        require_origin(campaign, table.path)
    coordinates = {name: campaign.numbers_in(table, name) for name in campaign.frame.names}
    columns = {}
    for output in campaign.data.outputs:
        name = column_of(campaign, table, output)
        values = table.numbers(name, failed_numbers=True)
        columns[output.name] = table.in_unit(name, values, campaign.units.get(output.name))

    groups = _group_rows(_labels_of_runs(campaign, table), inputs)
    is_each_row_alone = len(inputs) > 1 and len(groups) == len(inputs) and not may_be_single_points
    if is_each_row_alone and not all(reasons) and any(output.shape == "curve" for output in campaign.data.outputs):
        raise InputError(f"{table.path}: no two rows have the same inputs, so no run has a curve. Check the columns.")

    is_curve = campaign.frame.places is None
    coordinate = coordinates[campaign.frame.names[0]]
    for group in groups:
        if is_curve and not any(reasons[row] for row in group):
            _require_curve(campaign, table, group, coordinate, columns)
        for rows in _split_repeats(group, coordinate) if is_curve else [np.array(group)]:
            first_row = int(rows.min())
            failed_row = next((row for row in rows if reasons[row]), None)
            if failed_row is not None:
                yield first_row, Run(inputs[first_row], reason=f"{reasons[failed_row]}\n{table.place(failed_row)}")
                continue
            if is_curve:
                _require_no_restart(campaign, table, rows, coordinate, columns)
            where = {name: column[rows] for name, column in coordinates.items()}
            outputs = {name: column[rows] for name, column in columns.items()}
            yield first_row, Run.of_points(campaign, inputs[first_row], where, outputs, table.place(first_row))


def _require_clear_coordinates(campaign: Campaign, table: Table) -> None:
    """Raise `InputError` if a coordinate could be either of two columns, as `t` could be "T" or "time"."""
    others = [table.header[column] for column in _other_columns(campaign, table)]
    for name in campaign.frame.names:
        heading = table.header[table.index(name)]
        rival = rival_of_coordinate(name, heading, others)
        if rival is not None:
            raise InputError(f"{table.path}: '{name}' could be the column '{heading}' or '{rival}'. Call one '{name}'.")


def _require_no_restart(
    campaign: Campaign, table: Table, rows: Array, coordinate: Array, columns: dict[str, Array]
) -> None:
    """Raise `InputError` if a run goes back and on again with other values, so that its sorted rows would zigzag.

    `rows` are in the order of the coordinate. Rows that merely come in another order give a smoother curve sorted.
    """
    rows = rows[~np.isnan(coordinate[rows])]
    as_written = np.sort(rows)
    steps = np.diff(coordinate[as_written])
    turns = min(np.flatnonzero(steps < 0), np.flatnonzero(steps > 0), key=len)
    if not 0 < len(turns) <= _MOST_TURNS_OF_RESTARTS * len(steps):
        return

    for values in columns.values():
        if np.abs(np.diff(values[rows])).sum() > _ZIGZAG * np.abs(np.diff(values[as_written])).sum():
            row = int(as_written[turns[0] + 1])
            raise InputError(
                f"{table.place(row)}: {campaign.data.coordinate} goes back to {coordinate[row]:g} "
                "within one run, and the values no longer fit the earlier ones. After a restart, remove the rows that "
                "it replaced."
            )


def _require_curve(
    campaign: Campaign, table: Table, group: list[int], coordinate: Array, columns: dict[str, Array]
) -> None:
    """Raise `InputError` if a run's coordinate repeats with other values, as in a field or a loop.

    A run that was repeated is no such case: there the whole coordinate starts again.
    """
    rows = np.array(group)[~np.isnan(coordinate[group])]
    x = coordinate[rows]
    order = np.argsort(x, kind="stable")
    curves = [values[rows][order] for values in columns.values() if np.isfinite(values[rows]).all()]
    repeats = differing_repeats(x[order], curves)
    distinct_count = len(np.unique(x))
    if 2 * len(np.unique(x[order][repeats])) <= distinct_count:
        return

    is_repeated_run = len(x) % distinct_count == 0 and (x.reshape(-1, distinct_count) == x[:distinct_count]).all()
    row = int(rows[order[repeats[0]]])
    other = next((column for column in _other_columns(campaign, table) if _tells_apart(table, column, rows, x)), None)
    is_sorted_by_coordinate = bool((np.diff(x) >= 0).all())
    if other is not None or not (is_repeated_run or is_sorted_by_coordinate):
        mend = f"If it runs along a loop, give `{spelling.keyword('path', True)}` {spelling.under('observations')}"
        if other is not None:
            mend = f"'{table.header[other]}' tells them apart: list it as a `coordinate` or an input, or call it `run`"
        raise InputError(
            f"{table.place(row)}: {campaign.data.coordinate} = {coordinate[row]:g} repeats with "
            f"different values in one run. {mend}."
        )


def _other_columns(campaign: Campaign, table: Table) -> list[int]:
    """Return the indices of the columns that the campaign does not use."""
    used = [*table.claimed, *campaign.output_columns]
    taken = {table.index(name) for name in used if table.has(name)}
    return [index for index in range(len(table.header)) if index not in taken]


def _tells_apart(table: Table, column: int, rows: Array, x: Array) -> bool:
    """Say whether a column has a few values, each of which goes with every value of the coordinate once."""
    cells = [table.rows[row][column] for row in rows]
    pair_count = len(set(zip(cells, x.tolist(), strict=True)))
    return pair_count == len(rows) == len(set(cells)) * len(np.unique(x))


def _group_rows(labels: list[str], inputs: list[Inputs]) -> list[list[int]]:
    """Return the groups of rows that have the same inputs, and the same label."""
    groups: dict[tuple[float | str, ...], list[int]] = {}
    for row, (label, row_inputs) in enumerate(zip(labels, inputs, strict=True)):
        groups.setdefault((label, *row_inputs.values()), []).append(row)
    return list(groups.values())


def _labels_of_runs(campaign: Campaign, table: Table) -> list[str]:
    """Return the label of each row's run, from a column like `run` and any that tells replicates apart; or else ""."""
    columns = [run_labels(table) or []]
    if campaign.stochastic:
        unused = [name for name in _REPLICATE_COLUMNS if name not in table.claimed]
        columns += [table.text(name) for name in unused if table.has(name)]
    # Labels that all differ number the rows, and not the runs.
    columns = [labels for labels in columns if len(set(labels)) < len(labels)]
    return [" ".join(labels[row] for labels in columns) for row in range(len(table.rows))]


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
