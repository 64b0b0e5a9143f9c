"""Asynchronous runs: a free slot gets a new proposal at once, while the learner's fits go on beside the runs.

Each fit is made in a thread of the driver, so that it neither waits for a slot nor takes one. Such fits only steer:
none is stored, and the answer never rests on one.
"""

import logging
import math
import threading
import time
from concurrent.futures import Future
from typing import Generic

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.design.selection import runs_spent
from calibrant.learn.learner import Approximation, Fit, Learner
from calibrant.learn.rounds import count_rounds
from calibrant.learn.stages import stored_stages
from calibrant.simulators.process import close_processes
from calibrant.store.attempts import StageProgress
from calibrant.store.ledger import STATUS, Ledger
from calibrant_flows.session import Session

log = logging.getLogger(__name__)

_CONCURRENT_SHARE = 0.25
"""Picks that know nothing of each other's results waste runs. At most this share of the budget is under way at once."""

_QUICK_RUN_SECONDS = 1.0
"""Quicker runs would use up the budget during one fit, so they wait for it as a round does."""

_WAIT_SECONDS = 0.05
_NO_ROWS = np.empty(0, dtype=int)


def describe(approximation: Approximation) -> str:
    """Return a few words on how large an approximation's error still is."""
    shift = approximation.shift.max()
    return f"emulator error {shift:.2g} sd" if np.isfinite(shift) else "searching for the posterior"


def describe_spent(session: Session, runs: float) -> str:
    """Return a few words on the runs so far: their number, or that of each of the simulator's levels."""
    simulator = session.campaign.simulator
    if simulator.fidelity is None:
        return f"{runs:.0f} runs so far"
    counts = [f"{runs_spent(session.campaign.at(level), session.ledger)} at {level}" for level in simulator.levels()]
    return f"runs so far: {', '.join(counts)}"


def keep_slots_busy(
    session: Session, learner: Learner[Fit], stage: StageProgress, rows: Array, fit: Fit | None
) -> None:
    """Run the pending ones of `rows`, and then picks until the fits want no more or the budget is spent.

    It begins with `fit`, if there is one of all the finished runs. Every run that is begun is waited for.
    """
    pending = np.unique(rows[session.ledger[STATUS][rows] == "pending"])
    if not len(pending):
        return

    stream = _Stream(session, learner, stage, fit, under_way=len(pending))
    try:
        while len(pending):
            session.runner.complete(pending, session.measured_coordinates, more=stream.plan_for_free_slots)
            pending = stream.plan_once_all_have_ended()
    finally:
        session.pool.expected_tasks = 0


class _Stream(Generic[Fit]):
    """Keeps a fit going, and plans runs from the latest one."""

    def __init__(
        self, session: Session, learner: Learner[Fit], stage: StageProgress, fit: Fit | None, under_way: int
    ) -> None:
        self._session = session
        self._learner = learner
        self._stage = stage

        runs_per_unit = learner.runs_per_unit
        self._batch_runs = learner.sizes.batch * runs_per_unit
        self._concurrent_runs = math.ceil(_CONCURRENT_SHARE * learner.sizes.budget) * runs_per_unit
        self._width = min(session.pool.slots, max(self._batch_runs, self._concurrent_runs))
        """The most runs to have under way."""

        self._left_pending = len(session.ledger) - self._ended() - under_way
        """How many of the ledger's runs will never be made, as after the user has narrowed a prior."""
        self._fit = fit
        self._known = self._ended() if fit is not None else 0
        """How many runs had ended when that fit began."""
        self._wants_runs = True
        self._last_fit_settled = False
        """Whether the latest fit wanted no more runs. It takes two in a row to stop them."""
        self._has_no_new_pick = False

        self._next_fit: Future[Fit] | None = None
        self._next_known = self._known
        """Like `_known`, for the fit that began last."""
        self._left = math.ceil(learner.sizes.budget - learner.spent())
        self._exploring_runs_left = 0 if count_rounds(session.ledger) else 2 * self._width

    def plan_for_free_slots(self, under_way: int) -> Array:
        """Plan a run for each slot that has none, as far as that is wise, and return their rows."""
        self._take_fit_if_done()
        free = min(self._width, max(self._session.pool.working_slots, 1)) - under_way
        rows = self._plan(min(free, self._room()))

        if under_way <= self._width and self._left > 0:  # Not while the design's runs still queue.
            self._begin_fit_if_due()
        self._session.pool.expected_tasks = self._width if self._wants_runs and self._left else 0
        self._show_progress(under_way + len(rows))
        return rows

    def plan_once_all_have_ended(self) -> Array:
        """Return the rows of the next runs, after waiting for a fit if need be; or none, if the stream is over."""
        while self._left > 0 and self._wants_runs and not self._last_fit_settled:
            rows = self.plan_for_free_slots(under_way=0)
            if len(rows) or self._next_fit is None:
                return rows
            self._session.stop.check()
            time.sleep(_WAIT_SECONDS)
        return _NO_ROWS

    def _ended(self) -> int:
        return int(np.sum(self._session.ledger[STATUS] != "pending"))

    def _runs_are_quick(self) -> bool:
        return (self._session.runner.typical() or 0) < _QUICK_RUN_SECONDS

    def _room(self) -> int:
        """Return how many runs may begin before too many are unknown to the latest fit."""
        if self._fit is None:
            return 0 if self._runs_are_quick() else self._exploring_runs_left

        most_unknown = max(self._width, self._batch_runs)
        if not self._runs_are_quick():
            most_unknown = max(3 * most_unknown, self._concurrent_runs)
        return most_unknown - (len(self._session.ledger) - self._left_pending - self._known)

    def _plan(self, runs: int) -> Array:
        """Plan about so many runs: picks, or all over the prior until there is a fit. Return the rows to run."""
        count = min(math.ceil(runs / self._learner.runs_per_unit), self._left)
        if count <= 0 or not self._wants_runs or self._has_no_new_pick:
            return _NO_ROWS

        ledger = self._session.ledger
        rows_before = len(ledger)
        if self._fit is None:
            self._learner.explore(count)
            self._exploring_runs_left -= runs
        else:
            self._learner.propose(self._fit, count)

        self._left = math.ceil(self._learner.sizes.budget - self._learner.spent())
        self._has_no_new_pick = len(ledger) == rows_before  # A coarse template may round each to a run that was made.
        return np.arange(rows_before, len(ledger))

    def _begin_fit_if_due(self) -> None:
        """Begin a fit of the store as it is now, unless one is under way or no run has ended since the last."""
        if self._next_fit is not None or self._ended() == self._next_known:
            return
        self._next_known = self._ended()
        snapshot = self._session.ledger.snapshot()
        self._next_fit = Future()
        arguments = (snapshot, self._next_fit)
        threading.Thread(target=self._make_fit, args=arguments, name="fit", daemon=True).start()

    def _make_fit(self, snapshot: Ledger, future: Future[Fit]) -> None:
        try:
            future.set_result(self._learner.fit(snapshot, stored_stages(snapshot.layout, writable=False)))
        except Exception as error:
            future.set_exception(error)
        finally:
            close_processes()  # Those of a cheap model.

    def _take_fit_if_done(self) -> None:
        """Go by the newest fit from now on. If that has failed, the one that follows the last run will say why."""
        future = self._next_fit
        if future is None or not future.done():
            return
        self._next_fit = None
        if future.exception():
            log.debug("A fit beside the runs failed: %s", future.exception())
            return

        self._fit = future.result()
        self._known = self._next_known
        self._has_no_new_pick = False
        is_wanted = self._learner.wants_runs(self._fit)
        self._wants_runs = is_wanted or not self._last_fit_settled
        self._last_fit_settled = not is_wanted

    def _show_progress(self, under_way: int) -> None:
        committed_runs = (self._learner.sizes.budget - self._left) * self._learner.runs_per_unit
        notes = [describe_spent(self._session, committed_runs - under_way), f"{under_way} under way"]
        if self._fit is not None:
            notes.append(describe(self._fit))
        self._stage.note = ", ".join(notes)
