"""Reading runs from the ledger of another campaign's store, which lists all its runs with a row for each."""

from collections.abc import ItemsView, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.run import Run, inputs_in_file, missing_variable
from calibrant.store.columns import Column
from calibrant.store.layout import Layout
from calibrant.store.ledger import CHECKSUM, REASON, STATUS, Ledger, is_counted
from calibrant.store.store import Store


def read_runs(campaign: Campaign, path: Path) -> list[Run]:
    """Return the finished and the failed runs of the campaign at `path`, less those that lie outside its budget."""
    ledger = Store(Layout.of(path)).ledger
    has_ended = (ledger[STATUS] == "done") | (ledger[STATUS] == "failed")
    rows = np.flatnonzero(is_counted(ledger) & has_ended)

    input_names = _shared_inputs(campaign, path, ledger, rows)
    _require_outputs(campaign, path, ledger)

    assumed = campaign.table.assumed if campaign.table else {}
    runs = []
    for row in rows.tolist():
        stored_inputs = {**assumed, **ledger.inputs(row)}
        # A run may date from before the other campaign had one of these inputs.
        if not all(name in stored_inputs for name in input_names):
            continue

        inputs = {name: stored_inputs[name] for name in input_names}
        reason = ledger[REASON][row]
        if reason:
            runs.append(Run(inputs, reason=reason))
        else:
            runs.append(Run(inputs, _StoredOutputs(ledger, row), checksum=int(ledger[CHECKSUM][row])))
    return runs


def _shared_inputs(campaign: Campaign, path: Path, ledger: Ledger, rows: Array) -> list[str]:
    """Return the names of the campaign's inputs that the other store has.

    Raises `InputError` if it lacks one that the campaign varies, or if its `rows` vary in one that the campaign lacks.
    """
    columns = {column.name: column for column in ledger.columns.with_role("input")}
    shared = inputs_in_file(
        campaign,
        file_has=lambda name: name in columns,
        error_for_missing=lambda name: missing_variable(path, name, list(columns)),
    )

    for name, column in columns.items():
        if name in shared:
            continue
        # An empty cell is "" in a column of text, and NaN in one of numbers.
        distinct_values = {str(cell) for cell in ledger[column][rows]} - {"", "nan"}
        if len(distinct_values) > 1:
            raise InputError(
                f"{path}: its runs differ in '{name}'. "
                f"Add that {spelling.under('parameters')} or {spelling.section('controls')}."
            )
    return list(shared)


def _require_outputs(campaign: Campaign, path: Path, ledger: Ledger) -> None:
    """Raise `InputError` unless the other store has all the campaign's outputs, and its coordinate for any curves."""
    columns = ledger.columns.with_role("output")
    stored_names = [column.name for column in columns]

    needed = [output.name for output in campaign.data.outputs]
    has_curves = any(Column("output", name, "curve") in columns for name in needed)
    if has_curves:
        needed.append(str(campaign.data.coordinate))

    for name in needed:
        if name not in stored_names:
            raise missing_variable(path, name, stored_names)


@dataclass(eq=False)
class _StoredOutputs(Mapping[str, Array]):
    """A run's outputs, read from the ledger each time that they are wanted: a whole store's would not fit in memory."""

    ledger: Ledger
    row: int

    def __getitem__(self, name: str) -> Array:
        return self._read()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._read())

    def __len__(self) -> int:
        return len(self._read())

    def items(self) -> ItemsView[str, Array]:
        """Return all outputs from one reading. `Mapping.items` would read the run again for each."""
        return self._read().items()

    def _read(self) -> dict[str, Array]:
        return next(self.ledger.outputs([self.row]))
