"""The runs of a wide table, which has a row for each run and a column for each point of a curve."""

from collections.abc import Iterator

import numpy as np

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.curve_headings import curve_columns
from calibrant.io.imports.run import Inputs, RawOutput, Run, column_of, names_in_file, require_origin
from calibrant.io.tables.dates import days_from, is_date, parse_datetimes
from calibrant.io.tables.table import Table
from calibrant.io.tables.units import StatedUnit, in_stated_unit
from calibrant.io.tables.wide import after_name, unit_of_column, without_real_unit
from calibrant.model.data.measurements import Output


def wide_runs(campaign: Campaign, table: Table, inputs: list[Inputs], reasons: list[str]) -> Iterator[tuple[int, Run]]:
    """Yield (index of its row, run) for each run of a wide table.

    For each row, `inputs` holds its inputs, and `reasons` why it says that its run failed, or else "".
    """
    if campaign.frame.places is not None:
        raise InputError(
            f"{table.path}: a field or a path needs a row for each run and point. Give it the columns "
            f"{', '.join(campaign.frame.names)}."
        )
    coordinates = {}
    values = {}
    for output in campaign.data.outputs:
        coordinates[output.name], columns = _wide_columns(campaign, table, output)
        values[output.name] = _values(campaign, table, output, columns)

    for row, row_inputs in enumerate(inputs):
        if reasons[row]:
            yield row, Run(row_inputs, reason=f"{reasons[row]}\n{table.place(row)}")
            continue
        raw_outputs = {name: RawOutput(coordinates[name], values[name][row]) for name in values}
        yield row, Run.of(campaign, row_inputs, raw_outputs, table.place(row))


def _values(campaign: Campaign, table: Table, output: Output, columns: list[int]) -> Array:
    """Return an output's values (runs, points) from some columns, in the campaign's unit."""
    parts = []
    for column in columns:
        unit = table.form.units.get(output.name) or unit_of_column(table, column)
        own = StatedUnit(unit, str(table.path))
        numbers = table.numbers(column, failed_numbers=True)
        parts.append(in_stated_unit(numbers, output.name, own, campaign.units.get(output.name), table.form.convert))
    values = np.column_stack(parts)

    headings = [table.header[column] for column in columns]
    table.account.further_headings.update(headings)
    table.account.use(" … ".join(dict.fromkeys([headings[0], headings[-1]])), output.name, values)
    return values


def _wide_columns(campaign: Campaign, table: Table, output: Output) -> tuple[Array | None, list[int]]:
    """Return a curve's ascending coordinates and the index of each one's column; or None and a scalar's one column."""
    column_name = column_of(campaign, table, output)
    if output.shape == "scalar" or campaign.data.coordinate is None:
        return None, [table.index(column_name)]

    days_by_column = _dated_columns(campaign, table, output)
    if days_by_column:
        return np.sort(list(days_by_column.values())), sorted(days_by_column, key=days_by_column.__getitem__)

    numbers_by_column = curve_columns(campaign, table, output)
    if not numbers_by_column:
        if output.shape == "either" and table.has(column_name):
            return None, [table.index(column_name)]
        raise InputError(
            f"{table.path}: there is no curve of '{output.name}'. Give a column "
            f"'{campaign.data.coordinate}' and a row for "
            f"each of its values; or a column for each, named like '{output.name}_0.5'."
        )

    columns = np.array(list(numbers_by_column))
    require_origin(campaign, table.path)
    coordinates = _coordinates(campaign, table, np.array(list(numbers_by_column.values())))
    order = np.argsort(coordinates)
    return coordinates[order], columns[order].tolist()


def _dated_columns(campaign: Campaign, table: Table, output: Output) -> dict[int, float]:
    """Return the index of each column named like `y_2024-02-27`, with its days. An only curve's may be just dates."""
    origin = campaign.frame.origin
    if origin is None:
        return {}
    is_only_curve = sum(candidate.shape != "scalar" for candidate in campaign.data.outputs) == 1

    dates: dict[int, str] = {}
    for index, heading in enumerate(map(without_real_unit, table.header)):
        endings = [after_name(heading, name) for name in names_in_file(campaign, output)]
        if is_only_curve:
            endings.append(heading)
        for ending in endings:
            if ending and is_date(ending):
                dates[index] = ending
    datetimes = parse_datetimes(list(dates.values()), table.form.date_format, lambda _: f"{table.path}, in its header")
    if len(np.unique(datetimes)) < len(datetimes):
        raise InputError(f"{table.path}: two columns of '{output.name}' have the same date. Remove one.")
    return dict(zip(dates, days_from(origin, datetimes).tolist(), strict=True))


def _coordinates(campaign: Campaign, table: Table, numbers: Array) -> Array:
    """Return the coordinate of each column of a curve: as the campaign lists them, or else the `numbers` in the names.

    Raises `InputError` if those numbers repeat, or may merely count the columns.
    """
    if campaign.table and campaign.table.coordinates:
        listed = campaign.table.coordinates
        if len(listed) != len(numbers):
            message = f"there are {len(listed)}, but {table.path.name} has {len(numbers)} columns of a curve."
            raise campaign.error(["simulator", "table", "coordinates"], message)
        return np.array(listed)

    # Numbers like 0, 1, 2, ... are believed only if every measurement lies at one of them.
    looks_like_count = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    grids = [grid for grid in campaign.data.grids.values() if grid is not None]
    holds_measured = all(np.isin(grid, numbers).all() for grid in grids)
    has_repeats = len(np.unique(numbers)) < len(numbers)
    if has_repeats or (looks_like_count and not holds_measured):
        raise InputError(
            f"{table.path}: the columns numbered {numbers[0]:g} to {numbers[-1]:g} may count points rather than give "
            f"values of '{campaign.data.coordinate}'. List those values: "
            'table = { inputs = "...", coordinates = [...] }.'
        )
    return numbers
