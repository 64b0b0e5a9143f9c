"""Sending the items of one `Pool.map` to Dask in bundles, and collecting the answers.

A *bundle* is a group of items that one Dask task works through. It holds a single item, unless the items are
simulator runs that have proved far quicker than Dask's own cost per task.
"""

import pickle
import queue
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from distributed import Client, Future, Scheduler

from calibrant_cluster import guard

_WAIT_SECONDS = 0.2
"""The longest wait for an answer. Between waits the driver looks for a request to stop, and does its timed chores."""

_MAX_BUNDLE_SIZE = 32
"""Larger bundles would save more of Dask's cost per task, but hold their results back for longer."""

_BUNDLES_PER_SLOT = 4
"""Bundles are kept small enough for the unsent items to give each slot this many, so that workers finish together."""


class Dispatcher:
    """Keeps the workers supplied with bundles of `items`, which it refers to by their indices.

    A worker calls `function(shared, item)`, where `shared` is the value left with the scheduler under `shared_key`.
    `is_run` says whether those calls are simulator runs, and `slots` is how many tasks can run at once.
    """

    def __init__(
        self,
        client: Client,
        scheduler: Scheduler,
        function: Callable[[Any, Any], Any],
        shared_key: str,
        items: Sequence[Any],
        is_run: bool,
        slots: int,
    ) -> None:
        self._client = client
        self._scheduler = scheduler
        self._task_arguments: dict[str, Any] = {"function": function, "shared_key": shared_key, "is_run": is_run}
        self._items = items
        self._is_run = is_run
        self._slots = slots

        self._bundle_size = 1
        self._items_seen = 0
        self._unsent: deque[int] = deque()
        self._in_flight: dict[Future[Any], list[int]] = {}
        self._answers: queue.SimpleQueue[tuple[Future[Any], Any]] = queue.SimpleQueue()

    def send(self) -> None:
        """Send bundles until Dask has more than two for each slot, so that a worker that finishes finds another."""
        self._unsent.extend(range(self._items_seen, len(self._items)))  # The list of items may have grown.
        self._items_seen = len(self._items)
        while self._unsent and len(self._in_flight) <= 2 * self._slots:
            self._submit(self._take_bundles())

    def receive(self) -> Iterator[tuple[list[int], Any]]:
        """Wait briefly for an answer, and yield the bundle and the answer of each task that has ended.

        An answer is what `guard.execute` returned, or the exception that ended the task.
        """
        with suppress(queue.Empty):
            future, answer = self._answers.get(timeout=_WAIT_SECONDS)
            while True:
                bundle = self._in_flight.pop(future)
                future.release()
                yield bundle, answer
                future, answer = self._answers.get_nowait()

    def send_again(self, indices: list[int]) -> None:
        """Put items back at the front of the unsent ones, in their order."""
        self._unsent.extendleft(reversed(indices))

    def adapt_bundle_size(self, results: int, seconds: float) -> None:
        """Size later bundles of runs from one that gave that many results in that time. The size at most doubles."""
        if self._is_run:
            fitting_size = max(1, int(guard.BUNDLE_SECONDS * results / seconds))
            self._bundle_size = min(2 * self._bundle_size, _MAX_BUNDLE_SIZE, fitting_size)

    def release(self) -> None:
        """Tell Dask that the tasks that have not answered are no longer wanted."""
        for future in self._in_flight:
            future.release()

    def _take_bundles(self) -> list[list[int]]:
        """Take bundles of equal size from the unsent items: at most one for each slot, and a few more."""
        balanced_size = len(self._unsent) // (_BUNDLES_PER_SLOT * self._slots)
        size = max(1, min(self._bundle_size, balanced_size))
        count = min(self._slots + 4, len(self._unsent) // size)

        bundles = []
        for _ in range(count):
            bundles.append([self._unsent.popleft() for _ in range(size)])
        return bundles

    def _submit(self, bundles: list[list[int]]) -> None:
        """Submit a Dask task for each bundle, and have its answer queued when it ends."""
        kind = "run" if self._is_run else "stage"  # The scheduler's monitor tells runs by their keys.
        keys = [f"{kind}-{uuid.uuid4().hex}" for _ in bundles]

        # As bytes: Dask would search a list for tasks, and rebuild the tuples in it.
        pickled_bundles = []
        for bundle in bundles:
            items = [self._items[index] for index in bundle]
            pickled_bundles.append(pickle.dumps(items))

        futures = self._client.map(guard.execute, pickled_bundles, key=keys, **self._task_arguments)
        for bundle, future in zip(bundles, futures, strict=True):
            self._in_flight[future] = bundle
            self._scheduler.loop.add_callback(self._queue_answer, future)

    async def _queue_answer(self, future: "Future[Any]") -> None:
        """Wait on Dask's event loop for a task to end, and pass its result or its exception to `receive`."""
        try:
            self._answers.put((future, await future))
        except BaseException as error:
            self._answers.put((future, error))
