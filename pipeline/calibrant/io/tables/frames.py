"""Taking a data frame for a table, so that it is read and checked just as a file is."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from calibrant.errors import InputError
from calibrant.io.tables.form import PLAIN, Form
from calibrant.io.tables.table import Table


def as_frame(given: Any, argument: str) -> pd.DataFrame:
    """Return a data frame of columns by name, in which single values are repeated. Else raise `InputError`."""
    if given is None:
        raise InputError(f"{argument}: this is None. Give a DataFrame; if a function makes it, have that return it.")
    if isinstance(given, Mapping) and all(map(pd.api.types.is_scalar, given.values())):
        given = [given]
    try:
        return pd.DataFrame(given)
    except (TypeError, ValueError) as error:
        mend = "Give a DataFrame, or columns by name that each have a value for every row, or one for all."
        raise InputError(f"{argument}: this is no table ({error}). {mend}") from None


def table_of_frame(frame: pd.DataFrame, name: str, columns: Sequence[str] = (), form: Form = PLAIN) -> Table:
    """Return a frame's cells as text, with all their digits. Messages call it `name`, and count its rows from 1.

    `columns` are the names that the campaign uses.
    """
    frame = with_index_as_columns(frame)
    header = [str(heading) for heading in frame.columns]
    rows = [[_text_of(cell) for cell in row] for row in frame.itertuples(index=False)]
    row_numbers = list(range(1, len(rows) + 1))
    return Table(Path(name), header, rows, row_numbers, frozenset(columns), replace(form, decimal="."))


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame in which each level of the index that has a name of its own is a column."""
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _text_of(cell: object) -> str:
    """Return a cell as text, which is empty for any of pandas' missing values."""
    is_missing = cell is None or cell is pd.NA or cell is pd.NaT or (isinstance(cell, float) and cell != cell)
    return "" if is_missing else str(cell).strip()
