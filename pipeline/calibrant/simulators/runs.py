"""The driver's side of running the simulator: hand the pending runs to workers, and store what comes back.

A worker saves its run as a file in the store's *inbox*, and the driver moves it from there into the ledger.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.executor import Executor, Lost
from calibrant.simulators.fidelity import Level
from calibrant.simulators.owed import Order, RunsOwed, add_orders
from calibrant.simulators.seeds import SEED_NAME, seed_of_run
from calibrant.simulators.simulator import Simulator
from calibrant.simulators.task import Request, RunContext, perform
from calibrant.store.ledger import DURATION, KEY, PURPOSE, REASON, SEED, STATUS, TABLE, Ledger, Outcome
from calibrant.store.records import decode
from calibrant.store.store import Store

log = logging.getLogger(__name__)

Simulate = Callable[[Array, Callable[[int], Array | None]], None]
"""A function that runs the pending ones among some rows of the ledger, given a function from a row to the values of
the coordinate that its curves must reach."""

FIRST_RUNS = 10
"""If this many fail before any has worked, the simulator is broken and the campaign stops."""

# Finished runs are recorded in the ledger after this long, or once they fill this much memory. They are safe in the
# inbox meanwhile, so recording less often only trades a stale ledger for fewer writes.
_RECORD_SECONDS = 3.0
_RECORD_BYTES = 32 << 20
# Further failures would flood the log. The ledger has the reasons for all of them.
_FAILURES_LOGGED = 5
# The time that a run takes is judged by this many of the latest, so that the estimate follows the campaign.
_DURATIONS_KEPT = 200


@dataclass
class _Tally:
    """Counts the runs of one call of `Runner.complete`, and notices a simulator that never works."""

    done: int
    failed: int
    trial_rows: set[int] | None
    """Those of the first rows that have not failed yet, or None if the simulator is not, or no longer, on trial."""

    def add(self, row: int, outcome: Outcome) -> None:
        """Count a run that has ended, and log it if it is among the first failures."""
        if not outcome.reason:
            self.done += 1
            self.trial_rows = None
            return

        self.failed += 1
        if self.failed <= _FAILURES_LOGGED:
            log.warning("Run %d failed: %s", row, outcome.reason.split("\n")[0])
        if self.trial_rows is not None:
            self.trial_rows.discard(row)

    @property
    def is_broken(self) -> bool:
        """Whether all the first rows have failed before any run worked."""
        return self.trial_rows == set()


@dataclass
class Runner:
    """Makes the ledger's pending runs on the executor's workers, and keeps track of how long a run takes."""

    simulator: Simulator
    store: Store
    executor: Executor
    guess: float | None = None
    """The seconds that the user expects a run to take."""
    campaign_seed: int = 0
    """What the seeds of a stochastic simulator's runs follow from."""
    campaign_digest: str = ""
    """Names the campaign that wants the runs, in the record of those that are to be made by hand."""
    _durations: dict[str, deque[float]] = field(default_factory=dict)
    """The seconds of the latest runs of each of the simulator's levels."""

    def __post_init__(self) -> None:
        ledger = self.store.ledger
        is_timed = (ledger[STATUS] == "done") & np.isfinite(ledger[DURATION])
        for level in self.simulator.levels():
            durations = ledger[DURATION][is_timed & level.has_run(ledger)]
            self._durations[str(level)] = deque(durations.tolist(), maxlen=_DURATIONS_KEPT)

    def seed_of(self, row: int) -> int | None:
        """Return the seed of the run in a row, or None unless it takes one."""
        if not self.simulator.is_stochastic:
            return None
        return seed_in_ledger(self.store.ledger, self.campaign_seed, row)

    def longest(self, levels: Sequence[Level] = ()) -> float | None:
        """Return the seconds to allow for the next run: the longest of the latest runs, or else the user's guess.

        The run is of one of some `levels`, by default of any.
        """
        seconds = []
        for level in levels or self.simulator.levels():
            guess = self.guess and self.guess * level.cost
            seconds.append(max(self._durations[str(level)], default=guess or 0))
        return max(seconds) or None

    def typical(self) -> float | None:
        """Return the mean seconds of the finest level's latest runs, or else the user's guess or the costs'."""
        fidelity = self.simulator.fidelity
        for level in reversed(self.simulator.levels()):
            durations = self._durations[str(level)]
            if durations and (level.is_finest or (not self.guess and fidelity and fidelity.costs)):
                return sum(durations) / len(durations) / level.cost
        return self.guess

    def _levels_of(self, request: Request) -> list[Level]:
        """Return the level of a run; or none, if the campaign no longer has it."""
        return [level for level in self.simulator.levels() if level.inputs.items() <= request.inputs.items()]

    def complete(
        self,
        rows: Array,
        coordinates: Callable[[int], Array | None],
        report: Callable[[int, int], None] = lambda done, failed: None,
        more: Callable[[int], Array] | None = None,
    ) -> None:
        """Run those of the ledger's `rows` that are pending, and store their outcomes.

        `coordinates(row)` gives the values of the coordinate that a run's curves must reach. `report` hears how many of
        all the rows are done and how many have failed. Raises `CampaignError` if the simulator never works.
        If the user makes the runs, it writes down those that are pending, and raises `RunsOwed`.

        `more` hears several times a second how many runs are under way, and returns the rows of any new ones to add.
        """
        ledger = self.store.ledger
        status = ledger[STATUS][rows]
        pending = list(dict.fromkeys(rows[status == "pending"].tolist()))
        done_count = int((status == "done").sum())
        failed_count = int((status == "failed").sum())
        report(done_count, failed_count)
        if pending and self.simulator.is_manual:
            add_orders(ledger, {row: Order(coordinates(row), self.campaign_digest) for row in pending})
            raise RunsOwed(len(pending))

        tally = _Tally(done_count, failed_count, self._trial_rows(pending))
        self._run_and_store(pending, coordinates, tally, report, more)
        if tally.is_broken:
            raise self.broken_error(pending[:FIRST_RUNS])

    def broken_error(self, rows: list[int]) -> CampaignError:
        """Return the error that stops the campaign because these rows failed, with the first's inputs and reason."""
        ledger = self.store.ledger
        first_row = rows[0]
        headline = "the run failed"
        if len(rows) > 1:
            levels = [level for level in self.simulator.levels(ledger) if level.has_run(ledger)[rows].all()]
            of_level = "".join(f" at {level.described}" for level in levels if level.inputs)
            headline = f"the first {len(rows)} runs{of_level} all failed, so the campaign stopped"

        function = self.simulator.function
        inputs = ", ".join(f"{name}={value!r}" for name, value in ledger.inputs(first_row).items())
        if self.simulator.is_stochastic:
            inputs += f", {SEED_NAME}={self.seed_of(first_row)}"
        folder = self.store.layout.run_folders / ledger[KEY][first_row]
        has_folder = folder.exists()
        is_python = function.isidentifier() and not has_folder
        call = f"{function}({inputs})" if is_python else f"`{function}` at {inputs}"

        if self.simulator.is_manual:
            call = f"Run {first_row}, at {inputs}"

        message = f"{headline}. {call}:\n{ledger[REASON][first_row]}"
        numbers = [repr(value) for value in ledger.inputs(first_row).values() if isinstance(value, float)]
        if any(sign in ledger[REASON][first_row] for sign in ("integer", *numbers)):
            message += "\nIf an input must be a whole number, give it `integer = true`."
        if has_folder:
            message += f"\nIts folder is {folder}"
        return CampaignError(message)

    def _trial_rows(self, pending: list[int]) -> set[int] | None:
        """Return the rows whose failure shows the simulator to be broken; None if it has worked, or for a single run.

        They are the first in the ledger's order, not in the order of ending: failures are often quick and successes
        slow.
        """
        ledger = self.store.ledger
        has_worked = ((ledger[STATUS] == "done") & (ledger[PURPOSE] != TABLE)).any()
        if has_worked or len(pending) <= 1:
            return None
        return set(pending[:FIRST_RUNS])

    def _run_and_store(
        self,
        pending: list[int],
        coordinates: Callable[[int], Array | None],
        tally: _Tally,
        report: Callable[[int, int], None],
        more: Callable[[int], Array] | None,
    ) -> None:
        """Run each pending row, and store outcomes as they come. Stop if the simulator is broken."""
        ledger = self.store.ledger

        def request_for(row: int) -> Request:
            return Request(ledger[KEY][row], ledger.inputs(row), coordinates(row), self.seed_of(row))

        requests = [request_for(row) for row in pending]
        levels = {str(level): level for request in requests for level in self._levels_of(request)}
        ended = 0
        unrecorded: dict[int, Outcome] = {}
        unrecorded_bytes = 0
        recorded_at = time.monotonic()
        try:
            for batch in self._batches(requests, lambda: self.longest(() if more else list(levels.values()))):
                for index, packed in batch:
                    row = pending[index]
                    outcome = _unpack(packed)
                    unrecorded[row] = outcome
                    if not isinstance(packed, Lost):
                        unrecorded_bytes += len(packed)
                    if not outcome.reason:
                        for level in self._levels_of(requests[index]):
                            self._durations[str(level)].append(outcome.duration)
                    tally.add(row, outcome)

                report(tally.done, tally.failed)
                if tally.is_broken:
                    break

                # Whoever adds runs learns from the ledger, so it is brought up to date at the first quiet moment.
                is_awaited = more is not None and not batch
                if is_awaited or unrecorded_bytes > _RECORD_BYTES or time.monotonic() - recorded_at > _RECORD_SECONDS:
                    self._record(unrecorded)
                    unrecorded_bytes = 0
                    recorded_at = time.monotonic()

                ended += len(batch)
                if more is not None:
                    new_rows = more(len(pending) - ended).tolist()
                    pending.extend(new_rows)
                    requests.extend(request_for(row) for row in new_rows)
        finally:
            self._record(unrecorded)

    def _batches(
        self, requests: list[Request], longest: Callable[[], float | None]
    ) -> Iterable[list[tuple[int, bytes | Lost]]]:
        """Hand the requests to the workers, and return batches of (request's index, packed outcome) as runs end."""
        if not requests:
            return ()
        context = RunContext(self.simulator, self.store.inbox, self.store.layout)
        return self.executor.map(perform, context, requests, longest)

    def _record(self, outcomes: dict[int, Outcome]) -> None:
        """Write the outcomes into their rows of the ledger, and remove them from the inbox and from `outcomes`."""
        keys = [self.store.ledger[KEY][row] for row in outcomes]
        self.store.record_runs(outcomes, keys)
        outcomes.clear()


def seed_in_ledger(ledger: Ledger, campaign_seed: int, row: int) -> int:
    """Return the seed of a stochastic simulator's run: the one that an earlier try had, if any."""
    return int(ledger[SEED][row]) or seed_of_run(campaign_seed, row)


def _unpack(packed: bytes | Lost) -> Outcome:
    """Return the outcome that a worker sent, or a failure if the run lost its worker too often."""
    if isinstance(packed, Lost):
        return Outcome(reason=f"lost its worker {packed.times} times; it may exhaust the job's memory", tries=0)
    return Outcome(**decode(packed)["outcome"])
