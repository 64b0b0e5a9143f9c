"""The append-only ledger of runs: what was planned, and what came of it."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import DamagedError
from calibrant.hashing import digest
from calibrant.store.columns import CURVE_ROWS, Column, Columns, blank, unpack
from calibrant.store.files import write_file
from calibrant.store.layout import Layout
from calibrant.store.records import Record, encode
from calibrant.store.zarr_io import TEXT, consolidate

KEY = Column("ledger", "key", "text")
BATCH = Column("ledger", "batch", "count")
PURPOSE = Column("ledger", "purpose", "text")
STATUS = Column("ledger", "status", "text")
DURATION = Column("ledger", "duration", "number")
REASON = Column("ledger", "reason", "text")
TRIES = Column("ledger", "tries", "count")
SIMULATOR = Column("ledger", "simulator", "text")
CHECKSUM = Column("ledger", "checksum", "count")
PLAN_COLUMNS = (KEY, BATCH, PURPOSE)
RESULT_COLUMNS = (DURATION, REASON, TRIES, SIMULATOR, CHECKSUM, STATUS)
"""In the order of writing: a row counts as done only once its status says so."""

PREDICTION, REFERENCE, SCREENING = OUTSIDE = "prediction", "reference", "screening"
"""The purposes of runs that lie outside the campaign's budget and counts."""
PICK, PROBE, SWEEP = AIMED = "pick", "probe", "sweep"
"""Those of runs that follow a first design: at the posterior, away from it in search of a better fit, or in a sweep."""
TABLE = "table"
"""That of runs which were made elsewhere. Those that their table no longer holds have the status "withdrawn"."""


@dataclass(frozen=True)
class Outcome:
    """What came of one run: finite outputs (with their coordinate), or the reason for its failure."""

    values: Mapping[str, Array] = field(default_factory=dict)
    reason: str = ""
    duration: float = float("nan")
    tries: int = 1
    simulator: str = ""


def run_key(inputs: Mapping[str, float | str], context: Any = None) -> str:
    """A run's name. `context` is whatever else it depends on that the store's simulator does not record."""
    return digest(inputs, context)


def checksum(values: Mapping[str, Array]) -> int:
    """Never 0, the fill value. A chunk's CRC cannot tell that the chunk itself is missing; this can."""
    total = 0
    for name in sorted(values):
        total = zlib.crc32(np.asarray(values[name], dtype="<f8").tobytes(), zlib.crc32(name.encode(), total))
    return total + 1


class Ledger:
    """All but the outputs is held in memory, each column from its first use."""

    def __init__(self, layout: Layout, writable: bool) -> None:
        self.layout = layout
        self.columns = Columns(layout.root / "runs", writable)
        self._held: dict[Column, Array] = {}
        self._rows: dict[str, int] | None = None
        self._last: tuple[int, dict[Column, Array]] | None = None

    def __len__(self) -> int:
        return self.columns.rows

    def __getitem__(self, column: Column) -> Array:
        if column not in self._held:
            self._held[column] = self.columns.read(column)
        return self._held[column]

    def row_of(self, key: str) -> int | None:
        if self._rows is None:
            self._rows = {key: row for row, key in enumerate(self[KEY].tolist())}
        return self._rows.get(key)

    def inputs(self, row: int) -> dict[str, float | str]:
        cells = ((column, self[column][row]) for column in self.columns.having("input"))
        return {
            column.name: cell if column.kind == "text" else float(cell)
            for column, cell in cells
            if (cell != "" if column.kind == "text" else cell == cell)
        }

    def outputs(self, rows: Sequence[int] | Array) -> Iterator[dict[str, Array]]:
        """The outputs of finished rows, in ascending order of row, read a chunk at a time."""
        rows = np.sort(np.asarray(rows, dtype=int))
        for start in (np.unique(rows // CURVE_ROWS) * CURVE_ROWS).tolist():
            block = self._block(start)
            inside = rows[np.searchsorted(rows, start) : np.searchsorted(rows, start + CURVE_ROWS)]
            for row, values in zip(inside, unpack(block, inside - start), strict=True):
                if checksum(values) != self[CHECKSUM][row]:
                    raise DamagedError(f"run {row} is damaged. Run `calibrant resume` to compute it again.")
                yield values

    def _block(self, start: int) -> dict[Column, Array]:
        if self._last is None or self._last[0] != start:
            self._last = (
                start,
                {c: self.columns.read(c, start, start + CURVE_ROWS) for c in self.columns.having("output")},
            )
        return self._last[1]

    def plan(
        self, inputs: Sequence[Mapping[str, float | str]], purpose: str, keys: Sequence[str] | None = None
    ) -> Array:
        """Write down a batch of runs before any starts, and return their rows. Known runs keep theirs."""
        keys = [run_key(one) for one in inputs] if keys is None else keys
        new = {key: one for key, one in zip(keys, inputs, strict=True) if self.row_of(key) is None}
        if new:
            number = int(self[BATCH].max(initial=-1)) + 1
            names = next(iter(new.values()))
            table = {name: np.array([one[name] for one in new.values()]) for name in names}
            batch = {"number": number, "purpose": purpose, "keys": np.array(list(new)), "inputs": table}
            self.save_batch(batch)
            self.append(batch)
        return np.array([self.row_of(key) for key in keys], dtype=int)

    def save_batch(self, batch: Record) -> None:
        write_file(self.layout.ledger / f"{batch['number']:06d}.npz", encode(batch))

    def append(self, batch: Record) -> None:
        rows = len(self) + np.arange(len(batch["keys"]))
        for column in (*PLAN_COLUMNS, *RESULT_COLUMNS):
            self.columns.require(column)
        self.columns.resize(len(self) + len(rows))
        for column, values in {**batch_columns(batch), STATUS: np.full(len(rows), "pending", TEXT)}.items():
            self.columns.write(column, rows, values)
        self.columns.commit()
        self.forget()
        self.show()

    def record(self, outcomes: Mapping[int, Outcome]) -> None:
        """Write finished runs by row: their data, synced, and only then their status."""
        if not outcomes:
            return
        rows, self._last = np.array(sorted(outcomes)), None
        ordered = [outcomes[row] for row in rows.tolist()]
        for column, values in self._output_columns(ordered, rows).items():
            self.columns.write(column, rows, values)
        cells: dict[Column, list[Any]] = {
            DURATION: [one.duration for one in ordered],
            REASON: [one.reason for one in ordered],
            TRIES: [one.tries for one in ordered],
            SIMULATOR: [one.simulator for one in ordered],
            CHECKSUM: [0 if one.reason else checksum(one.values) for one in ordered],
            STATUS: ["failed" if one.reason else "done" for one in ordered],
        }
        for column in RESULT_COLUMNS:
            self.set(column, rows, np.array(cells[column], dtype=blank(column, 0).dtype))
        self.show()

    def reopen(self, rows: Array) -> None:
        """Make rows pending again."""
        for column, value in ((STATUS, "pending"), (REASON, "")):
            self.set(column, rows, np.full(len(rows), value, TEXT))

    def set(self, column: Column, rows: Array, values: Array) -> None:
        held = self[column]
        if (held[rows] != values).any():
            self.columns.write(column, rows, values)
            held[rows] = values

    def forget(self) -> None:
        self._held.clear()
        self._rows = self._last = None

    def show(self) -> None:
        """Let plain xarray see new rows and columns."""
        if self.columns.reshaped:
            consolidate(self.layout.root)
            self.columns.reshaped = False

    def _output_columns(self, outcomes: Sequence[Outcome], rows: Array) -> dict[Column, Array]:
        # Columns that these runs did not return are written too, over whatever an earlier try left there.
        cells: dict[Column, dict[int, Array]] = {column: {} for column in self.columns.having("output")}
        for index, outcome in enumerate(outcomes):
            for name, value in outcome.values.items():
                cells.setdefault(Column("output", name, "curve" if value.ndim else "number"), {})[index] = value
        table = {}
        for column, filled in cells.items():
            width = max((value.size for value in filled.values()), default=1)
            data = np.full((len(rows), width), np.nan)
            for index, value in filled.items():
                data[index, : value.size] = value
            table[column] = data if column.kind == "curve" else data[:, 0]
        return table


def is_counted(ledger: Ledger) -> Array:
    return np.asarray(np.all([ledger[PURPOSE] != purpose for purpose in OUTSIDE], axis=0))


def batch_columns(batch: Record) -> dict[Column, Array]:
    count = len(batch["keys"])
    table = {
        KEY: batch["keys"].astype(TEXT),
        BATCH: np.full(count, batch["number"]),
        PURPOSE: np.full(count, batch["purpose"], TEXT),
    }
    for name, values in batch["inputs"].items():
        is_text = values.dtype.kind == "U"
        table[Column("input", name, "text" if is_text else "number")] = values.astype(TEXT if is_text else float)
    return table
