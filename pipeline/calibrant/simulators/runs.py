"""Durable runs, as the driver asks for them: the simulator's outputs at the ledger's rows."""

import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.executor import Executor, Lost
from calibrant.simulators.simulator import Simulator
from calibrant.simulators.task import Bench, Request, perform
from calibrant.store.ledger import DURATION, KEY, PURPOSE, REASON, STATUS, TABLE, Outcome
from calibrant.store.records import decode
from calibrant.store.store import Store

log = logging.getLogger(__name__)

FIRST_RUNS = 10
"""If this many fail before any has worked, the simulator is broken and the campaign stops."""

_FOLD_SECONDS = 3.0
_FOLD_BYTES = 32 << 20
_FAILURES_LOGGED = 5


@dataclass
class Runner:
    simulator: Simulator
    store: Store
    executor: Executor
    guess: float | None = None
    """The seconds that the user expects a run to take."""
    _durations: deque[float] = field(default_factory=lambda: deque(maxlen=200))

    def __post_init__(self) -> None:
        ledger = self.store.ledger
        timed = ledger[DURATION][ledger[STATUS] == "done"]
        self._durations.extend(timed[np.isfinite(timed)].tolist())

    def longest(self) -> float | None:
        """The seconds to allow for the next run."""
        return max(self._durations, default=self.guess)

    def typical(self) -> float | None:
        return sum(self._durations) / len(self._durations) if self._durations else self.guess

    def complete(
        self,
        rows: Array,
        coordinates: Callable[[int], Array | None],
        report: Callable[[int, int], None] = lambda done, failed: None,
    ) -> None:
        """Run those of the rows that are pending. `report` hears how many of them all are done and failed."""
        ledger = self.store.ledger
        status = ledger[STATUS]
        todo = list(dict.fromkeys(rows[status[rows] == "pending"].tolist()))
        done, failed = int((status[rows] == "done").sum()), int((status[rows] == "failed").sum())
        report(done, failed)
        # In the ledger's order, not the order of ending: failures are often quick and successes slow.
        unproven = None if ((status == "done") & (ledger[PURPOSE] != TABLE)).any() else set(todo[:FIRST_RUNS])
        requests = [Request(ledger[KEY][row], ledger.inputs(row), coordinates(row)) for row in todo]
        bench = Bench(self.simulator, self.store.inbox, self.store.layout)
        waiting: dict[int, Outcome] = {}
        size, folded = 0, time.monotonic()
        try:
            for batch in self.executor.map(perform, bench, requests, self.longest) if todo else ():
                for index, packed in batch:
                    outcome = waiting[todo[index]] = _unpack(packed)
                    size += 0 if isinstance(packed, Lost) else len(packed)
                    if not outcome.reason:
                        done, unproven = done + 1, None
                        self._durations.append(outcome.duration)
                        continue
                    if (failed := failed + 1) <= _FAILURES_LOGGED:
                        log.warning("Run %d failed: %s", todo[index], outcome.reason.split("\n")[0])
                    if unproven is not None:
                        unproven.discard(todo[index])
                report(done, failed)
                if unproven == set() and len(todo) > 1:
                    break
                if size > _FOLD_BYTES or time.monotonic() - folded > _FOLD_SECONDS:
                    self._fold(waiting)
                    size, folded = 0, time.monotonic()
        finally:
            self._fold(waiting)
        if unproven == set() and len(todo) > 1:
            raise self.broken(todo[:FIRST_RUNS])

    def broken(self, rows: list[int]) -> CampaignError:
        ledger = self.store.ledger
        inputs = ", ".join(f"{name}={value!r}" for name, value in ledger.inputs(rows[0]).items())
        which = f"the first {len(rows)} runs all failed, so the campaign stopped" if rows[1:] else "the run failed"
        name, folder = self.simulator.function, self.store.layout.run_folders / ledger[KEY][rows[0]]
        call = f"{name}({inputs})" if name.isidentifier() and not folder.exists() else f"`{name}` at {inputs}"
        kept = f"\nIts folder is {folder}" * folder.exists()
        return CampaignError(f"{which}. {call}:\n{ledger[REASON][rows[0]]}{kept}")

    def _fold(self, waiting: dict[int, Outcome]) -> None:
        self.store.fold(waiting, [self.store.ledger[KEY][row] for row in waiting])
        waiting.clear()


def _unpack(packed: bytes | Lost) -> Outcome:
    if isinstance(packed, Lost):
        return Outcome(reason=f"lost its worker {packed.times} times; it may exhaust the job's memory", tries=0)
    return Outcome(**decode(packed)["outcome"])


Simulate = Callable[[Array, Callable[[int], Array | None]], None]
