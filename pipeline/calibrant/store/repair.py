"""Checking the ledger, the table of runs, when a driver opens it, and mending what a crash or a bad disk did.

The plan (each run's key, batch, purpose and inputs) is kept twice: in a file for each batch of runs, and in the Zarr
table. So either restores the other. Outputs are kept once: runs whose outputs are damaged become pending again.
"""

import logging

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.errors import DamagedError
from calibrant.store.columns import CURVE_ROWS, FLAT_ROWS, Column, blank, unpack
from calibrant.store.ledger import (
    ALIAS,
    BATCH,
    CHECKSUM,
    KEY,
    PURPOSE,
    REASON,
    RESULT_COLUMNS,
    SEED,
    STATUS,
    Ledger,
    batch_columns,
    checksum,
    make_batch,
)
from calibrant.store.records import Record, read_record
from calibrant.store.zarr_io import TEXT

log = logging.getLogger(__name__)

_LOST_REASON = "its reason was lost to damage of the store"


def repair(ledger: Ledger) -> None:
    """Check every chunk and every run of a writable ledger, and mend what is wrong.

    Raise `DamagedError` if both copies of a batch's plan are damaged.
    """
    batches = _read_batches(ledger)
    batch_ends = np.cumsum([len(batch["keys"]) for batch in batches])
    committed_batches = int(np.searchsorted(batch_ends, len(ledger), side="right"))

    ledger.columns.resize(len(ledger))  # A crash may have left rows that were never committed.
    _restore_plan(ledger, batches[:committed_batches])
    _check_results(ledger)

    # A crash came after these batches' files were written, but before their rows were committed.
    for batch in batches[committed_batches:]:
        ledger.append(batch)

    ledger.columns.note_all_chunks()
    ledger.columns.reshaped = True  # The consolidated metadata may be stale even if nothing was mended.
    ledger.consolidate_if_reshaped()


def _read_batches(ledger: Ledger) -> list[Record]:
    """Return every batch in order. A batch's file that is damaged or missing is written anew from the table."""
    batches: list[Record] = []
    rows_covered = 0
    while True:
        number = len(batches)
        path = ledger.batch_path(number)
        try:
            batch = read_record(path)
        except DamagedError:
            batch = None

        if batch is None:
            if rows_covered >= len(ledger):
                # If there is a file, its batch was never committed, so none of its runs has started.
                path.unlink(missing_ok=True)
                return batches
            log.warning("%s is damaged or missing; restoring it from the runs' table.", path)
            batch = _batch_from_table(ledger, number)
            ledger.save_batch(batch)

        batches.append(batch)
        rows_covered += len(batch["keys"])


def _batch_from_table(ledger: Ledger, number: int) -> Record:
    """Rebuild a batch from its rows in the table, or raise `DamagedError` if those are damaged or gone."""
    try:
        # A row whose chunks are missing reads as batch 0, with an empty key.
        rows = np.flatnonzero((ledger[BATCH] == number) & (ledger[KEY] != ""))
        inputs = [ledger.inputs(row) for row in rows.tolist()]
        purpose = ledger[PURPOSE][rows[0]]
        keys = ledger[KEY][rows].tolist()
        return make_batch(number, purpose, keys, inputs)
    except (DamagedError, IndexError):
        raise DamagedError(
            f"{ledger.layout.root}: both copies of batch {number}'s inputs are damaged. Restore the store "
            f"from a backup, or set it aside with {spelling.flag('fresh')}."
        ) from None


def _restore_plan(ledger: Ledger, batches: list[Record]) -> None:
    """Rewrite the cells of the table that differ from what the committed `batches` say."""
    for column, planned in _planned_columns(batches, len(ledger)).items():
        stored, _ = _salvage_flat_column(ledger, column)
        is_not_nan = planned == planned  # Unlike np.isnan, this works for a column of any kind.
        wrong_rows = np.flatnonzero((stored != planned) & is_not_nan)
        if wrong_rows.size:
            log.warning("Restored %d values of '%s' from the ledger.", wrong_rows.size, column.name)
            ledger.columns.write(column, wrong_rows, planned[wrong_rows])
    ledger.clear_caches()


def _planned_columns(batches: list[Record], row_count: int) -> dict[Column, Array]:
    """Join the batches into whole columns. An input's cells are blank in the batches that do not have it."""
    planned: dict[Column, Array] = {}
    start = 0
    for batch in batches:
        for column, values in batch_columns(batch).items():
            if column not in planned:
                planned[column] = blank(column, row_count)
            planned[column][start : start + len(values)] = values
        start += len(batch["keys"])
    return planned


def _salvage_flat_column(ledger: Ledger, column: Column) -> tuple[Array, Array]:
    """Return a column of one value a run, and a mask of its damaged rows. Those are blanked, on disk too."""
    values = blank(column, len(ledger))
    is_damaged = np.zeros(len(ledger), dtype=bool)
    for start in range(0, len(ledger), FLAT_ROWS):
        stop = start + FLAT_ROWS
        values[start:stop], is_damaged[start:stop] = ledger.columns.salvage(column, start, stop)

    if is_damaged.any():
        log.warning("A chunk of '%s' in the store is damaged (%d rows).", column.name, is_damaged.sum())
    return values, is_damaged


def _check_results(ledger: Ledger) -> None:
    """Restore lost checksums and statuses from the outputs, and reopen the runs whose outputs are damaged."""
    for column in (*RESULT_COLUMNS, SEED, ALIAS):
        _salvage_flat_column(ledger, column)
    actual_checksums, has_damaged_chunk = _checksum_outputs(ledger)

    restored_count = _restore_checksums(ledger, actual_checksums, has_damaged_chunk)
    is_intact = actual_checksums == ledger[CHECKSUM]
    restored_count += _restore_statuses(ledger, is_intact)
    if restored_count:
        log.warning("Restored the status or checksum of %d runs from their outputs.", restored_count)

    unexplained_rows = np.flatnonzero((ledger[STATUS] == "failed") & (ledger[REASON] == ""))
    ledger.set(REASON, unexplained_rows, np.full(len(unexplained_rows), _LOST_REASON, TEXT))

    lost_rows = np.flatnonzero((ledger[STATUS] == "done") & ~is_intact)
    if lost_rows.size:
        log.warning("The outputs of %d runs are damaged; those runs will be computed again.", lost_rows.size)
        ledger.reopen(lost_rows)


def _checksum_outputs(ledger: Ledger) -> tuple[Array, Array]:
    """Return the checksum of each run's outputs as they are on disk, and a mask of the runs with a damaged chunk.

    Damaged chunks are blanked first. Scalar outputs are read whole, and curves a chunk of rows at a time.
    """
    output_columns = ledger.columns.with_role("output")
    scalar_columns = [column for column in output_columns if column.kind == "number"]
    curve_columns = [column for column in output_columns if column.kind == "curve"]
    checksums = np.zeros(len(ledger), dtype=np.int64)
    has_damaged_chunk = np.zeros(len(ledger), dtype=bool)

    scalars = {}
    for column in scalar_columns:
        scalars[column], is_row_damaged = _salvage_flat_column(ledger, column)
        has_damaged_chunk |= is_row_damaged

    for start in range(0, len(ledger), CURVE_ROWS):
        stop = min(start + CURVE_ROWS, len(ledger))
        block = {column: values[start:stop] for column, values in scalars.items()}
        for column in curve_columns:
            block[column], is_chunk_damaged = ledger.columns.salvage(column, start, stop)
            if is_chunk_damaged:
                log.warning("A chunk of '%s' in the store is damaged, from run %d.", column.name, start)
                has_damaged_chunk[start:stop] = True
        checksums[start:stop] = [checksum(outputs) for outputs in unpack(block, np.arange(stop - start))]
    return checksums, has_damaged_chunk


def _restore_checksums(ledger: Ledger, actual_checksums: Array, has_damaged_chunk: Array) -> int:
    """Give a new checksum to each done run that has lost it but whose outputs seem whole, and return their number."""
    lacks_checksum = (ledger[STATUS] == "done") & (ledger[CHECKSUM] == 0)
    has_outputs = actual_checksums != checksum({})
    rows = np.flatnonzero(lacks_checksum & has_outputs & ~has_damaged_chunk)
    ledger.set(CHECKSUM, rows, actual_checksums[rows])
    return rows.size


def _restore_statuses(ledger: Ledger, is_intact: Array) -> int:
    """Infer the status of each run that has lost it, and return their number.

    A run is done if its outputs match its checksum, which `is_intact` says for every run. Otherwise it has failed if
    it has a reason for failing, and is pending if it has none.
    """
    rows = np.flatnonzero(ledger[STATUS] == "")
    status_without_outputs = np.where(ledger[REASON] != "", "failed", "pending")
    inferred = np.where(is_intact, "done", status_without_outputs)
    ledger.set(STATUS, rows, inferred[rows].astype(TEXT))
    return rows.size
