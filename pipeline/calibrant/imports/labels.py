"""The labels that a table gives its runs, by which those of two files are matched."""

import re

from calibrant.errors import InputError
from calibrant.tables.cells import folded
from calibrant.tables.table import Table

# The names of a column that tells runs apart.
_LABEL_COLUMNS = ("run", "run_id", "eval_id", "id")
# Like "run 007", whose number is all that counts.
_NUMBERED = re.compile(r"(?:run|sim|simulation|case|eval|sample|r)?[ .#-]*0*(?P<number>\d+)")


def run_labels(table: Table) -> list[str] | None:
    """Return the label of each row's run, or None if the table has no such column."""
    column = next((name for name in _LABEL_COLUMNS if table.has(name)), None)
    return None if column is None else table.text(column)


def comparable(label: str) -> str:
    """Return the form in which labels are compared, so that "Run_007" and "7" are the same."""
    numbered = _NUMBERED.fullmatch(folded(label))
    return numbered["number"] if numbered else folded(label)


def require_same_labels(inputs_table: Table, outputs_table: Table) -> None:
    """Raise `InputError` if two files whose rows should match list the same runs in different orders."""
    of_inputs, of_outputs = run_labels(inputs_table), run_labels(outputs_table)
    if of_inputs is None or of_outputs is None:
        return
    if set(map(comparable, of_inputs)) != set(map(comparable, of_outputs)):  # Each file has its own way to count.
        return
    for row, (expected, label) in enumerate(zip(of_inputs, of_outputs, strict=True)):
        if comparable(expected) != comparable(label):
            raise InputError(
                f"{outputs_table.place(row)}: this is run '{label}', where {inputs_table.path.name} has '{expected}'. "
                "Sort both files alike."
            )
