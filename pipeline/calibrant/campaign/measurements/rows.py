"""Reading the observations' files as one long table.

The code that reads controls, experiments and outputs then need not care whether there is one file or many.
"""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.keys.measurements import ExperimentKeys
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.errors import suggest
from calibrant.tables.reading import read_table
from calibrant.tables.table import Table


@dataclass(frozen=True)
class Rows:
    """The rows of all the observations' files, numbered from 0 through one file after another."""

    entries: list[ExperimentKeys]
    """What [[experiments]] says of each file. The one `file` under [observations] counts as an entry too."""
    tables: list[Table]
    """What each entry's file holds."""

    @property
    def files(self) -> list[tuple[ExperimentKeys, Table]]:
        """Each entry with its table."""
        return list(zip(self.entries, self.tables, strict=True))

    def place(self, row: int) -> str:
        """Return a row's file and line, for a message."""
        for table in self.tables[:-1]:
            if row < len(table.rows):
                return table.place(row)
            row -= len(table.rows)
        return self.tables[-1].place(row)

    def numbers(self, column: str) -> Array:
        """Return a column's number on every row, with NaN where it is missing.

        One experiment's file may lack a column that another's has. If all lack it, the first raises `InputError`.
        """
        is_in_any_file = any(table.has(column) for table in self.tables)
        parts = []
        for table in self.tables:
            if is_in_any_file and not table.has(column):
                parts.append(np.full(len(table.rows), np.nan))
            else:
                parts.append(table.numbers(column))
        return np.concatenate(parts)


def read_rows(keys: CampaignKeys, source: Source) -> Rows:
    """Read the `file` under [observations], or those of the [[experiments]]."""
    has_file = keys.observations.file is not None
    has_experiments = bool(keys.experiments)
    if has_file == has_experiments:
        raise source.error(["observations"], "give either `file` here, or a list of [[experiments]].")
    entries = keys.experiments or [ExperimentKeys(file=keys.observations.file or "")]

    # The reader finds a file's header by the columns that are expected in it.
    output_columns = [output.column or name for name, output in keys.outputs.items() if output.noise]
    layout_columns = [name for name in (keys.observations.coordinate, keys.observations.experiment) if name]

    tables = []
    for entry_index, entry in enumerate(entries):
        for name in entry.controls:
            if name not in keys.controls:
                mend = suggest(name, keys.controls) or "Add it there."
                message = f"this is not listed under [controls]. {mend}"
                raise source.error(["experiments", entry_index, "controls", name], message)

        control_columns = [name for name in keys.controls if name not in entry.controls]
        expected = output_columns + layout_columns + control_columns
        tables.append(read_table(source.path.parent / entry.file, expected))
    return Rows(entries, tables)
