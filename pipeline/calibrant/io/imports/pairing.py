"""Making sure that a file of inputs and a file of outputs list the same runs in the same order.

Their rows are paired by position. Whatever else tells the runs apart, a label or an input, must bear that out.
"""

import re

import numpy as np

from calibrant.errors import InputError
from calibrant.io.imports.labels import comparable, possible_run_labels
from calibrant.io.tables.cells import number_in, without_unit
from calibrant.io.tables.table import Table

# Like the 7 of "job_007" or "case7.out".
_LAST_NUMBER = re.compile(r"(\d{1,18})\D*$")


def require_same_order(inputs_table: Table, outputs_table: Table, input_names: list[str]) -> None:
    """Raise `InputError` if the labels or the shared columns of two files contradict pairing them row by row."""
    is_confirmed = False
    for heading in inputs_table.header:
        name = without_unit(heading)
        matches = [index for index, other in enumerate(outputs_table.header) if without_unit(other) == name]
        if not name or len(matches) != 1:
            continue
        expected = inputs_table.text(inputs_table.header.index(heading))
        cells = outputs_table.text(matches[0])
        tells_runs_apart = 2 * len(set(expected)) > len(expected)

        row = None
        if name in input_names:
            row = _first_out_of_order(expected, cells)
        if row is None and (tells_runs_apart or name in input_names):
            row = _first_moved(expected, cells)
        if row is not None:
            raise _mismatch(inputs_table, outputs_table, row, cells[row], expected[row], name)
        is_confirmed |= tells_runs_apart and (name in input_names or cells == expected)

    _require_same_labels(inputs_table, outputs_table, is_confirmed)


def _require_same_labels(inputs_table: Table, outputs_table: Table, is_confirmed: bool) -> None:
    """Raise `InputError` if the outputs' labels contradict those of the inputs; or, without those, the rows' count.

    `is_confirmed` says that some other column shows the rows to match.
    """
    labels = possible_run_labels(outputs_table)
    expected = possible_run_labels(inputs_table)
    if labels is None or is_confirmed:
        return

    if expected is not None:
        row = _first_moved(expected, labels)
        if row is None:
            row = _first_miscounted(expected, labels)
        if row is not None:
            raise _mismatch(inputs_table, outputs_table, row, labels[row], expected[row], "run")
        return

    numbers = _numbers_in(labels)
    if numbers is None or max(numbers) - min(numbers) + 1 != len(numbers):
        return
    for row, number in enumerate(numbers):
        if number != min(numbers) + row:
            raise InputError(
                f"{outputs_table.place(row)}: run '{labels[row]}' is out of order, and {inputs_table.path.name} does "
                "not name its runs. Sort the runs by their numbers, or give that file a column `run` too."
            )


def _first_moved(expected: list[str], cells: list[str]) -> int | None:
    """Return the first row at which two columns differ that hold the same labels; or else None."""
    expected = [comparable(cell) for cell in expected]
    cells = [comparable(cell) for cell in cells]
    if set(expected) != set(cells):
        return None
    return next((row for row, cell in enumerate(cells) if cell != expected[row]), None)


def _first_out_of_order(expected: list[str], cells: list[str]) -> int | None:
    """Return the first row at which two columns of one input rank the runs differently; or else None.

    Ranks are compared since one file may round the input, or have it in another unit.
    """
    pairs = [[number_in(cell) for cell in pair] for pair in zip(expected, cells, strict=True)]
    rows = np.array([row for row, pair in enumerate(pairs) if None not in pair], dtype=int)
    first, second = np.array([pairs[row] for row in rows], dtype=float).reshape(-1, 2).T

    order = np.lexsort((second, first))
    misplaced = rows[order][second[order] != np.sort(second)]
    return int(misplaced.min()) if misplaced.size else None


def _first_miscounted(expected: list[str], labels: list[str]) -> int | None:
    """Return the first row at which two columns that number the runs alike fall out of step; or else None.

    They number alike if most numbers are in both, or if all are once each counts from its lowest. Otherwise each file
    has its own way to count, as with a scheduler's job numbers.
    """
    expected_numbers = _numbers_in(expected)
    numbers = _numbers_in(labels)
    if expected_numbers is None or numbers is None:
        return None

    shifts = np.subtract(numbers, expected_numbers)
    is_shifted_copy = np.ptp(np.sort(numbers) - np.sort(expected_numbers)) == 0
    is_mostly_shared = 2 * len(set(numbers) & set(expected_numbers)) > len(numbers)
    if np.ptp(shifts) == 0 or not (is_shifted_copy or is_mostly_shared):
        return None
    right_shift = min(numbers) - min(expected_numbers) if is_shifted_copy else 0
    return int(np.flatnonzero(shifts != right_shift)[0])


def _numbers_in(labels: list[str]) -> list[int] | None:
    """Return the last number in each label, or None unless each has one of its own."""
    matches = [_LAST_NUMBER.search(label) for label in labels]
    numbers = [int(match[1]) for match in matches if match]
    return numbers if len(set(numbers)) == len(labels) else None


def _mismatch(inputs_table: Table, outputs_table: Table, row: int, cell: str, expected: str, name: str) -> InputError:
    """Return the error for a row that has `cell` under `name`, where the file of inputs has `expected`."""
    return InputError(
        f"{outputs_table.place(row)}: this is {name} '{cell}', where {inputs_table.path.name} has "
        f"'{expected}'. Sort both files alike, with the same runs in each; or rename the column, if it means "
        "something else here."
    )
