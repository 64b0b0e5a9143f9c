"""Finding the units that a file states less plainly than in brackets: as "y/mm", in its preamble, or in a column.

Such a text may be something else, like the length in "x/L" or the machine in a column "unit". So it counts only where
it measures the same kind of quantity as a unit that is stated for the column elsewhere.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from calibrant import spelling
from calibrant.errors import InputError
from calibrant.io.tables.cells import folded, is_missing
from calibrant.io.tables.form import BESIDE_FILE
from calibrant.io.tables.table import Table
from calibrant.io.tables.units import StatedUnit, are_convertible, convertible_among, disagree

_UNIT_HEADINGS = ("unit", "units", "uom", "einheit")


def with_implied_units(tables: list[Table], columns: Sequence[str], declared: Mapping[str, StatedUnit]) -> list[Table]:
    """Return the tables with the units that they imply for some `columns`, so that those are compared like others.

    Raises `InputError` if a column's rows are in different units.
    """
    tables = list(tables)
    for column in columns:
        candidates = {}
        for number, table in enumerate(tables):
            if table.has(column):
                unit = table.unit(column)
                candidates[number] = [unit] if unit else [_unit_of_rows(table, column), *table.possible_units(column)]

        for number, own in candidates.items():
            table = tables[number]
            elsewhere = [declared[column].unit] if column in declared else []
            elsewhere += [unit for other, units in candidates.items() if other != number for unit in units]
            unit = next(filter(None, (convertible_among(own, other) for other in dict.fromkeys(elsewhere))), "")
            if unit and not table.unit(column):
                tables[number] = replace(table, units={**table.units, table.index(column): unit})
    return tables


def _unit_of_rows(table: Table, column: str) -> str:
    """Return the unit that a column like "y unit", or a "unit" just after this one, gives its values; or else ""."""
    index = table.index(column)
    own_headings = [f"{folded(column)} {heading}" for heading in _UNIT_HEADINGS]
    for unit_index, heading in enumerate(map(folded, table.header)):
        is_unit_column = heading in own_headings or (heading in _UNIT_HEADINGS and unit_index == index + 1)
        if is_unit_column and heading not in map(folded, table.claimed):
            return _one_unit(table, column, unit_index)
    return ""


def _one_unit(table: Table, column: str, unit_index: int) -> str:
    """Return the first of the units beside a column's values. Raise `InputError` if another is of another size."""
    first_rows: dict[str, int] = {}
    for row, (value, unit) in enumerate(zip(table.text(column), table.text(unit_index), strict=True)):
        if not is_missing(value) and not is_missing(unit):
            first_rows.setdefault(unit, row)

    first = next(iter(first_rows), "")
    if not all(are_convertible(unit, first) for unit in first_rows):
        return ""
    for unit, row in first_rows.items():
        if disagree(unit, first):
            raise InputError(
                f"{table.place(row)}: '{column}' is in '{unit}' here, but in '{first}' above. Use one unit; or if only "
                f"the label is wrong, give {spelling.keyword('units', {column: first})} {BESIDE_FILE}."
            )
    return first
