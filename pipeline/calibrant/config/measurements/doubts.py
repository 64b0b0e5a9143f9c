"""Notices of what is read as it stands, though it may be meant otherwise. Each could be right, so few are refused."""

import re
from collections.abc import Sequence

from calibrant import spelling
from calibrant.errors import InputError
from calibrant.io.tables.cells import BOUND_SIGNS, folded, is_missing, looks_numeric, matching_columns, without_unit
from calibrant.io.tables.form import BESIDE_FILE
from calibrant.io.tables.table import Table

# This many rows show whether a column holds numbers.
_ROWS_EXAMINED = 50


def question_columns(table: Table, outputs: Sequence[str], known: Sequence[str]) -> None:
    """Give a notice of each unused column that may bear on the used ones. Raise `InputError` if one surely does.

    `known` are all the names of columns that the campaign uses, among them the `outputs`.
    """
    used = {index for name in known for index in matching_columns(name, table.header)}
    unused = [index for index in range(len(table.header)) if index not in used]
    if not unused:
        return
    output_indices = [table.index(name) for name in outputs if table.has(name)]
    for index in unused:
        if index - 1 in output_indices or index + 1 in output_indices:
            _question_signs(table, index, unused)
    for name in known:
        if table.has(name) and name not in table.form.columns:
            _question_letter_case(table, name, unused)
            if name in outputs:
                _question_further_series(table, name, unused)


def _holds_values(table: Table, index: int) -> bool:
    return any(looks_numeric(cells[index]) for cells in table.rows[:_ROWS_EXAMINED])


def _question_signs(table: Table, index: int, unused: list[int]) -> None:
    """Question signs like "<" in a column beside an output, unless an unused column of values is beside it too."""
    if _holds_values(table, index) or any(
        near in unused and _holds_values(table, near) for near in (index - 1, index + 1)
    ):
        return
    cells = table.text(index)
    distinct = set(cells)
    sign = next((sign for sign in BOUND_SIGNS if sign in distinct), None)
    if sign is None:
        return

    side = "below" if sign in "<≤" else "above"
    heading = table.header[index]
    complaint = (
        f"{table.place(cells.index(sign))}: '{sign}' in column '{heading}' seems to mark a value as a limit. "
        f"If so, give its output {spelling.entry('censored', {side: {'column': heading, 'equals': sign}})}."
    )
    other_cells = distinct - set(BOUND_SIGNS)
    if other_cells and all(cell == "=" or is_missing(cell) for cell in other_cells):
        raise InputError(f"{complaint} Else empty the cell.")
    table.account.notify(complaint)  # Signs on every row may be directions, and among words they may be remarks.


def _question_letter_case(table: Table, name: str, unused: list[int]) -> None:
    """Question a "T" that is taken for `t` where there is a "time" as well."""
    heading = table.header[table.index(name)]
    if len(name) > 1 or without_unit(heading) == name:
        return
    for index in unused:
        other = table.header[index]
        if folded(other).startswith(folded(name)) and _holds_values(table, index):
            table.account.notify(
                f"{table.path}: '{heading}' is taken for '{name}', though there is a column '{other}' too. Say which "
                f"is meant, like {spelling.keyword('columns', {name: other})} {BESIDE_FILE}."
            )
            return


def _question_further_series(table: Table, output: str, unused: list[int]) -> None:
    """Question a "y.1" beside `y`, as pandas numbers repeats, and a column just after `y` that has no heading."""
    own_index = table.index(output)
    numbered = re.compile(rf"{re.escape(folded(output))}[ .]\d+")
    for index in unused:
        heading = table.heading(index)
        is_under_merged_cell = not heading and index == own_index + 1
        if (is_under_merged_cell or numbered.fullmatch(folded(without_unit(heading)))) and _holds_values(table, index):
            table.account.notify(
                f"{table.path}: column {index + 1} seems to hold more values of '{output}', but only column "
                f"{own_index + 1} is read. To read all, head them like '{output}_A', '{output}_B' and give "
                f'wide = "specimen" {BESIDE_FILE}; else {spelling.keyword("columns", {output: own_index + 1})}.'
            )
            return
