"""The ledger: the append-only table of a campaign's simulator runs, with what was planned and what came of it.

A row is one run. Runs are planned in batches, which are written down before they start and never redrawn. A new row is
"pending", and becomes "done" or "failed" when its outcome is recorded. Beside the columns named here, the table has
one for each of the simulator's inputs and outputs.

A batch is a record with its `number`, its `purpose`, the array of its runs' `keys`, and its `inputs`: an array for each
input's name, with a value for each run.
"""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import DamagedError
from calibrant.hashing import digest
from calibrant.store.columns import CURVE_ROWS, Column, Columns, blank, unpack
from calibrant.store.files import write_file
from calibrant.store.layout import Layout
from calibrant.store.metadata import RUNS, damage_at
from calibrant.store.records import Record, encode, read_record
from calibrant.store.zarr_io import TEXT, consolidate

KEY = Column("ledger", "key", "text")
"""The hash that names a run: see `run_key`."""
ALIAS = Column("ledger", "alias", "text")
"""A second key by which a run is found. A migration gives one to a run that would have another key if planned now."""
BATCH = Column("ledger", "batch", "count")
"""The number of the batch in which a run was planned, from 0."""
PURPOSE = Column("ledger", "purpose", "text")
"""Why a run was planned: one of the words below."""
STATUS = Column("ledger", "status", "text")
"""One of "pending", "done", "failed" and "withdrawn". A run's outputs count only if it is "done"."""
CHECKSUM = Column("ledger", "checksum", "count")
"""The `checksum` of a run's outputs, or 0 if it failed or has never ended."""

# These four hold the fields of a run's `Outcome`.
DURATION = Column("ledger", "duration", "number")
REASON = Column("ledger", "reason", "text")
TRIES = Column("ledger", "tries", "count")
SIMULATOR = Column("ledger", "simulator", "text")
SEED = Column("ledger", "seed", "count")
"""The seed that a run was given, or 0 for none. The column exists only once some run has had one."""

PLAN_COLUMNS = (KEY, BATCH, PURPOSE)
"""The columns that are written when a run is planned, and never change."""
RESULT_COLUMNS = (DURATION, REASON, TRIES, SIMULATOR, CHECKSUM, STATUS)
"""The columns that are written when a run ends, in the order of writing: it is done only once its status says so."""

PREDICTION = "prediction"
"""The purpose of a run that is made to predict an output."""
REFERENCE = "reference"
"""The purpose of a run of a reference experiment, which was measured at known parameters."""
SCREENING = "screening"
"""The purpose of a run that is made for a study of sensitivity."""
REPEAT = "repeat"
"""The purpose of a run that is made again, to see whether the simulator gives the same."""
CLOSE = "close"
"""The purpose of a run that is made close to another, to confirm that the simulator scatters."""
UNCOUNTED_PURPOSES = (PREDICTION, REFERENCE, SCREENING, REPEAT, CLOSE)
"""The purposes of runs that lie outside the campaign's budget and counts."""

DESIGN = "design"
"""The purpose of a run that fills the prior."""
PICK = "pick"
"""The purpose of a run that is aimed at the posterior."""
PROBE = "probe"
"""The purpose of a run that is aimed away from the posterior, in search of a better fit."""
SEARCH = "search"
"""The purpose of a run of the trust-region search for the posterior."""
LOCAL_DESIGN = "local design"
"""The purpose of a run that fills the neighbourhood which that search has found."""
SWEEP = "sweep"
"""The purpose of a run in a later sweep of the method `conditional`."""
AIMED_PURPOSES = (PICK, PROBE, SEARCH, LOCAL_DESIGN, SWEEP)
"""The purposes of runs that follow a first design."""

TABLE = "table"
"""The purpose of a run that was made elsewhere. If its table no longer holds it, it has the status "withdrawn"."""


@dataclass(frozen=True)
class Outcome:
    """What came of one run: its outputs, or the reason for its failure."""

    values: Mapping[str, Array] = field(default_factory=dict)
    """The outputs and their coordinate by name, all finite. A scalar has the shape (), and a curve (points,)."""
    reason: str = ""
    """Why the run failed. Empty if it did not."""
    duration: float = float("nan")
    """The seconds that its last try took."""
    tries: int = 1
    simulator: str = ""
    """The hash of the code that ran."""
    seed: int | None = None
    """What a stochastic simulator was given."""


def run_key(inputs: Mapping[str, float | str], context: Any = None) -> str:
    """Return the hash that names a run.

    `context` is whatever the run depends on besides its inputs and the simulator that the store records.
    """
    return digest(inputs, context)


def replicate_key(key: str) -> str:
    """Return the hash that names a further run with the same inputs as the one that has this key."""
    return digest(key, "replicate")


def checksum(values: Mapping[str, Array]) -> int:
    """Return the CRC-32 of the names and values of a run's outputs, plus 1 so that it is never the blank value, 0.

    Each chunk has a CRC too, but that cannot tell that the chunk itself is missing. This can.
    """
    crc = 0
    for name in sorted(values):
        crc = zlib.crc32(name.encode(), crc)
        crc = zlib.crc32(np.asarray(values[name], dtype="<f8").tobytes(), crc)
    return crc + 1


class Ledger:
    """The table of a store's runs. `ledger[column]` is a whole column, and `len(ledger)` the number of runs.

    Each column but the outputs is held in memory from its first use. The outputs are read a chunk at a time.
    """

    def __init__(self, layout: Layout, writable: bool) -> None:
        self.layout = layout
        self.columns = Columns(layout.root / RUNS, writable)
        self._is_writable = writable
        self._cached_columns: dict[Column, Array] = {}
        self._row_by_key: dict[str, int] | None = None
        self._cached_block: dict[Column, Array] = {}
        """The chunk of rows of every output that was read last."""
        self._cached_block_start: int | None = None
        """The first row of that chunk, or None if none is held."""

    def __len__(self) -> int:
        return self.columns.rows

    def __getitem__(self, column: Column) -> Array:
        """Return a column, with a value for each run. The array is the cache itself, so change it only by `set`."""
        if column not in self._cached_columns:
            values = self.columns.read(column)
            if not self._is_writable and self._has_lost_a_chunk(column, values):
                raise damage_at(self.layout.root / RUNS / column.name)
            self._cached_columns[column] = values
        return self._cached_columns[column]

    def snapshot(self) -> "Ledger":
        """Return a ledger for another thread to read, in which no run is planned or ends after this moment."""
        copy = Ledger(self.layout, writable=False)
        copy._cached_columns = {column: self[column].copy() for column in (STATUS, CHECKSUM)}
        return copy

    def row_of(self, key: str) -> int | None:
        """Return the row of the run with this key, or None if no such run has been planned."""
        if self._row_by_key is None:
            self._row_by_key = {alias: row for row, alias in enumerate(self[ALIAS].tolist()) if alias}
            self._row_by_key |= {planned_key: row for row, planned_key in enumerate(self[KEY].tolist())}
        return self._row_by_key.get(key)

    def inputs(self, row: int) -> dict[str, float | str]:
        """Return the inputs of a run by name. Those that it was not given, whose cells are blank, are left out."""
        inputs: dict[str, float | str] = {}
        for column in self.columns.with_role("input"):
            cell = self[column][row]
            if column.kind == "text":
                if cell != "":
                    inputs[column.name] = cell
            elif not math.isnan(cell):
                inputs[column.name] = float(cell)
        return inputs

    def outputs(self, rows: Sequence[int] | Array) -> Iterator[dict[str, Array]]:
        """Yield the outputs of each of `rows` by name, in ascending order of row. The runs must be done.

        Raise `DamagedError` at a run whose outputs do not match its checksum.
        """
        rows = np.sort(np.asarray(rows, dtype=int))
        block_starts = np.unique(rows // CURVE_ROWS) * CURVE_ROWS
        for start in block_starts.tolist():
            block = self._output_block(start)
            first, stop = np.searchsorted(rows, [start, start + CURVE_ROWS])
            rows_in_block = rows[first:stop]

            for row, outputs in zip(rows_in_block, unpack(block, rows_in_block - start), strict=True):
                if checksum(outputs) != self[CHECKSUM][row]:
                    raise DamagedError(f"run {row} is damaged. Run `calibrant resume` to compute it again.")
                yield outputs

    def plan(
        self, inputs: Sequence[Mapping[str, float | str]], purpose: str, keys: Sequence[str] | None = None
    ) -> Array:
        """Write down a batch of runs before any starts, and return the row of each.

        `inputs` holds each run's inputs, all with the same names. `keys` names the runs, by default by their inputs
        alone. A run that the ledger has already keeps its row and its purpose.
        """
        if keys is None:
            keys = [run_key(run_inputs) for run_inputs in inputs]

        new_runs = {}
        for key, run_inputs in zip(keys, inputs, strict=True):
            if self.row_of(key) is None:
                new_runs[key] = run_inputs

        if new_runs:
            number = int(self[BATCH].max(initial=-1)) + 1
            batch = make_batch(number, purpose, list(new_runs), list(new_runs.values()))
            self.save_batch(batch)
            self.append(batch)
        return np.array([self.row_of(key) for key in keys], dtype=int)

    def pass_over(self, count: int) -> None:
        """Fill the first rows of an empty ledger with withdrawn runs, so that new ones get later numbers."""
        rows = self.plan([{}] * count, TABLE, [run_key({}, ("passed over", row)) for row in range(count)])
        self.set(STATUS, rows, np.full(count, "withdrawn", TEXT))

    def supply_inputs(self, rows: Array, inputs: Mapping[str, float | str]) -> None:
        """Record values that the runs in some whole batches had of inputs which they were not given by name."""
        for number in np.unique(self[BATCH][rows]).tolist():
            batch = read_record(self.batch_path(number))
            assert batch is not None
            batch["inputs"] |= {name: np.full(len(batch["keys"]), value) for name, value in inputs.items()}
            self.save_batch(batch)
        for name, value in inputs.items():
            column = Column.of_input(name, value)
            self.set(column, rows, np.full(len(rows), value, blank(column, 0).dtype))
        self.consolidate_if_reshaped()

    def batch_path(self, number: int) -> Path:
        return self.layout.ledger / f"{number:06d}.npz"

    def save_batch(self, batch: Record) -> None:
        """Write a batch to a file of its own, from which its rows of the table can be restored."""
        write_file(self.batch_path(batch["number"]), encode(batch))

    def append(self, batch: Record) -> None:
        """Add a pending row to the table for each run of a batch."""
        count = len(batch["keys"])
        rows = len(self) + np.arange(count)
        for column in (*PLAN_COLUMNS, *RESULT_COLUMNS):
            self.columns.require(column)
        self.columns.resize(len(self) + count)

        for column, values in batch_columns(batch).items():
            self.columns.write(column, rows, values)
        self.columns.write(STATUS, rows, np.full(count, "pending", TEXT))
        self.columns.commit()

        self.clear_caches()
        self.consolidate_if_reshaped()

    def record(self, outcomes: Mapping[int, Outcome]) -> None:
        """Write the outcomes of finished runs, given by row: their data, synced, and only then their status."""
        if not outcomes:
            return
        rows = np.array(sorted(outcomes))
        ordered = [outcomes[row] for row in rows.tolist()]

        self._drop_cached_block()
        for column, values in self._output_columns(ordered).items():
            self.columns.write(column, rows, values)

        has_seed = np.array([outcome.seed is not None for outcome in ordered])
        if has_seed.any():
            seeds = [outcome.seed for outcome in ordered if outcome.seed is not None]
            self.set(SEED, rows[has_seed], np.array(seeds))

        cells: dict[Column, list[Any]] = {
            DURATION: [outcome.duration for outcome in ordered],
            REASON: [outcome.reason for outcome in ordered],
            TRIES: [outcome.tries for outcome in ordered],
            SIMULATOR: [outcome.simulator for outcome in ordered],
            CHECKSUM: [0 if outcome.reason else checksum(outcome.values) for outcome in ordered],
            STATUS: ["failed" if outcome.reason else "done" for outcome in ordered],
        }
        for column in RESULT_COLUMNS:
            dtype = blank(column, 0).dtype
            self.set(column, rows, np.array(cells[column], dtype=dtype))
        self.consolidate_if_reshaped()

    def reopen(self, rows: Array) -> None:
        """Make runs pending again, and clear their reasons for failing. `rows` is in ascending order."""
        self.set(STATUS, rows, np.full(len(rows), "pending", TEXT))
        self.set(REASON, rows, np.full(len(rows), "", TEXT))

    def set(self, column: Column, rows: Array, values: Array) -> None:
        """Write a value for each of `rows`, which ascend, to disk and to the cache, unless that changes nothing."""
        cached = self[column]
        if (cached[rows] != values).any() or (len(rows) and self.columns.lacks_chunks(column)):
            self.columns.write(column, rows, values)
            cached[rows] = values

    def clear_caches(self) -> None:
        """Drop all that is held in memory. This must follow any write that went straight to `columns`."""
        self._cached_columns.clear()
        self._row_by_key = None
        self._drop_cached_block()

    def consolidate_if_reshaped(self) -> None:
        """Rewrite the consolidated metadata if rows or columns were added, so that plain xarray sees them."""
        if self.columns.reshaped:
            consolidate(self.layout.root)
            self.columns.reshaped = False

    def _has_lost_a_chunk(self, column: Column, values: Array) -> bool:
        """Say whether a column lacks values that it must have. This serves where it does not list its chunks."""
        if column in (KEY, PURPOSE, STATUS):
            return bool((values == "").any())
        if not len(self) or not self.columns.lacks_chunks(column):
            return False
        if column == BATCH:
            return self.batch_path(1).exists()
        if column == REASON:
            return bool((self[STATUS] == "failed").any())
        if column in (DURATION, TRIES, SIMULATOR):
            return bool(((self[STATUS] == "done") & (self[PURPOSE] != TABLE)).any())
        return column.role == "input"

    def _output_block(self, start: int) -> dict[Column, Array]:
        """Return the `CURVE_ROWS` rows from `start` on, or as many as there are, of every output's column."""
        if self._cached_block_start != start:
            stop = start + CURVE_ROWS
            output_columns = self.columns.with_role("output")
            self._cached_block = {column: self.columns.read(column, start, stop) for column in output_columns}
            self._cached_block_start = start
        return self._cached_block

    def _drop_cached_block(self) -> None:
        self._cached_block = {}
        self._cached_block_start = None

    def _output_columns(self, outcomes: Sequence[Outcome]) -> dict[Column, Array]:
        """Arrange the outputs of some runs by column, as (runs,) or (runs, points), with NaN where a run has no value.

        Columns that these runs did not return are included too, to overwrite whatever an earlier try left there.
        """
        returned: dict[Column, dict[int, Array]] = {column: {} for column in self.columns.with_role("output")}
        for position, outcome in enumerate(outcomes):
            for name, value in outcome.values.items():
                column = Column("output", name, "curve" if value.ndim else "number")
                returned.setdefault(column, {})[position] = value

        table = {}
        for column, value_by_position in returned.items():
            width = max((value.size for value in value_by_position.values()), default=1)
            padded = np.full((len(outcomes), width), np.nan)
            for position, value in value_by_position.items():
                padded[position, : value.size] = value
            table[column] = padded if column.kind == "curve" else padded[:, 0]
        return table


def is_counted(ledger: Ledger) -> Array:
    """Return a mask of the runs that count as the campaign's own: those whose purpose is not an uncounted one."""
    masks = [ledger[PURPOSE] != purpose for purpose in UNCOUNTED_PURPOSES]
    return np.asarray(np.all(masks, axis=0))


def make_batch(number: int, purpose: str, keys: list[str], inputs: Sequence[Mapping[str, float | str]]) -> Record:
    """Return the record of a batch, given the key and the inputs of each run. The first run's inputs give the names."""
    values_by_name = {}
    for name in inputs[0]:
        values_by_name[name] = np.array([run_inputs[name] for run_inputs in inputs])
    return {"number": number, "purpose": purpose, "keys": np.array(keys), "inputs": values_by_name}


def batch_columns(batch: Record) -> dict[Column, Array]:
    """Return what a batch puts into the table: its runs' keys, batch number, purpose and inputs, by column."""
    count = len(batch["keys"])
    table = {
        KEY: batch["keys"].astype(TEXT),
        BATCH: np.full(count, batch["number"]),
        PURPOSE: np.full(count, batch["purpose"], TEXT),
    }
    for name, values in batch["inputs"].items():
        if values.dtype.kind == "U":
            table[Column("input", name, "text")] = values.astype(TEXT)
        else:
            table[Column("input", name, "number")] = values.astype(float)
    return table
