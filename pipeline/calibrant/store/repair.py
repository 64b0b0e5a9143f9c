"""Checking a ledger when a driver opens it, and mending what a crash or a bad disk did.

The plan is kept twice, in the batch files and in Zarr, so either restores the other. Outputs are kept once:
runs whose outputs are damaged become pending again.
"""

import logging

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import DamagedError
from calibrant.store.columns import CURVE_ROWS, FLAT_ROWS, Column, blank, unpack
from calibrant.store.ledger import (
    BATCH,
    CHECKSUM,
    KEY,
    PURPOSE,
    REASON,
    RESULT_COLUMNS,
    STATUS,
    Ledger,
    batch_columns,
    checksum,
)
from calibrant.store.records import Record, read_record
from calibrant.store.zarr_io import TEXT

log = logging.getLogger(__name__)


def repair(ledger: Ledger) -> None:
    batches = _batches(ledger)
    ends = np.cumsum([len(batch["keys"]) for batch in batches])
    committed = int(np.searchsorted(ends, len(ledger), side="right"))
    ledger.columns.resize(len(ledger))
    _restore_plan(ledger, batches[:committed])
    _check_results(ledger)
    for batch in batches[committed:]:
        ledger.append(batch)
    ledger.columns.reshaped = True
    ledger.show()


def _batches(ledger: Ledger) -> list[Record]:
    batches: list[Record] = []
    rows = 0
    while True:
        path = ledger.layout.ledger / f"{len(batches):06d}.npz"
        try:
            batch = read_record(path)
        except DamagedError:
            batch = None
        if batch is None and rows >= len(ledger):
            path.unlink(missing_ok=True)  # Never committed, so none of its runs has started.
            return batches
        if batch is None:
            log.warning("%s is damaged or missing; restoring it from the runs' table.", path)
            batch = _batch_from_table(ledger, len(batches))
            ledger.save_batch(batch)
        batches.append(batch)
        rows += len(batch["keys"])


def _batch_from_table(ledger: Ledger, number: int) -> Record:
    try:
        rows = np.flatnonzero((ledger[BATCH] == number) & (ledger[KEY] != ""))
        inputs = [ledger.inputs(row) for row in rows.tolist()]
        return {
            "number": number,
            "purpose": ledger[PURPOSE][rows[0]],
            "keys": np.array(ledger[KEY][rows].tolist()),
            "inputs": {name: np.array([one[name] for one in inputs]) for name in inputs[0]},
        }
    except (DamagedError, IndexError):
        raise DamagedError(
            f"{ledger.layout.root}: both copies of batch {number}'s inputs are damaged. Restore the store "
            "from a backup, or set it aside with `calibrant run --fresh`."
        ) from None


def _restore_plan(ledger: Ledger, batches: list[Record]) -> None:
    planned: dict[Column, Array] = {}
    start = 0
    for batch in batches:
        for column, values in batch_columns(batch).items():
            if column not in planned:
                planned[column] = blank(column, len(ledger))
            planned[column][start : start + len(values)] = values
        start += len(batch["keys"])
    for column, values in planned.items():
        found = _salvage(ledger, column)[0]
        if (wrong := np.flatnonzero((found != values) & (values == values))).size:
            log.warning("Restored %d values of '%s' from the ledger.", wrong.size, column.name)
            ledger.columns.write(column, wrong, values[wrong])
    ledger.forget()


def _salvage(ledger: Ledger, column: Column) -> tuple[Array, Array]:
    """A flat column with its damaged rows blanked, and which rows those are."""
    values, damaged = blank(column, len(ledger)), np.zeros(len(ledger), dtype=bool)
    for start in range(0, len(ledger), FLAT_ROWS):
        rows = slice(start, start + FLAT_ROWS)
        values[rows], damaged[rows] = ledger.columns.salvage(column, rows.start, rows.stop)
    if damaged.any():
        log.warning("A chunk of '%s' in the store is damaged (%d rows).", column.name, damaged.sum())
    return values, damaged


def _check_results(ledger: Ledger) -> None:
    for column in RESULT_COLUMNS:
        _salvage(ledger, column)
    outputs = ledger.columns.having("output")
    scalars = {column: _salvage(ledger, column) for column in outputs if column.kind == "number"}
    found = np.zeros(len(ledger), dtype=np.int64)
    harmed = np.zeros(len(ledger), dtype=bool)
    for _, damaged in scalars.values():
        harmed |= damaged
    for start in range(0, len(ledger), CURVE_ROWS):
        rows = slice(start, min(start + CURVE_ROWS, len(ledger)))
        block = {column: values[rows] for column, (values, _) in scalars.items()}
        for column in outputs:
            if column.kind == "curve":
                block[column], is_damaged = ledger.columns.salvage(column, rows.start, rows.stop)
                if is_damaged:
                    log.warning("A chunk of '%s' in the store is damaged, from run %d.", column.name, start)
                    harmed[rows] = True
        found[rows] = [checksum(values) for values in unpack(block, np.arange(rows.stop - start))]

    status, expected = ledger[STATUS], ledger[CHECKSUM]
    unsummed = np.flatnonzero((status == "done") & (expected == 0) & ~harmed & (found != checksum({})))
    ledger.set(CHECKSUM, unsummed, found[unsummed])
    intact = found == ledger[CHECKSUM]
    unknown = np.flatnonzero(status == "")
    inferred = np.where(intact, "done", np.where(ledger[REASON] != "", "failed", "pending"))
    ledger.set(STATUS, unknown, inferred[unknown].astype(TEXT))
    if unknown.size or unsummed.size:
        log.warning("Restored the status or checksum of %d runs from their outputs.", unknown.size + unsummed.size)
    if (lost := np.flatnonzero((ledger[STATUS] == "done") & ~intact)).size:
        log.warning("The outputs of %d runs are damaged; those runs will be computed again.", lost.size)
        ledger.reopen(lost)
