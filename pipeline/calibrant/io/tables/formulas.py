"""Keeping text from being run as a formula when a spreadsheet opens a table that was written for the user."""

from pathlib import Path
from typing import IO, Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(table: pd.DataFrame, file: Path | IO[str]) -> None:
    """Write a table with its numbers at full precision, and with no text that a spreadsheet would run as a formula."""
    table = table.rename(columns=quoted_formula)
    for index, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            quoted = table.iloc[:, index].map(quoted_formula)
            table.isetitem(index, quoted.to_numpy())
    table.to_csv(file, index=False, lineterminator="\n")


def quoted_formula(cell: Any) -> Any:
    """Put a quote before text that begins like a spreadsheet's formula, so that it stays text."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
