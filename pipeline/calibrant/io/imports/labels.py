"""The labels that a table gives its runs, by which those of two files are matched."""

import re

from calibrant.io.tables.cells import folded
from calibrant.io.tables.table import Table

# The names of a column that tells runs apart.
_LABEL_COLUMNS = ("run", "run_id", "eval_id", "id")
# Like "case", "Run No" or "sim_id". In a long table, some of these may number the points instead.
_POSSIBLE_LABEL_COLUMN = re.compile(
    r"(run|sim|simulation|case|job|sample|eval|design) ?(id|no\.?|nr\.?|number|name|#)?"
)
# Like "run 007", whose number is all that counts.
_NUMBERED = re.compile(r"(?:run|sim|simulation|case|eval|sample|r)?[ .#-]*0*(?P<number>\d+)")


def run_labels(table: Table) -> list[str] | None:
    """Return the label of each row's run, or None if the table has no such column."""
    column = next((name for name in _LABEL_COLUMNS if table.has(name)), None)
    return None if column is None else table.text(column)


def possible_run_labels(table: Table) -> list[str] | None:
    """Return the `run_labels` of a table with a row for each run, or else a column like `case` whose cells differ."""
    labels = run_labels(table)
    if labels is not None:
        return labels
    for column, heading in enumerate(table.header):
        if _POSSIBLE_LABEL_COLUMN.fullmatch(folded(heading)) and heading not in table.claimed:
            labels = table.text(column)
            if len(set(labels)) == len(labels):
                return labels
    return None


def comparable(label: str) -> str:
    """Return the form in which labels are compared, so that "Run_007" and "7" are the same."""
    numbered = _NUMBERED.fullmatch(folded(label))
    return numbered["number"] if numbered else folded(label)
